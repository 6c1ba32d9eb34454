"""ψ at one point: its gradient, and the primal-dual matrix K as a product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ..._problem.noise import noise
from ..arrays import Arrays, any_of, together, total, where
from ..constants import Precision
from ..corners.kind import Rounded, Rounding
from ..state import State
from .expansion import Bends, Expansion
from .fronts import TermFront
from .merit import Merit
from .parts import Hook


class Corners(NamedTuple):
    """One site's, at x."""

    rounding: Rounding
    z: Array
    slope: Array  # this and the next as in `Rounded`
    excess: Array
    multiplier: Array  # and these as in `Kind.tangent`
    height: Array
    bend: Partial  # towards that multiplier


class PartModel:
    """One part's share.

    Attributes:
        exact, rows: its rows, with the kinks as they are and rounded.
        corners: those of each of its sites.
        lagrangian: its expansion with their multipliers.
        residual, gradient: its share of the Lagrangian's gradient, and of ψ's.
    """

    def __init__(self, merit: Merit, index: int, state: State, leaves: Arrays, given: Any) -> None:
        self.part = part = merit.parts[index]
        places, self.weight = merit.places[index], merit.cost_weight(state)
        self.signs, self._plain = state.scales.signs[places], state.course.plain[index]
        plain = part.exact(leaves, self.signs)
        self.exact = plain.rows
        self.leaves = leaves if self._plain is None else self._off_ties(state, leaves)

        self._roundings: list[Rounding] = given[places]
        moved = part.nested or self._plain is not None
        lifted = self.hook(lambda rounded, z: rounded.excess)
        self.rows, arguments, _ = part.seen(self.leaves, lifted, self.signs) if moved else plain
        pairs = enumerate(zip(arguments, state.multipliers[places], strict=True))
        self.corners = [self._corners(i, z, u, state.course.follow) for i, (z, u) in pairs]
        self.multipliers = [each.multiplier for each in self.corners]
        self.bends: Bends = [each.bend for each in self.corners]
        excess, muted = [each.excess for each in self.corners], self._muted(state.x)

        def expanded(slopes: Arrays) -> Expansion:
            given = slopes, excess, self.signs, self.weight, muted
            return Expansion(part, state.x, self.leaves, *given)

        self.lagrangian = expanded(self.multipliers)
        if part.sites:
            primal = expanded([each.slope for each in self.corners])
            given = zip(part.fronts, self.lagrangian.forces, primal.forces, strict=True)
            pulled = (front.gradients(state.x, *forces) for front, *forces in given)
            self.residual, self.gradient = map(total, zip(*pulled, strict=True))
            if part.nested:
                self.lagrangian.move_like(primal)
        else:
            self.residual = self.gradient = self.lagrangian.gradient()
        if part.tilt:
            self.residual += part.tilt.slope
            self.gradient += part.tilt.slope

    def hook(self, added: Callable[[Rounded, Array], Array]) -> Hook:
        """One that adds this function of each rounded corner and its z."""

        def at(index: int, z: Array, given: Any) -> Array:
            return added(self._rounded(index, lax.stop_gradient(z), *given), z)

        return Hook(at, [(rounding, self._plain) for rounding in self._roundings])

    def _corners(self, index: int, z: Array, u: Array, follow: Array) -> Corners:
        kind, rounding = self.part.sites[index].kind, self._roundings[index]
        slope, excess, bend = self._rounded(index, z, rounding, self._plain)
        follow = any_of([follow, *[self._plain] * self._may_be_plain(index)])
        u = where(follow, slope, u) if kind.has_multiplier else slope
        found = together(Corners(rounding, z, slope, excess, *kind.tangent(z, u), bend(u)))
        self._roundings[index] = found.rounding
        return found

    def _may_be_plain(self, index: int) -> bool:
        return self._plain is not None and self.part.sites[index].is_bare

    def _rounded(self, index: int, z: Array, rounding: Rounding, plain: Any) -> Rounded:
        kind = self.part.sites[index].kind
        if self._may_be_plain(index):
            pairs = zip(kind.plain(z), rounding, strict=True)
            rounding = Rounding(*(where(plain, *pair) for pair in pairs))
        rounded = kind.rounded(z, rounding)
        if not self.part.nested:
            return rounded._replace(excess=jnp.zeros_like(z[..., :1]))
        if self._may_be_plain(index):
            return rounded._replace(excess=where(plain, 0, rounded.excess))
        return rounded

    def _off_ties(self, state: State, leaves: Arrays) -> Arrays:
        """On a tie, plain kinks and comparisons may take different sides."""
        x, precision, moved = state.x, Precision.of(state.x.dtype), []
        direction = noise(x.shape, x.dtype) * state.scales.units
        for front, each in zip(self.part.fronts, leaves, strict=True):
            size = precision.short_sum * abs(each) + 16 * precision.tiny
            nudged = each + size * lax.sign(front.moves(x, direction))
            moved.append(where(self._plain, nudged, each))
        return moved

    def _muted(self, x: Array) -> Array | None:
        """The records whose slopes are NaN, if their rows are all inactive."""
        term = self.part.term
        fronts = (front for front in self.part.fronts if isinstance(front, TermFront))
        singular = [front for front in fronts if front.term.rows.singular and not front.affine]
        if (
            term is None
            or not term.rows.one_sided
            or not singular
            or self.corners[-1].z.shape[-1] > 1
        ):
            return None
        idle = (self.corners[-1].z < 0).all(axis=1)
        return idle & any_of(front.broken(x) for front in singular)


class Model:
    """The lists of its `parts`, joined, have an entry for each site.

    If it is `sharp`, few corners are likely to add anything to K.
    """

    def __init__(
        self, merit: Merit, state: State, leaves: list[Arrays], roundings: Any, sharp: bool = False
    ) -> None:
        self.merit, self.x, self.units, self.sharp = merit, state.x, state.scales.units, sharp
        self.parts = [PartModel(merit, i, state, each, roundings) for i, each in enumerate(leaves)]
        self.multipliers = [u for part in self.parts for u in part.multipliers]
        self.curvature_diagonal = state.scales.curvature
        self.natural_curvature = state.scales.force / state.scales.distance
        self._zeros = jnp.zeros_like(state.x)

    def gradient(self) -> Array:
        return total((part.gradient for part in self.parts), self._zeros)

    def product(self, direction: Array) -> Array:
        """K · direction."""
        found = (part.lagrangian.product(direction, part.bends) for part in self.parts)
        return total((each for summands in found for each in summands), self._zeros)

    def curvature(self, direction: Array) -> Array:
        """The same without the corners."""
        found = (part.lagrangian.product(direction, None) for part in self.parts)
        return total((each for summands in found for each in summands), self._zeros)
