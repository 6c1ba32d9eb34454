"""The small problem of one round, and the way between its states and those of the whole."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.rows import Block
from ..._problem.trees import replace
from ..arrays import Arrays, reduced, where
from ..loop import with_units
from ..merit.merit import Merit
from ..merit.model import PartModel
from ..merit.parts import Tilt
from ..merit.set_sizes import sizes_of
from ..merit.terms import TermPart
from ..start import cold_core, first_state
from ..state import Fold, Phase, State, Survey, is_in
from .choice import chosen
from .whole import Whole


class WorkingSet(NamedTuple):
    whole: Whole
    places: Array
    records: Block
    counts: Array  # how many records each stands for
    all_counts: Array  # the same for all the records, with 0 for those left out

    @property
    def left_out(self) -> Array:
        left_out, term = self.all_counts == 0, self.whole.part.term
        return left_out & term.valid()[:, None] if term.count < len(left_out) else left_out

    def part(self, counts: Array) -> TermPart:
        part, records = self.whole.part, self.records
        weight = counts * (1 if records.weight is None else records.weight)
        return part.on(records if part.is_constraint else replace(records, weight=weight))


class Folding:
    """`small` has the terms and sites of the whole, but some have fewer records.

    At its `start` it has the whole's objective, and the gradient of the whole's Lagrangian.
    """

    def __init__(self, merit: Merit, state: State, fold: Fold) -> None:
        self._state, self.sets = state, dict[int, WorkingSet]()
        for (i, size), memory in zip(sizes_of(merit).items(), fold.terms, strict=True):
            whole = Whole(merit, i, state, memory)
            places, counts = chosen(whole, size, state, fold)
            everywhere = jnp.zeros_like(memory.surprise).at[places, 0].set(counts)
            records = whole.part.term.taken(places)
            self.sets[i] = WorkingSet(whole, places, records, counts, everywhere)
        self.small = merit.folded({i: own.part(own.counts) for i, own in self.sets.items()})
        leaves = self.small.leaves(state.x)
        self.start = self._gathered(leaves)

        # The tilt adds the records that are left out, and takes off what stood for them at x.
        others = merit.folded({i: own.part(own.counts - 1) for i, own in self.sets.items()})
        roundings = self.small.roundings(self.start, merit.number(0))
        for i, own in self.sets.items():
            if not own.whole.part.is_constraint:
                excess = PartModel(others, i, self.start, leaves[i], roundings)
                own.whole.use_for_common_kinks(excess.multipliers)
                value, slope = own.whole.plane(own.left_out)
                # A cold start is further from the solution than a plain sample's solution is.
                slope = where(is_in(state.course.survey, Survey.COLD), 0, slope - excess.residual)
                self.small.terms[i].tilt = Tilt(state.x, value - reduced([excess.exact])[0], slope)
                self.small.corners = merit.corners  # a sample is as crowded as the whole

    def _thinned(self) -> Iterator[tuple[int, int, WorkingSet, int]]:
        """Each site with fewer records: its number, its term's, its set, and its number in that."""
        for term, own in self.sets.items():
            for i, site in enumerate(own.whole.part.sites):
                if site.owner:
                    yield own.whole.sites.start + i, term, own, i

    def _gathered(self, leaves: list[Arrays]) -> State:
        """The small problem's state, surveyed and with an empty logbook."""
        state, small = self._state, self.small
        steepness, signs = list(state.scales.steepness), list(state.scales.signs)
        multipliers, centres = list(state.multipliers), list(state.path.centres)
        known = dict[int, Any]()
        for site, _, own, i in self._thinned():
            steepness[site] = steepness[site][own.places]
            signs[site] = None if signs[site] is None else own.whole.signs[i][own.places]
        arguments = {
            i: small.terms[i].exact(leaves[i], signs[small.places[i]]).arguments for i in self.sets
        }
        for site, term, own, i in self._thinned():
            idle = small.sites[site].kind.idle_slope(arguments[term][i])
            if idle.shape[1:] != multipliers[site].shape[1:]:  # the whole has no room for them
                multipliers[site], centres[site], known[site] = idle, idle, np.False_
                continue
            stays = own.whole.memory.chosen[own.places, 0] & (own.counts == 1)
            known[site] = jnp.expand_dims(stays, range(1, idle.ndim))
            for arrays in (multipliers, centres):
                arrays[site] = where(known[site], arrays[site][own.places], idle)
        found = state._replace(
            multipliers=multipliers,
            scales=state.scales._replace(steepness=steepness, signs=signs),
            path=state.path._replace(centres=centres),
            fold=None,
            logbook=first_state(small, cold_core(small, state.x), np.int32(Phase.OPTIMISE)).logbook,
        )
        found = with_units(small, found, leaves)
        # A record that enters has the slope of ψ, or K would not see it.
        roundings, multipliers = small.roundings(found, small.number(0)), list(multipliers)
        for site, term, _, i in self._thinned():
            slope = small.sites[site].kind.rounded(arguments[term][i], roundings[site]).slope
            multipliers[site] = where(known[site], multipliers[site], slope)
        return found._replace(multipliers=multipliers)

    def spread(self, multipliers: Arrays) -> Arrays:
        """Those of the whole, from those of the small problem."""
        found = list(multipliers)
        for site, _, own, i in self._thinned():
            u, idle = found[site], own.whole.slopes[i]
            found[site] = idle.at[own.places].set(u) if u.shape[1:] == idle.shape[1:] else idle
        return found

    def unfolded(self, small: State, estimates: list[Arrays]) -> State:
        """`estimates` are of the steepness, for each term with a set."""
        steepness, signs = list(small.scales.steepness), list(small.scales.signs)
        by_term = dict(zip(self.sets, estimates, strict=True))
        for site, term, own, i in self._thinned():
            steepness[site] = by_term[term][i].at[own.places].set(steepness[site])
            signs[site] = own.whole.signs[i]
        return self._state._replace(
            x=small.x,
            multipliers=self.spread(small.multipliers),
            scales=small.scales._replace(steepness=steepness, signs=signs),
            path=small.path._replace(centres=self.spread(small.path.centres)),
            course=small.course,
        )
