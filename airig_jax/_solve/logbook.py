"""What `solve` remembers of the points that it passes: the best one, and the history."""

import numpy as np

from .._problem.result import History, Status
from .arrays import Array, fmax, full, minimum, where, with_value
from .certificates import Measurement
from .constants import (
    EXACT_PENALTY_DECAY,
    EXACT_PENALTY_MARGIN,
    GROSS_VIOLATION,
    HISTORY_SLOTS,
    HISTORY_SPACING,
    NEARLY_SOLVED,
)
from .flow import choose
from .phases import WITHOUT_OBJECTIVE, Phase, is_in
from .state import Best, Logbook, Marks, Scales, State


def empty_history(dtype: np.dtype) -> History:
    blank = full((HISTORY_SLOTS,), np.nan, dtype)
    return History(full((HISTORY_SLOTS,), -1, np.int32), blank, blank, blank)


def noted(state: State, found: Measurement, following: Array, tol: Array) -> Logbook:
    """The logbook with the state's point in it, as the phase `following` begins."""
    phase, logbook = state.course.phase, state.logbook
    gross = is_gross(found.violation, found.distance, state.scales, tol)
    marks = Marks(
        found.objective, found.violation, gross, found.error, found.stationarity, found.gap
    )
    first = choose(logbook.first.objective == np.inf, lambda: marks, logbook.first)
    # A point that bears a verdict is returned, however it compares with others.
    verdict = is_in(following, Status.SOLVED, Status.INFEASIBLE, Phase.LEAST_VIOLATION)
    verdict = (verdict | is_in(phase, Phase.RUNAWAY, Phase.LEAST_VIOLATION)) & found.finite
    optimising = ~is_in(phase, *WITHOUT_OBJECTIVE)

    weight = fmax(
        EXACT_PENALTY_MARGIN * found.multiplier_sum, EXACT_PENALTY_DECAY * logbook.penalty_weight
    )
    old, history = logbook.best.marks, logbook.history
    beaten = (history.objective < marks.objective) & (history.violation < marks.violation)
    better = optimising & _is_better(marks, old, weight) & ~beaten.any()
    kept = verdict | better | beats(marks, old)
    logbook = logbook._replace(
        best=choose(kept, lambda: Best(state.point.x, found.multipliers, marks), logbook.best),
        first=first,
        penalty_weight=where(optimising, weight, logbook.penalty_weight),
    )
    return with_entry(logbook, state.epochs, found)


def is_gross(violation: Array, distance: Array, scales: Scales, tol: Array) -> Array:
    """`distance` is the violation in scaled units."""
    return (violation > tol) & (distance > GROSS_VIOLATION * scales.distance)


def beats(new: Marks, old: Marks) -> Array:
    """In both the objective and the violation."""
    return (new.objective < old.objective) & (new.violation < old.violation)


def _is_better(new: Marks, old: Marks, weight: Array) -> Array:
    """`weight` is the price of a unit of violation."""
    cheaper = new.objective + weight * new.violation <= old.objective + weight * old.violation
    cheaper |= old.objective == np.inf
    better = where(minimum(new.error, old.error) < NEARLY_SOLVED, new.error < old.error, cheaper)
    return where(new.gross == old.gross, better, old.gross)


def with_entry(logbook: Logbook, epoch: Array, found: Measurement) -> Logbook:
    """Append to the history or, if its last entry is too recent, replace that."""
    new = (epoch >= logbook.next_entry) & (logbook.entries < HISTORY_SLOTS)
    entries = logbook.entries + new.astype(np.int32)
    spaced = (epoch.astype(found.phi.dtype) * HISTORY_SPACING).astype(np.int32)
    later = where(entries < HISTORY_SLOTS // 2, epoch, spaced) + 1
    entry = History(epoch, found.objective, found.violation, found.phi)
    pairs = zip(vars(logbook.history).values(), vars(entry).values(), strict=True)
    history = History(*(with_value(column, entries - 1, value) for column, value in pairs))
    return logbook._replace(
        history=history, entries=entries, next_entry=where(new, later, logbook.next_entry)
    )
