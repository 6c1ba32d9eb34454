"""‖z‖, and so `abs` and the larger of two. U is the unit ball.

The barrier is Nesterov's ‖u‖ + log(1 − ‖u‖), with which the slope has a closed form.
"""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import AS_GOOD_AS_INFINITE, KEPT_DISTANCE, Precision
from .kind import (
    Kind,
    Rounded,
    Rounding,
    complementary,
    direction,
    length,
    relative_log,
    summed,
    times,
)


class Norm(Kind):
    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        centre, width, _, barrier = rounding
        v = rounding._replace(centre=(1 - barrier) * centre).shifted(z)
        radius = length(v)
        # The ball's own multiplier, and the slope's distance from its edge.
        pressure, room = complementary(radius - 1 + barrier, barrier)
        barrier = where(
            radius < AS_GOOD_AS_INFINITE / 2, barrier, 0
        )  # or the corner is at infinity
        divisor, growth = radius + barrier + room, pressure / positive(pressure + room)
        slope, normal = v * (1 / divisor), direction(v)

        def bend(u: Array) -> Partial:
            if z.shape[-1] == 1:
                return times(jnp.maximum(1 - growth * u * normal, 0) / (divisor * width))
            return Partial(_turned, 1 / (divisor * width), growth / 2 * u, normal)

        barriers = 1 - room + relative_log(room, 1 - length(centre))
        moved = summed((slope - (1 - barrier) * centre) ** 2) / 2
        excess = self.tangent(z, slope)[1] + width * (barrier * barriers - moved)
        return Rounded(slope, excess, bend)

    def projected(self, z: Array, rounding: Rounding) -> Array:
        v = rounding.shifted(z)
        squares = summed(v * v)
        return v / jnp.sqrt(where(squares > 1, squares, 1))

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        radius, room = length(u), jnp.maximum(1 - length(old), 0)
        return where(radius < 1 - KEPT_DISTANCE * room, u, u / radius * (1 - kept * room))

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, summed((u - direction(z)) * z)

    def curves(self, entries: int) -> bool:
        return entries > 1

    def holds(self, u: Array) -> Array:
        return length(u) < 1 - Precision.of(u.dtype).long_sum


def rank_two(bend: Partial) -> tuple[Array, ...]:
    """The c, a and b with which the bend of a z of several entries is c·(I − a·bᵀ − b·aᵀ)."""
    return bend.args


def _turned(stiffness: Array, u: Array, normal: Array, dz: Array) -> Array:
    return stiffness * (dz - u * summed(normal * dz) - normal * summed(u * dz))
