"""z in a set that is known only by its projection: ρ/2 · dist²(z + centre/ρ), with no barrier."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import Precision
from .kind import Kind, Rounded, Rounding, length, summed


class Member(Kind):
    is_constraint, drops_barrier = True, False

    def __init__(self, project: Callable[[Array], Array]) -> None:
        self._project = project

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        slope, bend = jax.linearize(lambda z: self.projected(z, rounding), z)
        return Rounded(slope, jnp.zeros_like(rounding.width), lambda u: Partial(bend))

    def projected(self, z: Array, rounding: Rounding) -> Array:
        rho = rounding.size / rounding.width
        shifted = z + rounding.centre / rho
        return rho * (shifted - self._project(shifted))

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        return u

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        """A true normal to the set, from a projection as far out as z is large."""
        rate = length(u) / positive(length(z))
        pushed = self._project(z) + u / positive(rate)
        nearest = self._project(pushed)
        normal = rate * (pushed - nearest)
        return normal, summed(normal * (z - nearest))

    def holds(self, u: Array) -> Array:
        return length(u) > 0

    def distance(self, z: Array) -> Array:
        return length(self.violation(z))

    def violation(self, z: Array) -> Array:
        """Beyond what a projection's own rounding leaves."""
        outside = jnp.abs(z - self._project(z))
        return where(outside > Precision.of(z.dtype).long_sum * length(z), outside, 0)
