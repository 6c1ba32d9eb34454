"""The sum of the k largest entries of z, with a log barrier at both ends of each entry of u."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import AS_GOOD_AS_INFINITE, MOST_LINE_TRIES, Precision
from .kind import Rounded, Rounding, complementary, relative_log, summed
from .ordered import Ordered, Shares, is_free, with_a_fixed_sum

# From a start that is 15% off at worst, these bring the root of a cubic to rounding.
_NEWTON_STEPS = 3


class LargestSum(Ordered):
    must_rise = True

    def __init__(self, counts: tuple[int, ...]) -> None:
        self.counts = counts

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        centre, width, _, barrier = rounding
        pull = (1 - barrier) * centre
        slope, lower, upper = self.shares(z, rounding._replace(centre=pull))
        assert upper is not None

        def bend(u: Array) -> Partial:
            pairs = (lower, u), (upper, 1 - u)
            holding = [where(force > 0, force / jnp.maximum(room, 0), 0) for force, room in pairs]
            return with_a_fixed_sum(1 / (1 + holding[0] + holding[1]), width)

        value = barrier * self.barrier_value(slope, centre) - summed((slope - pull) ** 2) / 2
        return Rounded(slope, self.tangent(z, slope)[1] + width * value, bend)

    def shares(self, z: Array, rounding: Rounding) -> Shares:
        last, first_left = self._around(z)
        v = rounding.shifted(z - (last + first_left) / 2)
        barrier = rounding.barrier * self._share(z)
        reach = jnp.minimum((last - first_left) / (2 * rounding.width), AS_GOOD_AS_INFINITE)
        v -= _level(v, barrier, self.count(z), reach + z.shape[-1] * barrier + 2)
        small, near, far = _smaller_share(v, barrier)
        lower, upper = where(v < 0.5, near, far), where(v < 0.5, far, near)
        return Shares(self.fitted(where(v < 0.5, small, 1 - small)), lower, upper)

    def _share(self, z: Array) -> Array:
        """Of the barrier. The entries share the slope, and so the barrier."""
        count = self.count(z)
        return jnp.minimum(count, z.shape[-1] - count) / (2 * z.shape[-1])

    def barrier_value(self, slope: Array, centre: Array) -> Array:
        centre = where(summed(centre) > 0, centre, self.count(slope) / slope.shape[-1])
        logs = relative_log(slope * (1 - slope), centre * (1 - centre))
        return self._share(slope) * summed(logs)

    def _around(self, z: Array) -> tuple[Array, Array]:
        """The last entry that counts, and the first that does not."""
        places = (
            z.shape[-1]
            - self.count(z.astype(np.int32))
            - np.arange(2, dtype=np.int32).reshape(*[1] * (z.ndim - 1), 2)
        )
        found = jnp.take_along_axis(lax.sort(z, is_stable=False), places, axis=-1)
        return found[..., :1], found[..., 1:]

    def value(self, z: Array) -> Array:
        last = self._around(z)[0]
        return self.count(z) * last + summed(jnp.maximum(z - last, 0))

    def projected(self, z: Array, rounding: Rounding) -> Array:
        fixed, centre = lax.stop_gradient((z, rounding.centre))
        slope = self.shares(fixed, rounding._replace(centre=centre, barrier=z.dtype.type(0))).slope
        moves = (z - fixed) / rounding.width + (rounding.centre - centre)
        return slope + with_a_fixed_sum(is_free(slope).astype(z.dtype), z.dtype.type(1))(moves)

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        return kept * old + (1 - kept) * self.fitted((u - kept * old) / (1 - kept))

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        above = z - self._around(z)[0]
        return u, summed(where(above > 0, u - 1, u) * above)

    def holds(self, u: Array) -> Array:
        return summed(u * (1 - u)) > Precision.of(u.dtype).long_sum * self.count(u)

    def barriers(self, entries: int) -> float:
        return float(np.mean([min(k, entries - k) for k in self.counts])) / 2

    def edges(self, entries: int) -> int:
        return entries

    def distance(self, z: Array) -> Array:
        away = abs(z - self._around(z)[0])
        return summed(where(away < AS_GOOD_AS_INFINITE, away, 0)) / z.shape[-1]

    def clearance(self, z: Array) -> Array:
        return jnp.subtract(*self._around(z))


def _smaller_share(v: Array, barrier: Array) -> tuple[Array, Array, Array]:
    """min(u, 1 − u) where u − β/u + β/(1 − u) = v; and the forces of the near and the far edge."""
    side = jnp.minimum(v, 1 - v)
    small, _ = complementary(side - 2 * barrier, barrier)
    for _ in range(_NEWTON_STEPS):
        far = barrier / (1 - small)
        missed = small * (small + far - side) - barrier
        small -= small * missed / positive(small * small * (1 + far / (1 - small)) + barrier)
    return small, where(small > 0, barrier / positive(small), abs(side)), barrier / (1 - small)


class _Search(NamedTuple):
    level: Array
    low: Array
    high: Array
    tries: Array
    going: Array


def _level(v: Array, barrier: Array, count: Array, reach: Array) -> Array:
    """Where the slopes sum to the count: by Newton's method, within a bracket of ±`reach`."""
    precision = Precision.of(v.dtype)

    def narrowed(now: _Search) -> _Search:
        small, near, far = _smaller_share(v - now.level, barrier)
        is_upper = v - now.level >= 0.5
        surplus = summed(where(is_upper, -small, small)) + (
            summed(is_upper.astype(v.dtype)) - count
        )
        rate = summed(small / positive(small * (1 + far / (1 - small)) + near))
        low, high = where(surplus > 0, now.level, now.low), where(surplus > 0, now.high, now.level)
        newton = now.level + where(surplus == 0, 0, surplus / rate)
        found = abs(surplus) <= precision.half_digits * summed(small)
        level = where(found | (low < newton) & (newton < high), newton, (low + high) / 2)
        going = (~found & (low < level) & (level < high)).any() & (now.tries < MOST_LINE_TRIES)
        return _Search(level, low, high, now.tries + 1, going)

    first = _Search(jnp.zeros_like(reach), -reach, reach, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda now: now.going, narrowed, first).level
