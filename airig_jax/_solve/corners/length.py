"""A norm whose multipliers would be too many to store: z is its value, and it has none.

The multiplier is always the slope, so the curvature is ψ's own, and only a barrier can round it.
"""

import jax.numpy as jnp
from jax import Array

from .kind import Rounded, Rounding, times
from .norm import Norm


class Length(Norm):
    keeps_barrier, drops_barrier, has_multiplier = True, False, False

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        width = rounding.barrier * rounding.width
        value = jnp.hypot(z, width)
        excess = width * (width / (value + z))
        return Rounded(z / value, excess, lambda u: times((width / value) ** 2 / value))

    def projected(self, z: Array, rounding: Rounding) -> Array:
        return self.rounded(z, rounding).slope
