"""One round: fold the many records at x, and take the method's steps on the small problem."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.result import Status
from ..._problem.trees import replace
from .. import constants
from ..arrays import any_of, largest, norm, reduced, total, where
from ..flow import choose, for_members, while_loop
from ..loop import newton_step
from ..merit.merit import Merit
from ..start import cold_core, first_state
from ..state import Best, Fold, Phase, Settings, State, Survey, is_in
from ..systems.dense import Dense
from ..verdicts.logbook import is_gross, with_point
from .folding import Folding
from .moves import moved, sizes_from


class _Unseen(NamedTuple):
    """What the small problem cannot tell of x. The first three are as in `Certificate`."""

    violation: Array
    distance: Array
    phi: Array
    harmless: Array  # if x solves the small problem, it solves the whole


class _Steps(NamedTuple):
    state: State
    first: Best  # the point at which they began
    phi: Array  # there
    widest: Array  # barrier
    taken: Any
    claimed: Any  # the next one finds the small problem solved


def working_round(merit: Merit, state: State, settings: Settings, live: Array) -> State:
    """If the rounds have failed, the result is a cold start for steps on the whole problem."""
    fold, tol = cast(Fold, state.fold), settings.tol
    folding = Folding(merit, state, fold)
    unseen = _unseen(folding, tol)
    steps = _stepped(folding, settings, fold.contraction, unseen.harmless, live)

    # The first step has measured the whole problem at x, apart from what was unseen.
    small, point = steps.state, _whole_point(folding, steps.first, unseen, tol)
    marks, weight, phi = point.marks, small.logbook.penalty_weight, steps.phi + unseen.phi
    finite = jnp.isfinite(marks.objective + marks.violation + marks.stationarity)
    solved, going = (is_in(small.course.phase, p) & finite for p in (Status.SOLVED, Phase.OPTIMISE))
    logbook = with_point(state, point, finite, phi, weight, True, solved, live)

    # The objective may pay for feasibility, and for some of the rounding.
    slack = (tol + constants.GAP_SHARE * marks.gap) * (1 + abs(marks.objective))
    ceiling = marks.objective + slack + weight * marks.violation
    ceiling = where(is_in(state.course.survey, Survey.COLD), np.inf, ceiling)
    after, contraction, memories = moved(folding, small, ceiling, live & going)

    # Every verdict but SOLVED is left to the whole problem, and so is what may be a ray.
    far = sizes_from(state.course.start, after) > constants.FAR_ON_A_RAY**2
    in_use = solved | going & ~far & (fold.rounds < constants.MOST_ROUNDS)
    anew = first_state(merit, cold_core(merit, state.course.start), np.int32(Phase.OPTIMISE))
    epochs = state.work.polish_epochs + constants.PASSES_PER_STEP
    after = choose(in_use, after._replace(fold=None), anew._replace(fold=None))._replace(
        fold=Fold(in_use, fold.rounds + 1, contraction, memories),
        logbook=logbook,
        work=replace(small.work, polish_epochs=epochs),
    )
    return for_members(live, after, state)


def _stepped(
    folding: Folding, settings: Settings, contraction: Array, harmless: Array, live: Array
) -> _Steps:
    """Until ψ is as sharp as the last round's contraction warrants, or to a solution."""
    system, start = Dense(folding.small), folding.start
    sharpening = jnp.minimum(constants.CONTRACTION_MARGIN * contraction, constants.LEAST_SHARPENING)
    sharpening = where(contraction > constants.LEAST_CONTRACTION, sharpening, 0)
    has_rows = any(own.whole.part.is_constraint for own in folding.sets.values())
    fewest = constants.LEAST_ROW_STEPS if has_rows else 1

    def going(now: _Steps) -> Array:
        course, far = now.state.course, sizes_from(start.x, now.state) > constants.FAR_ON_A_RAY
        wide = (now.state.path.barrier > sharpening * now.widest) | (now.taken < fewest)
        restarted = (now.taken > 0) & is_in(course.survey, Survey.COLD)
        ended = ~is_in(course.phase, Phase.OPTIMISE) | now.claimed | restarted | far
        return live & wide & ~ended & (now.taken < constants.MOST_ROUND_STEPS)

    def step(now: _Steps) -> _Steps:
        first, new = now.taken == 0, newton_step(system, now.state, settings, going(now))
        point = choose(first, (new.logbook.best, new.logbook.history.phi[0]), (now.first, now.phi))
        # A step that finds a solution is taken again, after a fold at its own point.
        claimed = is_in(new.course.phase, Status.SOLVED) & ~(first & harmless)
        new = choose(claimed, now.state._replace(logbook=new.logbook), new)
        widest = jnp.maximum(now.widest, new.path.barrier)
        return _Steps(new, *point, widest, now.taken + 1, claimed)

    phi, none = folding.small.number(0), np.int32(0)
    steps = _Steps(start, start.logbook.best, phi, start.path.barrier, none, np.False_)
    return while_loop(going, step, steps, jax.tree.leaves(settings))


def _unseen(folding: Folding, tol: Array) -> _Unseen:
    start, zero = folding.start, folding.small.number(0)
    found = [(zero, zero, zero)]
    for own in folding.sets.values():
        if (whole := own.whole).part.is_constraint:
            excess = where(own.left_out[..., None], jnp.maximum(whole.rows, 0), 0)
            peaks = [excess, excess / whole.steepness[-1]]
            found.append(reduced([excess**2 / 2], peaks, whole.part.term.sharded))
    squares, violations, distances = zip(*found, strict=True)
    violation, distance = largest(violations), largest(distances)
    size = norm(start.x / start.scales.units)
    size += folding.small.precision.half_digits * start.scales.distance
    ties = any_of(own.whole.hides_a_tie(own.left_out) for own in folding.sets.values())
    harmless = (violation <= tol) & (distance <= tol * size) & ~ties
    return _Unseen(violation, distance, total(squares), harmless)


def _whole_point(folding: Folding, small: Best, unseen: _Unseen, tol: Array) -> Best:
    violations, marks = list(small.violations), small.marks
    for own in folding.sets.values():
        if own.whole.part.is_constraint:
            violations[own.whole.sites.stop - 1] = jnp.maximum(own.whole.rows, 0)[..., 0]
    violation = jnp.maximum(marks.violation, unseen.violation)
    gross = is_gross(violation, unseen.distance, folding.start.scales.distance, tol)
    marks = marks._replace(violation=violation, gross=marks.gross | gross)
    return Best(folding.start.x, folding.spread(small.multipliers), violations, marks)
