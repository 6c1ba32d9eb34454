"""Which kinks get multipliers.

A norm on every record is seldom at its corner, and its multipliers are as large as the data. So it
may be *dormant*: taken for smooth, which is right off the corner and gives a subgradient on it.
"""

import math

from .._problem.bound import BoundProblem
from .._problem.passes import Passes
from .constants import MOST_NORM_ENTRIES


def dormant_terms(bound: BoundProblem, wakes: bool) -> tuple[int, ...]:
    """Those to begin with. The host `wakes` them when they are needed, but a program cannot."""
    sizes = ((i, _norm_entries(t)) for i, t in enumerate(bound.all_terms) if t in bound.terms)
    return tuple(index for index, size in sizes if size > (0 if wakes else MOST_NORM_ENTRIES))


def _norm_entries(term: Passes) -> int:
    """How many its kinks have, if all of them are norms that depend on the record; else 0."""
    split = term.rows.kinks.split
    if split is None or split.switches:
        return 0
    if not all(split.is_round(op) and op.outputs[0] in split.per_record for op in split.kinks):
        return 0
    return term.count * sum(math.prod(split.whole.types[op.inputs[0]].shape) for op in split.kinks)


def unrecognised_kinks(bound: BoundProblem) -> list[str]:
    """The terms that may have kinks without multipliers, each with the operations at fault."""
    dormant = [bound.all_terms[index] for index in bound.problem._dormant]
    notes = []
    for term in bound.terms:
        names = [*term.rows.kinks.unrecognised, *["a norm on many records"] * (term in dormant)]
        if names:
            notes.append(f"{term.rows.label}: {', '.join(names)}")
    return notes
