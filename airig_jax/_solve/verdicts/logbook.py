"""What `solve` remembers of the points that it passes: the best one, and the history."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.result import History
from .. import constants
from ..arrays import Arrays, largest, reduced, together, where
from ..flow import choose
from ..state import Best, Logbook, Marks, State
from .certificates import Certificate


def empty_history(dtype: np.dtype, library: Any = jnp) -> History:
    blank = library.full(constants.HISTORY_SLOTS, np.nan, dtype)
    return History(library.full(constants.HISTORY_SLOTS, -1, np.int32), blank, blank, blank)


def noted(
    state: State,
    multipliers: Arrays,
    found: Certificate,
    competes: Array,
    final: Array,
    tol: Array,
    wanted: Any = np.True_,
) -> Logbook:
    """The logbook with the state's point in it.

    One that is `final` bears a verdict, and is kept however it compares with others. Only a
    point that is `wanted` enters the history.
    """
    gross = is_gross(found.violation, found.distance, state.scales.distance, tol)
    marks = Marks(found.objective, found.violation, gross, found.stationarity, found.gap)
    point = Best(state.x, multipliers, found.violations, marks)
    weight = constants.EXACT_PENALTY_MARGIN * found.multiplier_sum
    return with_point(state, point, found.finite, found.phi, weight, competes, final, wanted)


def with_point(
    state: State,
    point: Best,
    finite: Array,
    phi: Array,
    weight: Array,
    competes: Any,
    final: Array,
    wanted: Any,
) -> Logbook:
    """`weight` is the price of a unit of violation that the point's multipliers suggest."""
    logbook, history, marks = state.logbook, state.logbook.history, point.marks
    old = logbook.best.marks
    weight = jnp.fmax(weight, constants.EXACT_PENALTY_DECAY * logbook.penalty_weight)
    earlier = (history.objective < marks.objective) & (history.violation < marks.violation)
    earlier &= history.epoch >= 0  # in a debugging mode, an empty slot is not NaN
    (beaten,) = reduced(peaks=[earlier.astype(weight.dtype)])
    kept = final | (competes & _is_better(marks, old, weight) & (beaten == 0)) | beats(marks, old)
    kept = (kept & finite) | (old.gap == np.inf)
    kept, weight = together((kept, weight))
    logbook = logbook._replace(
        best=choose(kept, point, logbook.best),
        penalty_weight=where(competes, weight, logbook.penalty_weight),
    )
    entry = History(state.epochs, marks.objective, marks.violation, phi)
    # XLA would copy the history, unless writing to it depends on having read it.
    return with_entry(logbook, entry, wanted & (beaten >= 0))


def is_gross(violation: Array, distance: Array, typical: Array, tol: Array) -> Array:
    """`distance` is the violation in scaled units."""
    return (violation > tol) & (distance > constants.GROSS_VIOLATION * typical)


def beats(new: Marks, old: Marks) -> Array:
    """In both the objective and the violation."""
    return (new.objective < old.objective) & (new.violation < old.violation)


def error_of(marks: Marks) -> Array:
    return largest([marks.violation, marks.stationarity, marks.gap])


def _is_better(new: Marks, old: Marks, weight: Array) -> Array:
    """`weight` is the price of a unit of violation."""
    cheaper = new.objective + weight * new.violation <= old.objective + weight * old.violation
    errors = error_of(new), error_of(old)
    better = where(jnp.minimum(*errors) < constants.NEARLY_SOLVED, jnp.less(*errors), cheaper)
    return where(new.gross == old.gross, better, old.gross)


def with_entry(logbook: Logbook, entry: History, wanted: Any = np.True_) -> Logbook:
    """Append to the history or, if its last entry is too recent, replace that."""
    epoch, slots = entry.epoch, constants.HISTORY_SLOTS
    new = (epoch >= logbook.next_entry) & (logbook.entries < slots)
    entries = logbook.entries + new.astype(np.int32)
    spaced = (epoch.astype(entry.phi.dtype) * constants.HISTORY_SPACING).astype(np.int32)
    later = where(entries < slots // 2, epoch, spaced) + 1
    slot = where(wanted, entries - 1, slots)
    history = jax.tree.map(lambda a, b: a.at[slot].set(b, mode="drop"), logbook.history, entry)
    return logbook._replace(
        history=history, entries=entries, next_entry=where(new, later, logbook.next_entry)
    )
