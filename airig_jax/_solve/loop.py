"""The method. docs/method.md has the mathematics."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem.result import Status, Work
from . import constants
from .arrays import Arrays, any_of, positive, reduced, where
from .flow import choose, when
from .merit.line import Line
from .merit.merit import Merit
from .merit.model import Model
from .merit.survey import surveyed
from .sharpening import budget, first_path, sharpened
from .state import Course, Phase, Settings, State, Step, Survey, is_in
from .systems.system import System
from .verdicts.certificates import Certificate, certificate
from .verdicts.logbook import noted
from .verdicts.verdict import Verdict, judged

DEBUG = False


def _show(*a):
    print("{:d} {:.7g} v{:.0e} g{:.0e} s{:.0e} i{:.0e}|W{:.0e} b{:.0e} {:d} F{:.0e} r{:.0e} x{:.0e}|a{:.2g} d{:.0e} G{:.0e} t{:.0f} D{:d} p{:d}|A{:d} I{:.0f} ?{:d} k{:.0e} L{:.0e}".format(*(v.item() for v in a)).replace("e-0","-").replace("e+0","+"))


def newton_step(system: System, state: State, settings: Settings, live: Array) -> State:
    """Under `vmap`, members that are not `live` ask for no costly branch."""
    tol = settings.tol

    # Round every corner, and measure how far x and its multipliers are from a solution.
    state, model, found = examined(system.merit, state, tol, live)

    # Solve K·d = −∇ψ, and search along d.
    step, line, passes = _searched(system, state, model, found, settings, live)

    # Decide whether this is an answer, or whether something else must be minimised.
    verdict = judged(model, state, found, step, not system.sees_curvature, live, tol)
    if DEBUG:
        jax.debug.callback(_show, state.course.phase, found.objective, found.violation, found.duality_gap / found.size, found.stationarity, found.imbalance, state.path.width, state.path.barrier, state.path.dropped, state.path.force, found.room, found.norm, step.length, step.norm, step.gain / budget(system.merit, state, found, tol), line.tries, step.damped + 0, passes, verdict.accurate + 0, verdict.idle, verdict.review.doubt, found.farkas.margin / found.farkas.force / found.farkas.size, state.scales.distance)

    # Move each multiplier to its predicted slope. If the step was centred, sharpen ψ.
    aimed = line.aimed_multipliers(where(state.path.dropped > 0, 0, tol * 0 + constants.KEPT_DISTANCE))
    path, lost = sharpened(model, state, found, step, aimed, system.least_width, tol)
    return _moved(system.merit, state, model, found, step, verdict, aimed, path, lost, passes, tol)


def examined(merit: Merit, state: State, tol: Array, live: Array, adjusted=lambda s: s) -> tuple[State, Model, Certificate]:
    """The state in current units, ψ at its point, and the certificate there."""
    leaves, survey = merit.leaves(state.x), state.course.survey
    scales = when(live & (survey > 0), lambda: surveyed(merit, state, leaves), state.scales)
    path = choose(is_in(survey, Survey.WARM, Survey.COLD), first_path(state, scales), state.path)
    state = adjusted(state._replace(scales=scales, path=path))
    model = Model(merit, state, leaves, merit.roundings(state, tol))
    return state, model, certificate(model, state, tol)


def _searched(
    system: System, state: State, model: Model, found: Certificate, settings: Settings, live: Array
) -> tuple[Step, Line, Array]:
    """The step, its line, and the passes over the data that its direction took."""
    merit, scales, path, units = system.merit, state.scales, state.path, state.scales.units
    # The damping keeps steps finite where ψ is linear, or falls for ever as a barrier does.
    extent = scales.distance + found.travelled
    pushing = where(path.dropped > 0, 0, constants.PUSH * path.barrier * path.force / extent)
    damping = path.damping * (found.residual_norm + pushing)
    damping = (damping + constants.FAINTD * merit.precision.faint * found.gross_force + merit.precision.eps * merit.precision.faint * scales.force) / extent

    factor, gradient = system.factor(model, damping / units**2, live), model.gradient()
    direction, passes = factor.solve(-gradient, settings.max_epochs - state.epochs)
    gain, square = reduced([-gradient * direction, (direction / units) ** 2])
    usable = jnp.isfinite(gain + square)
    direction, norm = where(usable, direction, 0), jnp.sqrt(square)
    damped = (damping * square > constants.DAMPED_SHARE * gain) & (gain > found.noise)

    # Near the minimum of ψ the multipliers belong to the whole step, and to no longer one.
    is_far = damped | (gain > constants.FARGAIN * budget(merit, state, found, settings.tol))
    line = Line(model, direction)
    longest = where(is_far, constants.LONGEST_STEP * extent / norm, 1)
    length, blocked = line.minimum(gain, longest, damped, live & usable & (norm > constants.SKIP * merit.precision.eps * found.norm))
    return Step(direction, length, norm, gain, damped, factor.convex, blocked), line, passes


def _moved(merit, state, model, found, step, verdict: Verdict, aimed: Arrays, path, lost, passes, tol) -> State:
    course, phase = state.course, verdict.phase
    plain = [a if a is None else a | b for a, b in zip(course.plain, verdict.review.cancelling, strict=True)]
    restart = (phase != course.phase) | any_of(each for each in verdict.review.cancelling if each is not None)
    work = Work(state.work.airig_epochs, state.work.polish_epochs + 2 + passes, state.work.newton_steps + (~restart).astype(np.int32))
    final = is_in(phase, Status.SOLVED, Status.UNBOUNDED, Phase.LEAST_VIOLATION) | is_in(course.phase, Phase.RAY, Phase.LEAST_VIOLATION)
    logbook = noted(state, model.multipliers, found, is_in(course.phase, Phase.OPTIMISE), final, tol)

    x = state.x + where(restart, 0, step.length) * step.direction
    x = where(restart & is_in(phase, Phase.RAY), course.start, x)
    x = where(is_in(phase, Phase.AIRIG), logbook.best.x, x)
    placed = np.True_
    if merit.domain.restricts:
        # A verdict is of the point to be returned, which lies exactly on the bounds that hold it.
        placed = ~restart & verdict.accurate & ((state.path.dropped > 0) | is_in(phase, Phase.RAY))
        held = None if merit.bounds is None or merit.domain.walled else (aimed[merit.bounds][..., 0] > 0) & (state.path.dropped > 0)
        x = where(placed, merit.domain.inside(x, held=held), x)

    moved_far = found.drift + step.length * step.norm > constants.SURVEY_SHARE * found.room
    steady = all(p.straight and not p.nested or (not p.sites and p.term.rows.quadratic) for p in merit.parts)
    again = moved_far & (path.off_centre == 0) & (not steady)
    survey = where(restart, np.int32(Survey.COLD), where(again, np.int32(Survey.AGAIN), 0))
    course = Course(
        phase=phase,
        survey=survey,
        start=course.start,
        follow=restart,
        placed=placed,
        plain=plain,
        tested=course.tested | is_in(phase, Phase.FEASIBILITY, Phase.RAY, Phase.LEAST_VIOLATION),
        error=where(restart | lost & (state.path.drop_gap > 1e-7), np.inf, verdict.error),
        idle=where(restart, 0, verdict.idle),
        settling=where(verdict.accurate & ~restart & (state.path.dropped > 0), course.settling + 1, 0),
        doubt=where(verdict.review.doubt > 0, verdict.review.doubt, course.doubt),
    )
    price = positive(found.farkas.price / found.farkas.multiplier_norm * merit.sharing)
    price = where(is_in(course.phase, Phase.LEAST_VIOLATION), path.price / state.scales.force, price)
    aimed, centres = choose(restart, jax.tree.map(jnp.zeros_like, (aimed, aimed)), (aimed, path.centres))
    path = path._replace(centres=centres, price=where(restart, price, path.price))
    return state._replace(x=x, multipliers=aimed, path=path, course=course, logbook=logbook, work=work)
