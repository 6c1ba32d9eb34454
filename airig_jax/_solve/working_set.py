"""The records that can matter near a point, as a problem of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._problem.bound import BoundProblem
from .._problem.passes import Passes
from .._problem.problem import Problem
from .._problem.subsets import Subset, drawn_problem, drawn_records, gathered, scattered
from . import constants, sampling
from .arrays import Array, any_of, largest, sqrt, total, where
from .groups import Holder
from .jacobians import Jacobian, MatrixJacobian
from .kinked_term import KinkedTerm
from .lagrangian import Lagrangian
from .merit import Merit
from .penalties import IntervalPenalty
from .sampling import Claims
from .state import Calibration, Groups, Scales
from .term_group import LeafGroup, TermGroup

Distances = dict[Passes, Array]


def corner_distances(merit: Merit, rows: Groups) -> Distances:
    """How far each record of the sampled terms is from being stiff, in scaled units."""
    lagrangian, found = merit.lagrangian, {}
    for i, group in enumerate(lagrangian.terms):
        if type(group) is TermGroup and group.owner in lagrangian.capacities:
            penalty = merit.penalties[i]
            assert isinstance(penalty, IntervalPenalty)
            each = penalty.beyond(rows[i]) * sqrt(merit.scales.rows[i])
            found[group.term] = each.reshape(-1) if 1 in each.shape else each.min(axis=1)
    for term, smoothing in zip(lagrangian.kinked, merit.smoothings, strict=True):
        passes = term.output.term
        if passes in lagrangian.capacities and sampling.has_corners(passes):
            found[passes] = term.run(KinkedTerm.distances, rows[term.group_places], smoothing)
    padded = [term for term in found if term.count < term.rows.records.size]
    return found | {term: where(term.valid(), found[term], np.inf) for term in padded}


def _rarities(merit: Merit, term: Passes) -> Array:
    pairs = zip(merit.lagrangian.terms, merit.scales.rarities, strict=True)
    own = (each for group, each in pairs if group.owner is term)
    return largest(each.reshape(-1) if 1 in each.shape else each.max(axis=1) for each in own)


def has_room(lagrangian: Lagrangian, distances: Distances) -> Array:
    """Whether a working set could hold all the stiff records, and enough others."""
    return ~any_of(
        (each <= 0).sum() > constants.FULLEST * lagrangian.capacities[term] * len(term.counts)
        for term, each in distances.items()
    )


class WorkingSet:
    """A weighted sample of each large term's records, with all of the other terms and the domain.

    A record that stands for w records has w times its multipliers, and w times its ρ.

    Attributes:
        lagrangian: the smaller problem, whose groups and holders match those of the whole.
        scales: its units.
        holds_stiff: every stiff record in it stands only for itself.
        samples_curvature: the records that are left out curve ψ, even far from their corners.
        share: of all the records, or rows, that it holds.
    """

    def __init__(self, merit: Merit, distances: Distances, cold: Array, salt: Array) -> None:
        self._whole = whole = merit.lagrangian
        curved = {g.owner for g in whole.terms if not g.affine and not g.hard}
        claims = {term: Claims(each, _rarities(merit, term)) for term, each in distances.items()}
        self._subsets = {
            term: sampling.drawn(term, size, claims.get(term), cold | (term in curved), salt)
            for term, size in whole.capacities.items()
        }
        subsets = [None if t.rows.shared else self._subsets.get(t) for t in whole.bound.terms]
        records = whole.programs.call(_records, subsets) if any(subsets) else subsets
        self.lagrangian = whole.like(drawn_problem(whole.bound, records) if any(subsets) else None)
        for group, own in zip(whole.terms, self.lagrangian.terms, strict=True):
            if group.owner in self._subsets and group.term.rows.shared:
                own.keep_rows(self._weights(group))

        self.scales = self._scales(merit.scales)
        self.samples_curvature = any(
            term in curved or (term not in distances and not term.rows.affine)
            for term in self._subsets
        )
        self.share = max(
            len(self._subsets[term].places) / len(each) for term, each in distances.items()
        )
        near = {term: gathered(term, self._subsets[term], d) for term, d in distances.items()}
        # For each group with corners: its records' distances, its rows' norms, and the weights.
        self._cornered = {
            i: (
                near[g.owner].reshape(self._weights(g).shape),
                self._taken(g, merit.scales.rows[i]) ** -0.5,
                self._weights(g),
            )
            for i, g in enumerate(whole.terms)
            if g.owner in distances
        }
        parts = self._cornered.values()
        self.holds_stiff = ~any_of(((d <= 0) & (weights > 1)).any() for d, _, weights in parts)
        self._variances = {i: (1 - 1 / w) * norms**2 for i, (_, norms, w) in self._cornered.items()}

    def noise(self, old: Groups, new: Groups) -> Array:
        """The scaled error that sampling brings into the gradient when the multipliers change."""
        squares = (
            self.lagrangian.groups[i].reduced([variance * (new[i] - old[i]) ** 2])[0]
            for i, variance in self._variances.items()
        )
        return sqrt(total(squares))

    def endangered(self, old: Groups, new: Groups) -> Array:
        """About how many records left out move as far as their corners when the rows change."""
        counts = []
        for i, (distances, norms, weights) in self._cornered.items():
            near = (abs(new[i] - old[i]) >= distances * norms).astype(weights.dtype)
            counts.append(self.lagrangian.groups[i].reduced([near * (weights - 1)])[0])
        return total(counts)

    def _taken(self, holder: Holder, array: Any) -> Any:
        term = holder.owner
        if array is None or term not in self._subsets:
            return array
        if term.rows.shared:
            return gathered(term, self._subsets[term], array[0])[None]
        return gathered(term, self._subsets[term], array)

    def _weights(self, holder: Holder) -> Array:
        shape = (1, -1) if holder.owner.rows.shared else (-1, 1)
        return self._subsets[holder.owner].weights.reshape(shape)

    def _weighted(self, holder: Holder, array: Array) -> Array:
        if holder.is_kink or holder.owner not in self._subsets:
            return self._taken(holder, array)
        return self._weights(holder) * self._taken(holder, array)

    def _all_taken(self, holders: Sequence[Holder], arrays: Groups) -> Groups:
        return [self._taken(*pair) for pair in zip(holders, arrays, strict=True)]

    def rows(self, rows: Groups) -> Groups:
        return self._all_taken(self._whole.groups, rows)

    def multipliers(self, multipliers: Groups) -> Groups:
        return [self._weighted(*p) for p in zip(self._whole.holders, multipliers, strict=True)]

    def put_back(self, whole: Groups, own: Groups) -> Groups:
        """Multipliers of the whole problem, with the working set's `own` in their places."""
        merged = []
        for holder, others, part in zip(self._whole.holders, whole, own, strict=True):
            term = holder.owner
            if term in self._subsets:
                part = part if holder.is_kink else part / self._weights(holder)
                if term.rows.shared:
                    part = scattered(term, self._subsets[term], others[0], part[0])[None]
                else:
                    part = scattered(term, self._subsets[term], others, part)
            merged.append(part)
        return merged

    def fixed_jacobians(self, x: Array, whole: list[Jacobian]) -> list[Jacobian | None]:
        """As in `Lagrangian`, given the whole problem's Jacobians."""
        fixed: list[Any] = [None] * len(whole)
        for i, (group, held) in enumerate(zip(self._whole.groups, whole, strict=True)):
            if group.affine and isinstance(held, MatrixJacobian):
                subset = self._subsets.get(group.owner)
                fixed[i] = held if subset is None else held.of_rows(subset.places)
        pairs = zip(self.lagrangian.groups, fixed, strict=True)
        missing = [i for i, (g, held) in enumerate(pairs) if g.affine and g.explicit and not held]
        return self.lagrangian.with_matrices(x, fixed, tuple(missing))

    def _scales(self, scales: Scales) -> Scales:
        whole = self._whole
        rows = [
            (self._taken if isinstance(group, LeafGroup) else self._weighted)(group, each)
            for group, each in zip(whole.groups, scales.rows, strict=True)
        ]
        kinks = [self._calibration(*pair) for pair in zip(whole.kinked, scales.kinks, strict=True)]
        return scales._replace(rows=rows, kinks=kinks, rarities=[])

    def _calibration(self, term: KinkedTerm, known: Calibration) -> Calibration:
        return known._replace(
            steepness=self._all_taken(term.kinks, known.steepness),
            signs=self._all_taken(term.kinks, known.signs),
            compared=[],  # only a verdict looks at them
            rows=self._weighted(term.output, known.rows),
            drift=self._all_taken(term.groups, known.drift),
            dips=self._all_taken(term.kinks, known.dips),
            counts=self._weights(term.output) if term.output.owner in self._subsets else None,
        )


def _records(problem: Problem, subsets: list[Subset | None]) -> list[Any]:
    terms = BoundProblem(problem, flat=True).terms
    return [s and drawn_records(term, s) for term, s in zip(terms, subsets, strict=True)]
