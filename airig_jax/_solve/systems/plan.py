"""Choosing between dense, sparse and matrix-free Newton steps, by their estimated times.

Times are of one step, in nanoseconds.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._problem.bound import BoundProblem
from ..._problem.records import data_leaves
from ..._problem.sparse import is_sparse
from ..._tracing.sparsity import Nonzeros
from .. import constants
from ..merit.domain import Domain
from ..merit.merit import Merit
from .bands import NARROW
from .couplings import couplings_of, digest, structure_of
from .dense import Dense
from .matrix_free import MatrixFree
from .orderings import Pattern, pattern_of
from .sparse import Sparse
from .system import System

DENSE, SPARSE, MATRIX_FREE = "dense", "sparse", "matrix-free"
_KEPT_STRUCTURES = 32


class SystemPlan(NamedTuple):
    kind: str
    pattern: Pattern | None = None
    on_host: bool = False  # the sparse factor is computed there

    def system(self, merit: Merit) -> System:
        if self.pattern is not None:
            return Sparse(merit, self.pattern, self.on_host)
        return Dense(merit) if self.kind == DENSE else MatrixFree(merit)


def plan_for(bound: BoundProblem, on_host: bool) -> SystemPlan:
    """Only a solve driven `on_host`, on one CPU device, can use a factor that is not a band."""
    plan, time = _without_pattern(bound)
    pattern = _pattern(bound) if time > constants.WORTH_A_SEARCH else None
    if pattern is not None and _sparse_time(bound, pattern, on_host) < time:
        return SystemPlan(SPARSE, pattern, on_host and pattern.band > NARROW)
    return plan


def _without_pattern(bound: BoundProblem) -> tuple[SystemPlan, float]:
    """The better of the other two, and the time that a sparse step must beat."""
    n = bound.variables.size
    rows = sum(term.count * term.rows.width for term in bound.terms if not term.rows.is_cost)
    # About n rows are stiff, or twice as many on the way.
    factor, gram = (each * n**2 * constants.PRODUCT_TIME for each in (n / 3, min(rows, 2 * n)))
    free = constants.MOST_PRODUCTS * _pass_time(bound)
    if n <= constants.DENSE_LIMIT and (factor <= constants.QUICK_FACTOR or factor + gram <= free):
        return SystemPlan(DENSE), factor + gram
    return SystemPlan(MATRIX_FREE), free + constants.FAILURE_TIME


def _sparse_time(bound: BoundProblem, pattern: Pattern, on_host: bool) -> float:
    n, factor = bound.variables.size, pattern.products * constants.ENTRY_TIME
    if not on_host:
        fits = n * pattern.band <= constants.LARGEST_FACTOR
        factor = n * pattern.band**2 * constants.BAND_TIME if fits else np.inf
    passes = int(pattern.colours.max()) + 1 + sum(map(len, pattern.dense_rows))
    return passes * _pass_time(bound) + factor


def _pass_time(bound: BoundProblem) -> float:
    """Of a product with the Jacobian and one with its transpose."""
    entries = bound.variables.size
    for term in bound.terms:
        entries += term.count * term.rows.footprint + sum(a.size for a in term.rows.fn.arrays)
        for leaf in data_leaves(term.rows.records.data):
            entries += constants.SCATTERED_COST * leaf.values.size if is_sparse(leaf) else leaf.size
    return 2 * entries * constants.ENTRY_TIME


def _pattern(bound: BoundProblem) -> Pattern | None:
    if bound.layout is not None or Domain(bound).coupled:
        return None
    (leaves, structure), known = jax.tree.flatten(bound.problem), []
    for leaf in leaves:
        known.append(structure_of(leaf))
        held = np.count_nonzero(known[-1].mask) if type(known[-1]) is Nonzeros else np.size(leaf)
        # So many numbers for each variable seldom leave a matrix sparse, and are slow to search.
        if held > constants.MOST_BORDER * bound.variables.size:
            return None
    shelf = _shelf(structure, tuple(map(np.shape, leaves)), tuple(map(digest, known)))
    if not shelf:
        couplings = couplings_of(bound.problem, known)
        shelf.append(couplings and pattern_of(couplings))
    return shelf[0]


@functools.lru_cache(_KEPT_STRUCTURES)
def _shelf(*key: Any) -> list[Pattern | None]:
    return []
