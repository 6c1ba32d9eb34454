"""z ≤ 0: a log barrier inside, joined to the method of multipliers, so it is finite everywhere."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import KEPT_DISTANCE
from .kind import Kind, Rounded, Rounding, complementary, times


class NonPositive(Kind):
    is_constraint = True

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        _, width, size, barrier = rounding
        p, slack = complementary(rounding.shifted(z), barrier)

        def bend(u: Array) -> Partial:
            return times(where(slack > 0, u / positive(u / size + slack), size) / width)

        return Rounded(size * p, jnp.zeros_like(z), bend)

    def projected(self, z: Array, rounding: Rounding) -> Array:
        v = rounding.shifted(z)
        return rounding.size * where(v >= 0, v, 0)

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        return where(u > KEPT_DISTANCE * old, u, kept * old)

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, u * z

    def holds(self, u: Array) -> Array:
        return u > 0

    def outward(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def violation(self, z: Array) -> Array:
        return jnp.maximum(z, 0)
