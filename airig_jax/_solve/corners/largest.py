"""The largest entry of z. U is the simplex, with a log barrier on each entry.

The slopes of logsumexp would underflow, and hide an entry from Newton's method until it is largest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import AS_GOOD_AS_INFINITE, KEPT_DISTANCE, Precision
from .kind import Rounded, Rounding, complementary, relative_log, summed
from .ordered import Ordered, Shares, with_a_fixed_sum


class Largest(Ordered):
    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        centre, width, _, barrier = rounding
        pull = (1 - barrier) * centre
        slope, slack, _ = self.shares(z, rounding._replace(centre=pull))

        def bend(u: Array) -> Partial:
            return with_a_fixed_sum(where(slack > 0, u / positive(u + slack), 1), width)

        value = barrier * self.barrier_value(slope, centre) - summed((slope - pull) ** 2) / 2
        return Rounded(slope, self.tangent(z, slope)[1] + width * value, bend)

    def shares(self, z: Array, rounding: Rounding) -> Shares:
        # The entries share the slope, and so the barrier.
        v, barrier = rounding.shifted(-_below(z)), rounding.barrier / z.shape[-1]
        slope, slack = complementary(v - _level(v, barrier), barrier)
        return Shares(slope / summed(slope), slack, None)

    def barrier_value(self, slope: Array, centre: Array) -> Array:
        centre = where(summed(centre) > 0, centre, 1 / slope.shape[-1])
        return summed(relative_log(slope, centre)) / slope.shape[-1]

    def value(self, z: Array) -> Array:
        return z.max(axis=-1, keepdims=True)

    def projected(self, z: Array, rounding: Rounding) -> Array:
        v = rounding.shifted(z - lax.stop_gradient(z).max(axis=-1, keepdims=True))
        fixed = lax.stop_gradient(v)
        support = fixed > _level(fixed, jnp.zeros((), z.dtype))
        level = (summed(where(support, v, 0)) - 1) / summed(support.astype(z.dtype))
        return where(support, v - level, 0)

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        u = where(u > KEPT_DISTANCE * old, u, kept * old)
        return u / summed(u)

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, -summed(u * _below(z))

    def holds(self, u: Array) -> Array:
        return summed((u > 0).astype(u.dtype)) > 1

    def distance(self, z: Array) -> Array:
        below = _below(z)
        return summed(where(below < AS_GOOD_AS_INFINITE, below, 0)) / z.shape[-1]

    def clearance(self, z: Array) -> Array:
        places = lax.broadcasted_iota(np.int32, z.shape, z.ndim - 1)
        first = places == lax.argmax(z, z.ndim - 1, np.int32)[..., None]
        return where(first, np.inf, _below(z)).min(axis=-1, keepdims=True)


def _below(z: Array) -> Array:
    return z.max(axis=-1, keepdims=True) - z


def _level(v: Array, barrier: Array) -> Array:
    """Where the slopes sum to 1. That sum is convex, so Newton's method rises to it."""

    def raised(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, slack = complementary(v - carry[0], barrier)
        surplus = summed(slope) - 1
        level = carry[0] + surplus / summed(slope / positive(slope + slack))
        return level, ((surplus > Precision.of(v.dtype).half_digits) & (level > carry[0])).any()

    lowest = v.max(axis=-1, keepdims=True) - 1 + barrier
    return lax.while_loop(lambda carry: carry[1], raised, (lowest, jnp.array(True)))[0]
