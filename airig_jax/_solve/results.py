"""The result that a state of `solve` stands for."""

from typing import Any, NamedTuple

import numpy as np

from .._problem.result import Result, Status
from .._problem.trees import replace
from .arrays import Array, largest, sqrt, where
from .flow import choose, while_loop
from .groups import Group
from .kinked_term import KinkedTerm
from .lagrangian import Lagrangian
from .logbook import beats, is_gross
from .phases import is_in, is_running
from .state import Groups, Marks, Point, State, sealed


class _Outcome(NamedTuple):
    x: Array
    marks: Marks
    excess: dict[int, Array]  # of each constraint's rows, by its place


def result_of(lagrangian: Lagrangian, state: State, unfinished: Array, tol: Array) -> Result:
    """The best point, measured afresh. A state that is still running gets status `unfinished`."""
    phase, best, first = state.course.phase, state.logbook.best, state.logbook.first
    without_verdict = ~is_in(phase, Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED)

    def measured(carry: tuple[_Outcome, Array]) -> tuple[_Outcome, Array]:
        again = carry[1] > 0
        x = lagrangian.inside(where(again, state.course.start, best.x))
        point, marks = Point(x, *lagrangian.values(x)), choose(again, lambda: first, best.marks)
        return _outcome(lagrangian, state, point, marks, tol), carry[1] + 1

    def is_lacking(carry: tuple[_Outcome, Array]) -> Array:
        """The move into the domain may have made the best point worse than the start."""
        (_, marks, _), tries = carry
        worse = beats(first, marks) | (marks.gross & ~first.gross)
        return (tries == 0) | ((tries == 1) & without_verdict & worse)

    # The check that ended a solve has just evaluated its point.
    checked = _outcome(lagrangian, state, state.point, best.marks, tol)
    tries = is_in(phase, Status.SOLVED).astype(np.int32)
    (x, marks, excess), _ = while_loop(is_lacking, measured, (checked, tries))
    return Result(
        x=lagrangian.bound.unravel(x),
        objective=marks.objective,
        violation=marks.violation,
        status=where(is_running(phase), unfinished, phase),
        epochs=state.epochs,
        history=state.logbook.history,
        state=sealed(state),
        violations=lagrangian.by_term(excess, constraints=True),
        work=replace(state.work, system=lagrangian.system.kind),
        stationarity=marks.stationarity,
        gap=marks.gap,
        _doubt=state.course.doubt,
        _kinks=lagrangian.unrecognised,
        **public_multipliers(lagrangian, best.multipliers),
    )


def public_multipliers(lagrangian: Lagrangian, multipliers: Groups) -> dict[str, Any]:
    """The fields of a `Result` that hold them."""
    bounds = lagrangian.full((2, lagrangian.n), 0)
    lower, upper = multipliers[lagrangian.bounds_place] if lagrangian.domain.bounded else bounds
    return {
        "multipliers": lagrangian.by_term(multipliers, constraints=True),
        "objective_multipliers": lagrangian.by_term(multipliers, constraints=False),
        "bound_multipliers": lagrangian.bound.unravel(upper - lower),
    }


def _outcome(
    lagrangian: Lagrangian, state: State, point: Point, marks: Marks, tol: Array
) -> _Outcome:
    limits: dict[int, Group] = dict(lagrangian.limits)
    exact = lagrangian.on_kinked(KinkedTerm.exact, lagrangian.leaves_of(point.rows))
    rows, objective, scales = lagrangian.at_limits(point.rows, exact), point.cost, state.scales
    weights = lagrangian.at_limits(scales.rows, [known.rows for known in scales.kinks])
    # The bounds of `nonnegative` are the only ones that a projection may leave unmet.
    if lagrangian.bound.problem.nonnegative is not None:
        i = lagrangian.bounds_place
        limits[i], rows[i], weights[i] = lagrangian.groups[i], point.rows[i], scales.rows[i]
    for term, values in zip(lagrangian.kinked, exact, strict=True):
        if term.is_cost:
            objective = objective + term.output.reduced([values])[0]
    excess = {place: abs(group.excess(rows[place])) for place, group in limits.items()}
    peaks = [[lagrangian.number(0)] * 2]
    for place, group in limits.items():
        if group.hard:
            peaks.append(group.reduced(peaks=[excess[place], excess[place] * sqrt(weights[place])]))
        else:
            objective = objective + group.reduced([group.upper * excess[place]])[0]
    violation, distance = map(largest, zip(*peaks, strict=True))
    gross = is_gross(violation, distance, scales, tol)
    marks = marks._replace(objective=objective, violation=violation, gross=gross)
    return _Outcome(point.x, marks, excess)
