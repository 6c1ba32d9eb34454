"""Which terms can do without the general treatment of their kinks.

A kink that a cost only adds up is *separate*: a `Hinge` or an `Absolute` by another spelling. A
norm on every record is seldom at its corner, and its multipliers are as large as the data. So it
may be *dormant*: taken for smooth, which is right off the corner and gives a subgradient on it.
"""

import math

import numpy as np

from .._problem.bound import BoundProblem
from .._problem.passes import Passes
from .._problem.problem import KinkPlan
from .._problem.trees import concrete
from .constants import MOST_NORM_ENTRIES


def first_plan(bound: BoundProblem, wakes: bool, earlier: tuple[int, ...] = ()) -> KinkPlan:
    """The host `wakes` norms when they are needed, but a program cannot.

    The terms that were separate in an `earlier` solve stay so when their weights are traced, so
    that a loop can carry its result. If a weight turns negative, plain values refuse the answer.
    """
    terms = [(i, term) for i, term in enumerate(bound.all_terms) if term in bound.terms]
    awake = 0 if wakes else MOST_NORM_ENTRIES
    return KinkPlan(
        tuple(i for i, term in terms if _is_separable(term, if_traced=i in earlier)),
        tuple(i for i, term in terms if _norm_entries(term) > (0 if _is_ball(term) else awake)),
    )


def is_possible(plan: KinkPlan, bound: BoundProblem) -> bool:
    """Whether the functions' forms allow it, whatever their constants."""
    terms = dict(enumerate(bound.all_terms))
    separable = all(i in terms and terms[i].rows.separated for i in plan.separate)
    return separable and all(i in terms and _norm_entries(terms[i]) for i in plan.dormant)


def _is_separable(term: Passes, if_traced: bool) -> bool:
    found, fn = term.rows.separated, term.rows.fn
    if found is None:
        return False
    arrays = {place: concrete(fn.arrays[place]) for place in found.scalar_arrays}
    if any(array is None for array in arrays.values()):
        return if_traced
    with np.errstate(all="ignore"):
        return found.holds(arrays, fn.numbers)


def _norm_entries(term: Passes) -> int:
    """How many its kinks have, if all of them are norms that depend on the record; else 0."""
    split = term.rows.kinks.split
    if split is None or split.switches:
        return 0
    if not all(split.is_round(op) and op.outputs[0] in split.per_record for op in split.kinks):
        return 0
    return term.count * sum(math.prod(split.whole.types[op.inputs[0]].shape) for op in split.kinks)


def _is_ball(term: Passes) -> bool:
    """Whether only its norm depends on x, so that its corner is inside unless it has no inside."""
    split = term.rows.kinks.split
    leaves = [leaf for front in split.fronts for leaf in front.leaves] if split else []
    return term.rows.is_constraint and len(leaves) == 1


def unrecognised_kinks(bound: BoundProblem) -> list[str]:
    """The terms that may have kinks without multipliers, each with the operations at fault."""
    dormant = [bound.all_terms[index] for index in bound.problem._plan.dormant]
    dormant, notes = [term for term in dormant if not _is_ball(term)], []
    for term in bound.terms:
        names = [*term.rows.kinks.unrecognised, *["a norm on many records"] * (term in dormant)]
        if names:
            notes.append(f"{term.rows.label}: {', '.join(names)}")
    return notes
