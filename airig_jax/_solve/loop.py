"""The method. docs/method.md has the mathematics."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem.result import Status, Work
from . import constants
from .arrays import Arrays, positive, reduced, together, where
from .flow import choose, for_members, when
from .merit.line import Line
from .merit.merit import Merit
from .merit.model import Model
from .merit.survey import surveyed
from .sharpening import first_path, sharpened
from .state import Course, Path, Phase, Scales, Settings, State, Step, Survey, is_in
from .systems.system import System
from .verdicts.certificates import Certificate, certificate
from .verdicts.logbook import noted
from .verdicts.verdict import Verdict, judged


def newton_step(system: System, state: State, settings: Settings, live: Array) -> State:
    """Under `vmap`, members that are not `live` stay as they are, and ask for no costly branch."""
    merit, tol = system.merit, settings.tol

    # Round every corner, and measure how far x and its multipliers are from a solution.
    model = Model(merit, state, merit.leaves(state.x), merit.roundings(state, tol))
    found = certificate(model, state, tol)

    # Solve K·d = −∇ψ, search along d, and move each multiplier to the slope that d predicts.
    step, aimed = searched(system, state, model, found, settings.max_epochs - state.epochs, live)

    # If the step was centred, sharpen ψ.
    path = sharpened(merit, state, found, step, aimed, system.least_width, tol)

    # Decide whether this is an answer, or whether something else must be minimised.
    verdict = judged(model, state, found, step, not system.sees_curvature, live, tol)

    moved = _moved(state, model, found, step, aimed, path, verdict, tol)
    # The history has a mask of its own, which spares a batch from copying it.
    given = state._replace(logbook=state.logbook._replace(history=moved.logbook.history))
    return for_members(verdict.moves, moved, given)


def in_current_units(merit: Merit, state: State, due: Array) -> State:
    """Units for x and the corners are `due` at the start, and after x has moved far."""

    def measured() -> tuple[Scales, Path]:
        found = with_units(merit, state, merit.leaves(state.x))
        return found.scales, found.path

    scales, path = when(due, measured, (state.scales, state.path))
    course = state.course._replace(survey=where(due, np.int32(Survey.NONE), state.course.survey))
    return state._replace(scales=scales, path=path, course=course)


def with_units(merit: Merit, state: State, leaves: list[Arrays]) -> State:
    scales, anew = (
        surveyed(merit, state, leaves),
        is_in(state.course.survey, Survey.WARM, Survey.COLD),
    )
    return state._replace(scales=scales, path=choose(anew, first_path(state, scales), state.path))


def searched(
    system: System, state: State, model: Model, found: Certificate, budget: Any, live: Array
) -> tuple[Step, Arrays]:
    """The step, and the multipliers that it aims at. `budget` is of passes over the data."""
    merit, scales, path, units = system.merit, state.scales, state.path, state.scales.units
    precision, extent = merit.precision, scales.distance + found.travelled

    # The damping keeps steps finite where ψ is linear, or falls for ever as a barrier does.
    pushing = where(path.dropped > 0, 0, path.barrier * path.force / extent)
    faint = precision.faint * (found.gross_force + precision.eps * scales.force)
    damping = (path.damping * (found.residual_norm + pushing) + faint) / extent

    factor, gradient = system.factor(model, damping / units**2, live), model.gradient()
    direction, passes = factor.solve(-gradient, budget)
    gain, square = reduced([-gradient * direction, (direction / units) ** 2])
    usable = jnp.isfinite(gain + square)
    direction, norm = where(usable, direction, 0), jnp.sqrt(square)
    damped = damping * square > constants.DAMPED_SHARE * gain

    longest = where(norm > 0, constants.LONGEST_STEP * extent / norm, 1)
    wanted = live & usable & (norm > precision.eps * found.norm)
    longest, damped, wanted = together((longest, damped, wanted))
    line = Line(model, direction)
    stop = line.minimum(gain, longest, damped, wanted)
    aimed = line.aimed_multipliers(
        where(path.dropped > 0, 0, merit.number(constants.KEPT_DISTANCE))
    )
    return Step(direction, *stop, norm, gain, damped, factor.convex, passes), aimed


def _moved(
    state: State,
    model: Model,
    found: Certificate,
    step: Step,
    aimed: Arrays,
    path: Path,
    verdict: Verdict,
    tol: Array,
) -> State:
    """The state after the step; or, if the verdict asks for it, ready to start again."""
    merit, course, phase, restart = model.merit, state.course, verdict.phase, verdict.restart
    final = is_in(phase, Status.SOLVED, Status.UNBOUNDED, Phase.LEAST_VIOLATION)
    final |= is_in(course.phase, Phase.RAY, Phase.LEAST_VIOLATION)
    optimising = is_in(course.phase, Phase.OPTIMISE)
    logbook = noted(state, model.multipliers, found, optimising, final, tol, verdict.moves)

    x = state.x + where(restart & (phase < 0), 0, step.length) * step.direction
    x = where(restart & is_in(phase, Phase.RAY), course.start, x)
    x = where(is_in(phase, Phase.AIRIG), logbook.best.x, x)
    placed: Any = np.True_
    if merit.domain.restricts:
        # A verdict is of the point to be returned, which lies exactly on the bounds that hold it.
        placed, held = verdict.progress.accurate & (~restart | (phase >= 0)), None
        if merit.bounds is not None and not merit.domain.walled:
            held = (aimed[merit.bounds][..., 0] > 0) & (state.path.dropped > 0)
        x = where(placed, merit.domain.inside(x, held=held), x)

    moved_far = found.drift + step.length * step.norm > constants.SURVEY_SHARE * found.room
    again = moved_far & (path.off_centre == 0) & (not merit.has_steady_scales)
    effort = np.int32(1) + step.passes // constants.SETTLING_PASSES
    course = Course(
        phase=phase,
        survey=where(restart, np.int32(Survey.COLD), where(again, np.int32(Survey.AGAIN), 0)),
        start=course.start,
        # Multipliers on the edge of their sets are no start for a barrier that comes back.
        follow=restart | (path.dropped < state.path.dropped),
        placed=placed,
        plain=verdict.plain,
        tested=course.tested | is_in(phase, Phase.FEASIBILITY, Phase.RAY, Phase.LEAST_VIOLATION),
        error=where(restart, np.finfo(merit.dtype).max, verdict.progress.error),
        idle=where(restart, 0, verdict.progress.idle),
        settling=where(restart, 0, course.settling + where(verdict.progress.accurate, effort, 0)),
        doubt=where(verdict.doubt > 0, verdict.doubt, course.doubt),
    )

    # The least violation is sought at the price that the proof of infeasibility suggests.
    price = positive(found.farkas.price / found.farkas.multiplier_norm * merit.sharing)
    was_least = is_in(state.course.phase, Phase.LEAST_VIOLATION)
    price = where(was_least, path.price / state.scales.force, price)
    path = path._replace(price=where(restart, price, path.price))

    steps = state.work.newton_steps + (~restart).astype(np.int32)
    epochs = state.work.polish_epochs + constants.PASSES_PER_STEP + step.passes
    work = Work(state.work.airig_epochs, epochs, steps)
    return state._replace(
        x=x, multipliers=aimed, path=path, course=course, logbook=logbook, work=work
    )
