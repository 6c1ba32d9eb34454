"""One round: fold the many records at x, and take the method's steps on the small problem."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.result import Status
from ..._problem.trees import replace
from .. import constants
from ..arrays import any_of, largest, norm, reduced, where
from ..flow import choose, for_members, while_loop
from ..loop import newton_step
from ..merit.merit import Merit
from ..start import cold_core, first_state
from ..state import Best, Fold, Logbook, Phase, Settings, State, Survey, is_in
from ..systems.dense import Dense
from ..verdicts.logbook import is_gross, with_point
from .folding import Folding
from .moves import moved


class _Steps(NamedTuple):
    state: State
    first: Best  # the point at which they began
    phi: Array  # there
    taken: Any
    claimed: Any


def working_round(merit: Merit, state: State, settings: Settings, live: Array) -> State:
    """If the rounds have failed, the result is a cold start for steps on the whole problem."""
    fold, tol = cast(Fold, state.fold), settings.tol
    folding = Folding(merit, state, fold)
    steps = _stepped(folding, settings, fold.doubt, live)
    logbook, solved, finite = _measured(merit, folding, state, steps, tol, live)

    # The objective may pay for feasibility, and for some of the rounding.
    marks, going = steps.first.marks, is_in(steps.state.course.phase, Phase.OPTIMISE) & finite
    slack = (tol + constants.GAP_SHARE * marks.gap) * (1 + abs(marks.objective))
    ceiling = marks.objective + slack + steps.state.logbook.penalty_weight * marks.violation
    after, doubt, memories = moved(folding, state, steps.state, ceiling, live & going)

    # Every verdict but SOLVED is left to the whole problem, and so is what may be a ray.
    far = _is_far(after, state.course.start, constants.FAR_ON_A_RAY**2)
    in_use = solved | going & ~far & (fold.rounds < constants.MOST_ROUNDS)
    anew = first_state(merit, cold_core(merit, state.course.start), np.int32(Phase.OPTIMISE))
    epochs = state.work.polish_epochs + constants.PASSES_PER_STEP
    after = choose(in_use, after._replace(fold=None), anew._replace(fold=None))._replace(
        fold=Fold(in_use, fold.rounds + 1, doubt, memories),
        logbook=logbook,
        work=replace(steps.state.work, polish_epochs=epochs),
    )
    return for_members(live, after, state)


def _is_far(state: State, origin: Array, sizes: float) -> Array:
    units = state.scales.units
    squares = reduced([((state.x - origin) / units) ** 2, (origin / units) ** 2])
    return jnp.sqrt(squares[0]) > sizes * (state.scales.distance + jnp.sqrt(squares[1]))


def _stepped(folding: Folding, settings: Settings, doubt: Array, live: Array) -> _Steps:
    """Until ψ is as sharp as the last round's doubt warrants; with none, to a solution."""
    system, start = Dense(folding.small), folding.start
    sharpening = jnp.minimum(constants.DOUBT_MARGIN * doubt, constants.LEAST_SHARPENING)
    least_barrier = where(doubt > constants.LEAST_DOUBT, sharpening * start.path.barrier, 0)
    has_rows = any(own.whole.part.is_constraint for own in folding.sets.values())
    fewest = constants.LEAST_ROW_STEPS if has_rows else 1

    def going(now: _Steps) -> Array:
        course, far = now.state.course, _is_far(now.state, start.x, constants.FAR_ON_A_RAY)
        wide = (now.state.path.barrier > least_barrier) | (now.taken < fewest)
        restarted = (now.taken > 0) & is_in(course.survey, Survey.COLD)
        ended = ~is_in(course.phase, Phase.OPTIMISE) | now.claimed | restarted | far
        return live & wide & ~ended & (now.taken < constants.MOST_ROUND_STEPS)

    def step(now: _Steps) -> _Steps:
        first, new = now.taken == 0, newton_step(system, now.state, settings, going(now))
        point = choose(first, (new.logbook.best, new.logbook.history.phi[0]), (now.first, now.phi))
        # A step that finds a solution is taken again, after a fold at its own point.
        claimed = is_in(new.course.phase, Status.SOLVED) & ~first
        new = choose(claimed, now.state._replace(logbook=new.logbook), new)
        return _Steps(new, *point, now.taken + 1, claimed)

    steps = _Steps(start, start.logbook.best, folding.small.number(0), np.int32(0), np.False_)
    return while_loop(going, step, steps, jax.tree.leaves(settings))


def _measured(
    merit: Merit, folding: Folding, state: State, steps: _Steps, tol: Array, live: Array
) -> tuple[Logbook, Array, Array]:
    """The logbook with x in it, whether x is a solution, and whether all is finite there.

    The first step has measured the whole problem, apart from the rows that were left out.
    """
    first, phi, scales = steps.first, steps.phi, steps.state.scales
    violations, peaks, distances = list(first.violations), [first.marks.violation], []
    for own in (own for own in folding.sets.values() if own.whole.part.is_constraint):
        whole, excess = own.whole, jnp.maximum(own.whole.rows, 0)
        violations[whole.sites.stop - 1], left = (
            excess[..., 0],
            where(own.left_out[..., None], excess, 0),
        )
        found = reduced([left**2 / 2], [left, left / whole.steepness[-1]], whole.part.term.sharded)
        phi += found[0]
        peaks.append(found[1])
        distances.append(found[2])
    violation, distance = largest(peaks), largest(distances, merit.number(0))
    gross = first.marks.gross | is_gross(violation, distance, scales.distance, tol)
    marks = first.marks._replace(violation=violation, gross=gross)
    size = norm(state.x / scales.units) + merit.precision.half_digits * scales.distance
    solved = (
        is_in(steps.state.course.phase, Status.SOLVED)
        & (violation <= tol)
        & (distance <= tol * size)
    )
    solved &= ~any_of(own.whole.hides_a_tie(own.left_out) for own in folding.sets.values())
    point = Best(state.x, folding.spread(first.multipliers), violations, marks)
    finite = jnp.isfinite(marks.objective + violation + marks.stationarity)
    weight = steps.state.logbook.penalty_weight
    return with_point(state, point, finite, phi, weight, True, solved, live), solved, finite
