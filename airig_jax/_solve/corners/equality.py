"""z = 0, by the method of multipliers. U is everything, so it has no barrier."""

import jax.numpy as jnp
from jax import Array

from .kind import Kind, Rounded, Rounding, times


class Zero(Kind):
    is_constraint, drops_barrier = True, False

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        rho = rounding.size / rounding.width
        return Rounded(self.projected(z, rounding), jnp.zeros_like(rho), lambda u: times(rho))

    def projected(self, z: Array, rounding: Rounding) -> Array:
        return rounding.centre + rounding.size / rounding.width * z

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        return u

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, u * z

    def holds(self, u: Array) -> Array:
        return jnp.ones_like(u, bool)

    def violation(self, z: Array) -> Array:
        return jnp.abs(z)
