"""From a certificate to a verdict or the next phase. docs/statuses.md has what each promises."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.result import Doubt, Status
from .. import constants
from ..arrays import Arrays, any_of, largest, together, where
from ..flow import waits, when
from ..merit.merit import Merit
from ..merit.model import Model
from ..state import Phase, State, Step, is_in
from .cancelling import cancels, falls_with_an_order
from .certificates import Certificate
from .rays import falls_for_ever
from .second_opinion import curves_down, doubt_about


class Review(NamedTuple):
    doubt: Any  # a Doubt
    cancelling: Arrays  # for each part that may be made plain, whether it must be; else None


class Progress(NamedTuple):
    """What the certificate and the step say, before any second opinion."""

    accurate: Array  # x is within the tolerance, as far as this phase goes
    settled: Array  # and it is clear which corners hold
    feasible: Array
    proof: Array  # of infeasibility
    suspicious: Array  # there may be no feasible point
    far: Array  # x has gone far while the objective fell
    error: Array  # this and the next as in `Course`
    idle: Array


class Verdict(NamedTuple):
    phase: Array  # the next one, or a Status
    restart: Array  # ψ has changed, and is to be rounded anew
    plain: Arrays  # this and the next as in `Course`
    doubt: Array
    progress: Progress
    moves: Array  # it is live, and not waiting for its batch; if not, nothing here counts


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
            if part.split and part.split.kinks:
                steepness = state.scales.steepness[merit.places[i]]
                falsely = cancels(part, model.parts[i], steepness, state.scales.units, tol)
                if plain[i] is not None:
                    falsely = cancelling[i] = falsely & ~plain[i]
                doubt = where(falsely, np.int32(Doubt.CANCELLING), doubt)
        for i, part in enumerate(merit.terms):
            if any(site.kind.must_rise for site in part.sites):
                steepness = state.scales.steepness[merit.places[i]]
                falls = falls_with_an_order(part, model.parts[i], steepness, found.gross_force, tol)
                cancelling[i] = None if plain[i] is None else cancelling[i] & ~falls
                doubt = where(falls, np.int32(Doubt.ORDER), doubt)
        return Review(doubt, cancelling)

    return when(wanted, review, _no_doubt(state))


def _no_doubt(state: State) -> Review:
    return Review(np.int32(Doubt.NONE), [a if a is None else np.False_ for a in state.course.plain])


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
    merit, course = model.merit, state.course
    now = together(_progress(merit, state, found, step, tol))
    optimising, least = (is_in(course.phase, p) for p in (Phase.OPTIMISE, Phase.LEAST_VIOLATION))
    solved, stalled = optimising & now.settled, now.idle >= constants.PATIENCE

    moves = live & ~waits(solved, live)
    wanted, far = moves & (solved | now.proof | stalled), live & optimising & now.far

    def checked() -> tuple[Review, Any]:
        review = reviewed(model, state, found, ~now.proof & optimising, wanted, probing, tol)
        return review, _has_run_away(merit, state, found, step, far)

    # An accelerator waits for the host at every branch, so most steps meet just this one.
    review, run_away = when(wanted | far, checked, (_no_doubt(state), np.False_))
    of_kinks = (review.doubt == int(Doubt.CANCELLING)) | (review.doubt == int(Doubt.ORDER))
    doubt = where(solved | now.proof | of_kinks, review.doubt, 0)
    concave = (solved | stalled) & optimising & ~step.convex & (doubt != int(Doubt.ORDER))
    doubt = where(concave, np.int32(Doubt.CURVATURE), doubt)
    trusted = doubt == int(Doubt.NONE)
    recast = any_of(each for each in review.cancelling if each is not None)
    stalled &= ~recast
    unrecognised = any(part.term.rows.kinks.unrecognised for part in merit.terms)
    unrecognised &= course.error > merit.precision.attainable

    # The first row that fits decides. If none does, the phase goes on.
    rows: list[tuple[Any, Phase | Status]] = [
        (least & now.feasible, Phase.OPTIMISE),
        (least & (now.settled | stalled | ~found.finite), Status.INFEASIBLE),
        (~found.finite, Status.NON_FINITE),
        (solved & trusted, Status.SOLVED),
        (now.proof & trusted, Phase.LEAST_VIOLATION),
        (optimising & run_away, Phase.RAY),
        (
            optimising & ~course.tested & ~now.feasible & (stalled | now.suspicious),
            Phase.FEASIBILITY,
        ),
        (is_in(course.phase, Phase.FEASIBILITY) & (now.feasible | stalled), Phase.OPTIMISE),
        (is_in(course.phase, Phase.RAY) & now.feasible & course.placed, Status.UNBOUNDED),
        (optimising & stalled & step.blocked, Status.NON_FINITE),
        (optimising & stalled & unrecognised, Phase.AIRIG),
        (stalled, Status.STALLED),
    ]
    phase = course.phase
    for fits, following in reversed(rows):
        phase = where(fits, np.int32(following), phase)
    pairs = zip(course.plain, review.cancelling, strict=True)
    plain = [old if old is None else old | new for old, new in pairs]
    phase, restart, doubt = together((phase, recast | (phase != course.phase), doubt))
    return Verdict(phase, restart, plain, doubt, now, moves)


def _progress(merit: Merit, state: State, found: Certificate, step: Step, tol: Array) -> Progress:
    course, precision, feasible = state.course, merit.precision, found.is_feasible(tol)
    optimising, least = (is_in(course.phase, p) for p in (Phase.OPTIMISE, Phase.LEAST_VIOLATION))
    testing = ~optimising & ~least

    # A small gradient proves little on a gentle, long slope, which a Newton step would find.
    lenient = course.idle >= constants.LENIENT_AFTER
    size = where(lenient & optimising, 1 + abs(found.objective), found.size)
    flat = (step.gain <= tol * size) & (~step.damped | (found.imbalance <= 0))
    closed = where(least, found.duality_gap <= tol * size, is_accurate(found, lenient, tol))
    accurate = where(testing, feasible, flat & closed)
    # Nor does a small gap say which corners hold, and the derivatives depend on that.
    still = step.norm <= tol * merit.locality * (found.norm + found.room)
    patient = course.settling < constants.MOST_SETTLING_STEPS
    settled = accurate & course.placed & (still & (state.path.dropped > 1) | ~patient)

    gap, gain = found.duality_gap / found.size, step.length * step.gain
    error = largest([found.error, found.fine_violation, gap])
    error = where(optimising, error, found.residual_norm / found.gross_force + gap)
    improved = (error < constants.ERROR_PROGRESS * course.error) | accurate & patient
    gained = gain > jnp.maximum(constants.LEAST_GAIN * tol * size, found.noise)
    idle = where(improved, 0, course.idle + where(gained, constants.SLOW_STEP, merit.number(1)))

    proof = ~feasible & (testing | optimising & ~course.tested)
    growing = step.length * step.norm > constants.RAY_GROWTH * found.norm
    far = lenient | growing & (gain > precision.half_digits * abs(found.objective))
    return Progress(
        accurate=accurate,
        settled=settled,
        feasible=feasible,
        proof=proof & found.farkas.proves_infeasibility(precision),
        suspicious=found.farkas.excludes(constants.SUSPICIOUS),
        far=far & (found.norm > constants.FAR_ON_A_RAY * found.first_size),
        error=where(improved, error, course.error),
        idle=idle,
    )


def _has_run_away(merit: Merit, state: State, found: Certificate, step: Step, far: Array) -> Any:
    """Whether x is `far`, and values much further on agree that the objective falls."""
    if not merit.is_whole or all(part.is_constraint for part in merit.parts):
        return np.False_

    def along_the_way() -> Any:
        # Once x is far enough, where it has got to is a more exact direction than its last step.
        size, precision = found.first_size, merit.precision
        exact = found.norm * precision.parallel > constants.FAR_MARGIN * size
        exact |= state.course.idle >= constants.LENIENT_AFTER
        direction = where(exact, state.x - state.course.start, step.direction)
        slowly = found.norm > precision.far_on_a_path * size
        stake = found.gross_force * found.norm
        return falls_for_ever(merit, state.x, state.scales, direction, size, stake, slowly)

    return when(far, along_the_way, np.False_)
