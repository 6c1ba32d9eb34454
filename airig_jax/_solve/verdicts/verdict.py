"""From a certificate to a verdict or the next phase. docs/statuses.md has what each promises."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.result import Doubt, Status
from .. import constants
from ..arrays import Arrays, any_of, largest, norm, where
from ..flow import when
from ..merit.model import Model
from ..state import Phase, State, Step, is_in
from .cancelling import cancels
from .certificates import Certificate
from .rays import falls_for_ever
from .second_opinion import curves_down, doubt_about


class Review(NamedTuple):
    doubt: Any  # a Doubt
    cancelling: Arrays  # for each part that may be made plain, whether it must be; else None


class Verdict(NamedTuple):
    phase: Array  # the next one, or a Status
    accurate: Array  # x is within the tolerance, as far as this phase goes
    restart: Array  # ψ has changed, and is to be rounded anew
    plain: Arrays  # this and the rest as in `Course`
    doubt: Array
    error: Array
    idle: Array


def is_accurate(found: Certificate, lenient: Any, tol: Array) -> Array:
    """In small units the tolerance would let anything pass, so it is finer unless `lenient`."""
    fine = (found.duality_gap <= tol * found.size) & (found.fine_violation <= tol)
    fine |= lenient & (found.is_feasible(tol) | ~found.farkas.excludes(1))
    return found.finite & (found.error <= tol) & (found.imbalance <= jnp.sqrt(tol)) & fine


def reviewed(
    model: Model,
    state: State,
    found: Certificate,
    solved: Array,
    wanted: Array,
    probing: bool,
    tol: Array,
) -> Review:
    """Of the claim that x is `solved`, or else of a proof that there is no feasible point."""
    merit, plain = model.merit, state.course.plain

    def review() -> Review:
        doubt, cancelling = doubt_about(model, state, found, solved, tol), list(plain)
        if probing and not all(part.straight for part in merit.parts):
            doubt = where(solved & curves_down(model), np.int32(Doubt.CURVATURE), doubt)
        for i, part in enumerate(merit.terms):
            if part.split:
                steepness = state.scales.steepness[merit.places[i]]
                falsely = cancels(part, model.parts[i], steepness, state.scales.units, tol)
                if plain[i] is not None:
                    falsely = cancelling[i] = falsely & ~plain[i]
                doubt = where(falsely, np.int32(Doubt.CANCELLING), doubt)
        return Review(doubt, cancelling)

    none = Review(np.int32(Doubt.NONE), [each if each is None else np.False_ for each in plain])
    return when(wanted, review, none)


def judged(
    model: Model,
    state: State,
    found: Certificate,
    step: Step,
    probing: bool,
    live: Array,
    tol: Array,
) -> Verdict:
    """The functions' curvature is looked at apart from the step's if `probing`."""
    merit, course, path, precision = model.merit, state.course, state.path, model.merit.precision
    optimising, least = (
        is_in(course.phase, Phase.OPTIMISE),
        is_in(course.phase, Phase.LEAST_VIOLATION),
    )
    testing, feasible = ~optimising & ~least, found.is_feasible(tol)

    # A small gradient proves little on a gentle, long slope, which a Newton step would find.
    lenient = course.idle >= constants.LENIENT_AFTER
    size = where(lenient & optimising, 1 + abs(found.objective), found.size)
    flat = (step.gain <= tol * size) & (~step.damped | (found.imbalance <= 0))
    closed = found.duality_gap <= tol * size
    accurate = where(
        testing, feasible, flat & where(least, closed, is_accurate(found, lenient, tol))
    )
    # Nor does a small gap say which corners hold, and the derivatives depend on that.
    still = step.norm <= tol * merit.locality * (found.norm + found.room)
    still &= path.dropped > 1
    settled = (
        accurate & course.placed & (still | (course.settling >= constants.MOST_SETTLING_STEPS))
    )
    solved = optimising & settled

    error = largest([found.error, found.fine_violation, found.duality_gap / found.size])
    error = where(
        optimising, error, found.residual_norm / found.gross_force + found.duality_gap / found.size
    )
    improved = error < constants.ERROR_PROGRESS * course.error
    improved |= accurate & (course.settling < constants.MOST_SETTLING_STEPS)
    least_gain = jnp.maximum(constants.LEAST_GAIN * tol * size, found.noise)
    gained = step.length * step.gain > least_gain
    gained &= step.length * step.norm > precision.long_sum * found.norm
    idle = where(improved, 0, course.idle + where(gained, constants.SLOW_STEP, merit.number(1)))
    stalled = idle >= constants.PATIENCE

    proof = (
        ~feasible
        & found.farkas.proves_infeasibility(precision)
        & (testing | optimising & ~course.tested)
    )
    review = reviewed(
        model, state, found, ~proof & optimising, live & (solved | proof | stalled), probing, tol
    )
    doubt = where(solved | proof | (review.doubt == int(Doubt.CANCELLING)), review.doubt, 0)
    doubt = where((solved | stalled) & optimising & ~step.convex, np.int32(Doubt.CURVATURE), doubt)
    trusted, recast = (
        doubt == int(Doubt.NONE),
        any_of(c for c in review.cancelling if c is not None),
    )
    stalled &= ~recast
    suspicious = (
        ~course.tested & ~feasible & (stalled | found.farkas.excludes(constants.SUSPICIOUS))
    )
    unrecognised = any(part.term.rows.kinks.unrecognised for part in merit.terms)

    # The first row that fits decides. If none does, the phase goes on.
    rows: list[tuple[Any, Phase | Status]] = [
        (least & feasible, Phase.OPTIMISE),
        (least & (settled | stalled | ~found.finite), Status.INFEASIBLE),
        (~found.finite, Status.NON_FINITE),
        (solved & trusted, Status.SOLVED),
        (proof & trusted, Phase.LEAST_VIOLATION),
        (optimising & _has_run_away(model, state, found, step, live & optimising), Phase.RAY),
        (optimising & suspicious, Phase.FEASIBILITY),
        (is_in(course.phase, Phase.FEASIBILITY) & (feasible | stalled), Phase.OPTIMISE),
        (is_in(course.phase, Phase.RAY) & feasible & course.placed, Status.UNBOUNDED),
        (optimising & stalled & step.blocked, Status.NON_FINITE),
        (optimising & stalled & unrecognised & (course.error > precision.attainable), Phase.AIRIG),
        (stalled, Status.STALLED),
    ]
    phase = course.phase
    for fits, following in reversed(rows):
        phase = where(fits, np.int32(following), phase)
    pairs = zip(course.plain, review.cancelling, strict=True)
    plain = [old if old is None else old | new for old, new in pairs]
    restart, error = recast | (phase != course.phase), where(improved, error, course.error)
    return Verdict(phase, accurate, restart, plain, doubt, error, idle)


def _has_run_away(model: Model, state: State, found: Certificate, step: Step, wanted: Array) -> Any:
    """Whether x has gone far while the objective fell, and values much further on agree."""
    merit, scales, start, precision = (
        model.merit,
        state.scales,
        state.course.start,
        model.merit.precision,
    )
    if all(part.is_constraint for part in merit.parts):
        return np.False_
    size = scales.distance + norm(start / scales.units)

    slowed = state.course.idle >= constants.LENIENT_AFTER

    def along_the_way() -> Any:
        # Once x is far enough, where it has got to is a more exact direction than its last step.
        exact = found.norm * precision.parallel > constants.FAR_MARGIN * size
        direction = where(exact | slowed, state.x - start, step.direction)
        slowly = found.norm > precision.far_on_a_path * size
        stake = found.gross_force * found.norm
        return falls_for_ever(merit, state.x, scales.units, direction, size, stake, slowly)

    falling = step.length * step.gain > precision.half_digits * abs(found.objective)
    return when(
        wanted & (falling | slowed) & (found.norm > constants.FAR_ON_A_RAY * size),
        along_the_way,
        np.False_,
    )
