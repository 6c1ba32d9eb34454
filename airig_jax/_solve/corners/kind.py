"""What the method needs of a corner, which is k(z) = max of u·z over the u in some set U.

Its rounded slope is the u that maximises u·z + (a barrier on U) − ‖u − centre‖² / 2ρ. One corner
spans the last axis of z, so a row has an axis of length 1, as have all of a corner's scalars.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..._problem.noise import noise
from ..arrays import positive, where
from ..constants import AS_GOOD_AS_INFINITE, LIFT, Precision


class Rounding(NamedTuple):
    centre: Array
    width: Array  # in z's units; ρ is size / width
    size: Array  # of a typical multiplier
    barrier: Array  # β, the share of the width that is the barrier's

    def shifted(self, z: Array) -> Array:
        """(centre + ρz) / size, kept to where its square is finite."""
        v = self.centre / self.size + z / self.width
        return jnp.clip(v, -AS_GOOD_AS_INFINITE, AS_GOOD_AS_INFINITE)


class Rounded(NamedTuple):
    slope: Array
    excess: Array  # how far a kink's rounded value lies above k(z)
    # u -> (dz -> du): the primal-dual curvature, a secant from the slope to the multiplier u. It is
    # positive semidefinite for any u in U, and the second derivative if u is the slope.
    bend: Callable[[Array], Partial]


class Kind(ABC):
    is_constraint = False  # U is unbounded, and k is 0 or infinite
    keeps_barrier = False  # its barrier narrows to the end, and is never dropped
    drops_barrier = True  # it has one, which `projected` leaves out
    has_multiplier = True  # without one, u is always the slope
    turns = False  # its corner is a curved surface, which a straight step leaves
    must_rise = False  # a function that falls with k is not convex, whatever else it has

    @abstractmethod
    def rounded(self, z: Array, rounding: Rounding) -> Rounded: ...

    @abstractmethod
    def projected(self, z: Array, rounding: Rounding) -> Array:
        """The slope with no barrier, in a form that has derivatives in z and in the centre."""

    @abstractmethod
    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        """u, unless it has come too near the edge of U: then `kept` times as far as `old` was."""

    @abstractmethod
    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        """A multiplier near u, and the height of its plane at z: above k(z), or for a row 0."""

    @abstractmethod
    def holds(self, u: Array) -> Array:
        """Whether the multiplier holds z at its corner."""

    def value(self, z: Array) -> Array:
        """k(z), for a kink."""
        return length(z)

    def typical_slope(self, z: Array) -> Array:
        """A kink's is of no special kind, so that no unit depends on which side x starts."""
        return noise(z.shape, z.dtype) / self.dimension(z.shape[-1]) ** 0.5

    def curves(self, entries: int) -> bool:
        """Whether k has curvature away from its corners."""
        return self.turns

    def dimension(self, entries: int) -> int:
        """How many of z's entries add up to the steepness of one."""
        return entries

    def edges(self, entries: int) -> int:
        """How many scalar corners it counts as, when many crowd round few variables."""
        return 1

    def barriers(self, entries: int) -> float:
        """The gap that a corner's barrier leaves, over β · width · size."""
        return 1.0

    def distance(self, z: Array) -> Array:
        """From z to a typical corner."""
        return length(z)

    def clearance(self, z: Array) -> Array:
        """And to the nearest."""
        return self.distance(z)

    def plain(self, z: Array) -> Rounding:
        """One that is too narrow for z to be on it, so that a kink has its own slope."""
        precision, number = Precision.of(z.dtype), z.dtype.type
        width, barrier = self.clearance(z) / 4 + precision.tiny, self.keeps_barrier * precision.eps
        return Rounding(jnp.zeros_like(z), width, number(1), number(barrier))

    def idle_slope(self, z: Array) -> Array:
        """The multiplier of a corner that does not hold."""
        return jnp.zeros_like(z) if self.is_constraint else self.rounded(z, self.plain(z)).slope

    def outward(self, like: Array) -> Array | None:
        """What raises an inequality's z by 1, to tighten it."""
        return None

    def violation(self, z: Array) -> Array:
        """How far each entry of z is from where a constraint allows it."""
        raise NotImplementedError


def times(stiffness: Array) -> Partial:
    """The bend of a corner with one entry."""
    return Partial(operator.mul, stiffness)


def summed(a: Array) -> Array:
    return a if a.shape[-1] == 1 else a.sum(axis=-1, keepdims=True)


def length(a: Array) -> Array:
    return jnp.abs(a) if a.shape[-1] == 1 else jnp.sqrt(summed(a * a))


def direction(a: Array) -> Array:
    return jnp.sign(a) if a.shape[-1] == 1 else a / positive(length(a))


def complementary(v: Array, barrier: Array) -> tuple[Array, Array]:
    """The p, s ≥ 0 with p − s = v and p·s = barrier, without cancellation."""
    large = (jnp.abs(v) + jnp.sqrt(v * v + 4 * barrier)) / 2
    small = where(large < AS_GOOD_AS_INFINITE / 2, barrier / positive(large), 0)
    return where(v > 0, large, small), where(v > 0, small, large)


def relative_log(room: Array, at_centre: Array) -> Array:
    """A log barrier, raised so that a kink's value lies above the kink unless z moves far.

    Below it, a function that rises with the kink, as a square does, might fall.
    """
    eps = Precision.of(room.dtype).eps
    return jnp.log(jnp.maximum(room, eps) / jnp.maximum(at_centre, eps)) + LIFT
