"""A prepared problem as parts and sites, and how each site is rounded."""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.bound import BoundProblem
from ..._problem.problem import Problem
from ..arrays import Arrays, where
from ..constants import FEW_VARIABLES, MOST_MULTIPLIER, Precision
from ..corners.kind import Rounding, length
from ..state import Phase, State, is_in
from .domain import BOUNDS, Domain
from .parts import Part
from .terms import TermPart


class Merit:
    """ψ is the sum of its `parts`: the terms, and then the domain.

    Without `walls`, every bound is an ordinary inequality.
    """

    def __init__(self, problem: Problem, walls: bool = True) -> None:
        self.bound = bound = BoundProblem(problem, flat=True)
        self.dtype, self.n = bound.dtype, bound.variables.size
        self.precision, self.domain = Precision.of(self.dtype), Domain(bound)
        self.is_whole, self._of_domain = True, self.domain.parts(walls)
        self._join([TermPart(term) for term in bound.terms])

    def folded(self, working: dict[int, TermPart]) -> "Merit":
        """With these in place of the terms of those numbers."""
        small = copy.copy(self)
        small.is_whole = False
        small._join([working.get(i, part) for i, part in enumerate(self.terms)])
        return small

    def _join(self, terms: list[TermPart]) -> None:
        self.terms = terms
        self.parts: list[Part] = [*terms, *self._of_domain]
        self.sites = [site for part in self.parts for site in part.sites]
        edges = itertools.accumulate((len(part.sites) for part in self.parts), initial=0)
        self.places = [slice(*pair) for pair in itertools.pairwise(edges)]  # of each part's sites
        self.names = tuple(site.name for site in self.sites)
        self.bounds = self.names.index(BOUNDS) if self.domain.bounded else None
        self.corners = sum(math.prod(s.scalars) * s.kind.edges(s.shape[-1]) for s in self.sites)
        self.rows = sum(math.prod(s.scalars) for s in self.sites if s.kind.is_constraint)

    def by_part(self, *by_site: Any) -> Iterator[tuple[Any, ...]]:
        """Each part, with its share of each list."""
        for part, places in zip(self.parts, self.places, strict=True):
            yield part, *(each[places] for each in by_site)

    @property
    def sharing(self) -> float:
        """A typical row's force is the norm of all their forces over this."""
        return min(self.n, max(self.rows, 1)) ** 0.5 * max(1, self.rows / self.n)

    @property
    def locality(self) -> float:
        """The share of the norm of x that one row, or the error at one corner, is compared with."""
        return min(1, FEW_VARIABLES / self.n)

    @property
    def has_steady_scales(self) -> bool:
        """Whether the slopes and curvature are the same everywhere."""
        return all(part.is_steady for part in self.parts)

    def number(self, value: float) -> Any:
        return self.dtype.type(value)

    def leaves(self, x: Array) -> list[Arrays]:
        return [[front.leaves(x) for front in part.fronts] for part in self.parts]

    def cost_weight(self, state: State) -> Array:
        lacks_cost = is_in(state.course.phase, Phase.FEASIBILITY, Phase.RAY, Phase.LEAST_VIOLATION)
        return (~lacks_cost).astype(self.dtype)

    def compliances(self, state: State) -> Arrays:
        """How far each row may give for a unit of its multiplier: 0, unless it is penalised."""
        price, in_user_units = state.path.price, is_in(state.course.phase, Phase.LEAST_VIOLATION)
        share = (1 - self.cost_weight(state)) / price
        found: Arrays = []
        for part, steepness in self.by_part(state.scales.steepness):
            found += [None] * len(steepness)
            if part.is_constraint and part.term:
                found[-1] = where(in_user_units, share, share * steepness[-1] * steepness[-1])
        return found

    def roundings(self, state: State, tol: Array) -> list[Rounding]:
        """Every corner is rounded over the same scaled length."""
        path, found = state.path, []
        share = path.barrier / path.width
        given = self.sites, path.centres, state.scales.steepness, self.compliances(state)
        for site, centre, steepness, compliance in zip(*given, strict=True):
            width, size = path.width * steepness, self.number(1)
            barrier = share if site.kind.keeps_barrier else where(path.dropped > 0, 0, share)
            if site.kind.is_constraint:
                size = jnp.maximum(path.force / steepness, length(centre) / MOST_MULTIPLIER)
                size = jnp.maximum(size, np.finfo(self.dtype).tiny)
            if compliance is not None:
                if (outward := site.kind.outward(centre)) is not None:
                    margin = jnp.maximum(path.margin * steepness - tol / 2, 0)
                    centre += size / width * margin * outward
                own = 1 / (1 + size * compliance / width)
                centre, width, barrier = own * centre, width / own, own * barrier
            found.append(Rounding(centre, width, size, barrier))
        return found
