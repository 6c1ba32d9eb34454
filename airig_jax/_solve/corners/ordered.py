"""What the sums of largest entries have in common. U is {0 ≤ u ≤ 1, Σu = count}."""

from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..arrays import positive, where
from ..constants import Precision
from .kind import Kind, Rounding, summed


class Shares(NamedTuple):
    """A slope, and the forces with which the edges of U hold each of its entries back."""

    slope: Array
    lower: Array
    upper: Array | None  # None if the count is 1, which implies that edge


class Ordered(Kind):
    counts: tuple[int, ...] = (1,)  # along the last axis of the corners

    @abstractmethod
    def shares(self, z: Array, rounding: Rounding) -> Shares:
        """Here the centre counts in full."""

    @abstractmethod
    def barrier_value(self, slope: Array, centre: Array) -> Array:
        """Over β, and raised as in `relative_log`."""

    def count(self, like: Array) -> Array:
        counts = np.array(self.counts, like.dtype)[:, None] if self.counts[1:] else self.counts[0]
        return jnp.broadcast_to(jnp.asarray(counts, like.dtype), (*like.shape[:-1], 1))

    def typical_slope(self, z: Array) -> Array:
        """It is rounded by so many widths, and a row around it must be as wide."""
        return super().typical_slope(z) * self.count(z)

    def fitted(self, u: Array) -> Array:
        """A point of U near u."""
        u, count = jnp.clip(u, 0, 1), self.count(u)
        held, room = summed(u), summed(1 - u)
        raised = u + (1 - u) * ((count - held) / positive(room))
        return where(held >= count, u * (count / positive(held)), raised)


def is_free(u: Array) -> Array:
    return jnp.minimum(u, 1 - u) > Precision.of(u.dtype).long_sum


def with_a_fixed_sum(weights: Array, width: Array) -> Partial:
    """The bend of entries that give way by these weights."""
    return Partial(_moved, weights / width, weights / positive(summed(weights)))


def _moved(stiffness: Array, shares: Array, dz: Array) -> Array:
    return stiffness * (dz - summed(shares * dz))
