"""A term with a working set, on all its records: what they say at x, and after a move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import Arrays, any_of, finite_part, norm, positive, reduced, total, where
from ..corners.kind import length
from ..merit.expansion import plane
from ..merit.merit import Merit
from ..merit.parts import Hook
from ..merit.set_sizes import rows_in_a_record
from ..merit.survey import signs_of
from ..state import Memory, State, Survey, is_in


class Outcome(NamedTuple):
    """Of a round's move."""

    leaves: Arrays  # at its end
    varies: Array  # this and the next as in `Memory`
    surprise: Array
    steepness: Arrays  # of each site
    error: Array  # how far a typical corner may still be from the solution's, in a width's units
    contraction: Array  # the same, over how far it has moved
    length: Array  # the share of the move to take


class Whole:
    """Lists have an entry for each of the term's sites.

    Attributes:
        rows, arguments: as in `Seen`, with nothing rounded.
        slopes: the multipliers of a record that is left out.
        first: this is the first round, so the steepness is not known.
        watched: the sites that decide whether a record matters.
    """

    def __init__(self, merit: Merit, index: int, state: State, memory: Memory) -> None:
        self.part, self.sites = part, sites = merit.terms[index], merit.places[index]
        self._state, self.memory = state, memory
        self.first = is_in(state.course.survey, Survey.WARM, Survey.COLD)
        self.multipliers, self.steepness = state.multipliers[sites], state.scales.steepness[sites]
        self.signs = signs_of(part, state.x, memory.leaves, state.scales.units)
        self.rows, self.arguments, _ = part.exact(memory.leaves, self.signs)
        pairs = zip(part.sites, self.arguments, strict=True)
        self.slopes = [site.kind.idle_slope(z) for site, z in pairs]
        # A constraint's own kinks matter only where its rows do.
        owned = [i for i, site in enumerate(part.sites) if site.owner]
        self.watched = owned[-1:] if part.is_constraint else owned

    def use_for_common_kinks(self, multipliers: Arrays) -> None:
        """A kink that all the records have in common has one multiplier: the working set's."""
        given = zip(self.part.sites, self.slopes, multipliers, strict=True)
        self.slopes = [own if site.owner else u for site, own, u in given]

    def plane(self, left_out: Array) -> tuple[Array, Array]:
        """The value and a subgradient at x of the cost of these records."""
        shares = jnp.broadcast_to(left_out.astype(self.rows.dtype), self.rows.shape)
        (forces,) = jax.vjp(self._planes, self.memory.leaves)[1](shares)
        pairs = zip(self.part.fronts, forces, strict=True)
        gradient = total(front.gradient(self._state.x, each) for front, each in pairs)
        return self.sums(shares * self.rows)[0], gradient

    def hides_a_tie(self, left_out: Array) -> Any:
        """Whether one of these records is on a corner, where slopes that cancel may mislead."""
        if self.part.is_constraint or not self.part.may_cancel:
            return np.False_
        sites = ((self.part.sites[i].kind, self.arguments[i]) for i in self.watched)
        ties = (by_record((kind.clearance(z) == 0).astype(z.dtype)) for kind, z in sites)
        return any_of((left_out & (each > 0)).any() for each in ties)

    def outcome(self, small: State, places: Array, counts: Array) -> Outcome:
        """Of the move to the small problem's x. Records that were left out have `counts` of 0."""
        leaves = [front.leaves(small.x) for front in self.part.fronts]
        rows, arguments, _ = self.part.exact(leaves, self.signs)
        steepness, move = self._probed(small, places, arguments)
        if self.part.is_constraint:
            surprise, contraction, share = self._of_rows(small, rows, steepness[-1], counts, move)
        else:
            surprise, contraction, share = self._of_costs(small.x, leaves, rows, counts)
        finite = jnp.isfinite(contraction + share)
        broken = self.shares(by_record((~jnp.isfinite(rows)).astype(rows.dtype)))
        surprise = where(finite, surprise, broken) + constants.SURPRISE_DECAY * self.memory.surprise
        return Outcome(
            leaves=leaves,
            varies=self._varies(arguments, move),
            surprise=surprise,
            steepness=steepness,
            error=where(finite, contraction * move, np.inf),
            contraction=where(finite, contraction, 1),
            length=where(finite, share, 1),
        )

    def _varies(self, arguments: Arrays, move: Array) -> Array:
        changes = (by_record(abs(arguments[i] - self.arguments[i])) for i in self.watched)
        known = self.memory.varies & ~self.first
        return known | any_of(each != 0 for each in changes) | (move == 0)

    def _expected(self, index: int, small: State) -> Array:
        """The steepness before the move. At first, every corner is taken to be as far off."""
        gaps = length(self.arguments[index])
        gaps = where(gaps < constants.Precision.of(gaps.dtype).remote, gaps, 0)
        return where(self.first, gaps / small.scales.distance, self.steepness[index])

    def _probed(self, small: State, places: Array, arguments: Arrays) -> tuple[Arrays, Array]:
        """The move is a free probe of every corner's steepness. And how far a typical one moved."""
        start, scales, steepness, moves = self._state, small.scales, list(self.steepness), []
        for i in self.watched:
            change = finite_part(length(arguments[i] - self.arguments[i]))
            surveyed = scales.steepness[self.sites][i]
            moves.append(reduced([change[places] / surveyed])[0] / surveyed.size)
            mean = jnp.sqrt(((change / moves[-1]) ** 2 + self._expected(i, small) ** 2) / 2)
            steepness[i] = positive(finite_part(mean), steepness[i])
        moves = moves or [norm((small.x - start.x) / scales.units) / start.x.size**0.5]
        return steepness, total(moves) / len(moves)

    def _of_rows(
        self, small: State, rows: Array, steepness: Array, counts: Array, move: Array
    ) -> Any:
        """The surprise, contraction and length, from the violations."""
        violations = by_record(jnp.maximum(rows, 0) / steepness)
        grown = by_record(jnp.maximum(rows - jnp.maximum(self.rows, 0), 0) / steepness)
        missed, grown = (where(counts > 0, 0, each) for each in (violations, grown))
        summed, squares, growth = self.sums(missed, missed**2, grown)
        contraction = constants.ROW_ERROR * squares / positive(summed) / positive(move)
        # The only row that bounds some variable is violated no more than others, for its steepness.
        expected = positive(jnp.sqrt(self._expected(-1, small) * steepness), steepness)
        surprise = self.shares(by_record(jnp.maximum(rows, 0) / expected))
        # A point part of the way out shows better which rows matter (Ben-Ameur and Neto).
        return surprise, contraction, 1 / (1 + contraction * growth / positive(summed))

    def _of_costs(self, x: Array, leaves: Arrays, rows: Array, counts: Array) -> Any:
        """The same, from how far each record's cost has risen above its plane."""
        start, old, n = self._state.x, self.memory.leaves, x.size
        moves = [
            now - then if front.affine else front.moves(start, x - start)
            for front, now, then in zip(self.part.fronts, leaves, old, strict=True)
        ]
        rises = by_record(jnp.maximum(rows - total(jax.jvp(self._planes, (old,), (moves,))), 0))
        blur = constants.Precision.of(x.dtype).long_sum * by_record(abs(rows) + abs(self.rows))
        misses = ((1 - counts) * rises) ** 2
        rise, expected, variance, blur = self.sums(rises, counts * rises, misses, blur)
        # A sample that is off by some share along one direction is off by √n times that in all.
        directions, whole = max(n / rows_in_a_record(self.part, n), 1), positive(rise + blur)
        contraction = jnp.minimum(jnp.sqrt(directions * variance) / whole, 1)
        unforeseen = jnp.maximum(rise - expected, 0) / whole
        return (unforeseen + contraction**2) * rises / whole, contraction, x.dtype.type(1)

    def _planes(self, leaves: Arrays) -> Array:
        hook = Hook(plane, [(slope, slope.dtype.type(0)) for slope in self.slopes])
        return self.part.seen(leaves, hook, self.signs).rows

    def shares(self, values: Array) -> Array:
        values = finite_part(values)
        return values / positive(self.sums(values)[0])

    def sums(self, *values: Array) -> Any:
        return reduced(values, (), self.part.term.sharded)


def by_record(values: Array) -> Array:
    """Summed, as a column."""
    values = values.reshape(len(values), -1)
    return values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)
