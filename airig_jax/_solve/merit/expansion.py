"""One part around one point, with each of its corners replaced by a plane."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import Arrays, change_in, finite_part, total, where
from ..corners.kind import summed
from .parts import Hook, Part

Bends = list[Callable[[Array], Array]]


def plane(index: int, z: Array, given: tuple[Array, Any]) -> Array:
    """A hook's function, given each site's slopes and excess."""
    return summed(given[0] * change_in(z)) + given[1]


class Expansion:
    """The planes have these `slopes`, and lie `excess` above the kinks.

    Attributes:
        arguments: each site's z.
        forces: the derivatives in the leaves of `weight` times the part.
        weights: and in the value of each corner.
    """

    def __init__(
        self,
        part: Part,
        x: Array,
        leaves: Arrays,
        slopes: Arrays,
        excess: Arrays,
        signs: Arrays,
        weight: Array,
        muted: Array | None = None,
    ) -> None:
        """Records that are `muted` exert no force."""
        self.part, self.x, self.leaves = part, x, leaves

        def traversed(leaves: Arrays, added: Arrays) -> tuple[Array, Arrays]:
            hook = Hook(plane, list(zip(slopes, added, strict=True)))
            summands, arguments = part.summands(leaves, hook, signs)
            value = summands.sum()
            return value if part.is_constraint else weight * value, arguments

        self._value = lambda leaves: traversed(leaves, excess)[0]
        self._zeros = [jnp.zeros_like(each) for each in excess]
        (_, self.arguments), self._push = jax.linearize(traversed, leaves, excess)
        pull = jax.linear_transpose(lambda *given: self._push(*given)[0], leaves, excess)
        self.forces, self.weights = pull(x.dtype.type(1))
        self._muted = muted
        self.forces = self._unmuted(self.forces)

    def move_like(self, other: "Expansion") -> None:
        """An outer z moves with ψ's slopes of the kinks inside it, whatever their multipliers."""
        self._push = other._push

    def _unmuted(self, forces: Arrays) -> Arrays:
        muted = self._muted
        if muted is None:
            return forces
        return [where(muted, 0, each) if len(each) == len(muted) else each for each in forces]

    def moves(self, direction: Array) -> Arrays:
        """Of the leaves."""
        return [front.moves(self.x, direction) for front in self.part.fronts]

    def changes(self, moves: Arrays) -> Arrays:
        """Of each z."""
        return self._push(moves, self._zeros)[1]

    def pulled(self, on_arguments: Arrays) -> Arrays:
        """The forces on the leaves, given some on each z."""
        return self._unmuted(jax.linear_transpose(self.changes, self.leaves)(on_arguments)[0])

    def gradient(self, forces: Arrays | None = None) -> Array:
        pairs = zip(self.part.fronts, self.forces if forces is None else forces, strict=True)
        return total(front.gradient(self.x, each) for front, each in pairs)

    def stiffened(self, moves: Arrays, bends: Bends | None) -> Arrays | None:
        """How the forces change as the leaves move; without `bends`, apart from the corners."""
        found: list[Any] = []
        if bends:
            parts = zip(bends, self.weights, self.changes(moves), strict=True)
            found.append(self.pulled([weight * bend(dz) for bend, weight, dz in parts]))
        if self.part.curved:
            curved = jax.jvp(jax.grad(self._value), (self.leaves,), (moves,))[1]
            found.append(list(map(finite_part, curved)))
        return [total(each) for each in zip(*found, strict=True)] or None

    def through_back(self, direction: Array, bends: Bends | None) -> Arrays:
        """The back's summand of the Newton matrix times a direction, if it has one."""
        forces = self.stiffened(self.moves(direction), bends) if self.part.sites else None
        return [] if forces is None else [self.gradient(forces)]

    def product(self, direction: Array, bends: Bends | None) -> Arrays:
        """All its summands."""
        pairs = zip(self.part.fronts, self.forces, strict=True)
        curved = [f.curvature(self.x, forces, direction) for f, forces in pairs if not f.affine]
        return self.through_back(direction, bends) + curved
