"""What a measurement means, and how the next phase begins."""

from typing import NamedTuple

import numpy as np

from .._problem.result import Doubt
from . import constants, multipliers, verdicts
from .arrays import Array, any_of, minimum, norm, reduced, sqrt, where, zeros_like
from .certificates import Measurement
from .flow import choose, when
from .lagrangian import Lagrangian
from .merit import Merit
from .newton import fresh_inner
from .phases import INCREMENTAL, NEWTON, TESTS, Events, Phase, code, is_in, is_running
from .scaled_airig import fresh_stride
from .state import Course, Move, Outer, Settings, State, Subproblem
from .verdicts import Review


class Judgement(NamedTuple):
    events: Events
    over: Array  # the subproblem
    subproblem: Subproblem  # the next one if so
    outer: Outer
    review: Review
    unverified: Array  # x would bear the verdict `UNBOUNDED`, but its rows are only advanced ones


def judged(
    merit: Merit, state: State, found: Measurement, settings: Settings, live: Array
) -> Judgement:
    lagrangian = merit.lagrangian
    phase, inner, scales, tol = state.course.phase, state.inner, state.scales, settings.tol
    by_newton = is_in(phase, *NEWTON)
    accurate = (found.error <= tol) & (found.imbalance <= sqrt(tol))
    promising, blurred = _promise(state, found, accurate, settings)
    guesses = choose(blurred, lambda: state.proposal.guesses, found.multipliers)

    aimed = found._replace(multipliers=guesses)
    given = phase, state.subproblem, scales.rho, inner, state.outer, aimed, tol
    over = promising | (by_newton & multipliers.is_over(lagrangian, *given))
    subproblem, outer = choose(
        over,
        lambda: multipliers.updated(lagrangian, *given, promising),
        (state.subproblem, state.outer),
    )

    spent = state.stride.halvings >= constants.MOST_HALVINGS
    if settings.polish:
        spent |= state.stride.idle_rounds >= constants.MOST_IDLE_ROUNDS
    stalled = where(by_newton, outer.setbacks >= constants.PATIENCE, spent)
    stagnant = over & (outer.stagnant >= constants.SUSPICIOUS_STAGNATION) & found.farkas.excludes(1)
    rounding = state.logbook.best.marks.error < lagrangian.precision.attainable
    feasible, checking = found.is_feasible(tol), is_in(phase, Phase.CHECK)
    solved = checking & found.finite & accurate
    infeasible = is_in(phase, *TESTS) & ~feasible
    infeasible &= found.farkas.proves_infeasibility(lagrangian.precision)
    review = verdicts.reviewed(
        merit, state, found, settings, live & (solved | infeasible), live & stalled
    )
    trusted = is_in(review.doubt, Doubt.NONE)
    stalled &= ~any_of(review.cancelling)
    waking = _is_sharp(state) | (stalled & ~rounding) if settings.wakes else np.False_

    escaping, fresh = is_in(phase, Phase.RUNAWAY), is_in(state.course.move, Move.EVALUATE)
    unverified = escaping & feasible & ~fresh
    outer = outer._replace(setbacks=outer.setbacks + unverified.astype(np.int32))
    final = checking | (escaping & fresh) | (over & (outer.stagnant > 0))
    subproblem, missed = _tightened(lagrangian, subproblem, found, final, over, tol)
    review = review._replace(doubt=where(missed, code(Doubt.ROUNDING), review.doubt))

    # Only the domain and the kinks have multipliers to update while the violation is minimised.
    held = lagrangian.kinked or lagrangian.domain.restricts
    updates = constants.LEAST_VIOLATION_UPDATES if held else 1
    unrecognised = bool(lagrangian.unrecognised)
    events = Events(
        not_finite=~found.finite,
        warmed_up=state.epochs >= settings.warm_up_epochs,
        promising=promising,
        confirmed=solved & trusted,
        unpolished=np.bool_(not settings.polish),
        ran_away=verdicts.has_run_away(merit, state, found) if settings.polish else np.False_,
        doubtful=~state.course.feasibility_tested & ~feasible & (stalled | stagnant),
        feasible=feasible & ~unverified,
        infeasible=infeasible & trusted,
        settled=(outer.updates >= updates) | multipliers.is_exhausted(inner),
        near_a_dormant_corner=waking,
        # aIR-IG gets past kinks, but not past the limits of the arithmetic.
        stuck_at_a_kink=stalled & unrecognised & ~rounding,
        blocked=stalled & inner.blocked & ~(by_newton & unrecognised),
        stalled=stalled,
    )
    return Judgement(events, over, subproblem, outer, review, unverified)


def _tightened(
    lagrangian: Lagrangian,
    subproblem: Subproblem,
    found: Measurement,
    final: Array,
    over: Array,
    tol: Array,
) -> tuple[Subproblem, Array]:
    """With a wider margin if a `final` violation is mere rounding, and whether it is."""
    rounding = lagrangian.precision.long_sum * found.norm
    missed = final & (found.violation > tol) & (found.distance <= rounding)
    margin = subproblem.margin + where(missed, constants.TIGHTENING * found.distance, 0)
    margin = where(over, minimum(margin, rounding), margin)
    return subproblem._replace(margin=margin, spare=tol / 2), missed


def _promise(
    state: State, found: Measurement, accurate: Array, settings: Settings
) -> tuple[Array, Array]:
    """Whether the point is worth a check, and whether only with the multipliers last aimed at."""
    phase, inner, outer, tol = state.course.phase, state.inner, state.outer, settings.tol
    if not settings.polish:
        flat = found.gradient_norm <= tol * state.scales.rho * state.scales.distance
        # A point that has failed its check must move before it gets another.
        flat &= is_in(state.course.move, Move.AIRIG) | (state.logbook.entries == 0)
        flat &= state.stride.halvings < constants.MOST_HALVINGS
        return is_in(phase, Phase.AIRIG) & flat & accurate & found.is_feasible(tol), np.False_
    settled = is_in(phase, Phase.POLISH) & (outer.setbacks < constants.PATIENCE)
    settled &= multipliers.has_settled(inner, outer, found, tol)
    lenient = multipliers.is_lenient(outer) & (found.is_feasible(tol) | ~found.farkas.excludes(1))
    settled &= where(lenient, found.primal, found.fine_primal) <= tol
    # ρ magnifies the rounding of the rows into u, but not into the u that a step aims at.
    blurred = settled & ~accurate & multipliers.is_stuck(inner)
    return (settled & accurate) | blurred, blurred


def _is_sharp(state: State) -> Array:
    """A norm curves without limit towards its corner, and Newton's method crawls there."""
    (peak,) = reduced(peaks=[state.curvature.diagonal * state.scales.variables**2])
    sharp = peak > constants.SHARP_CURVATURE * state.scales.rho
    return sharp | multipliers.is_exhausted(state.inner)


def entered(
    lagrangian: Lagrangian,
    state: State,
    found: Measurement,
    judgement: Judgement,
    following: Array,
    tol: Array,
) -> State:
    """The state with which the next turn begins, in phase `following`."""
    phase, over = state.course.phase, judgement.over
    changed = (following != phase) & is_running(following) & ~is_in(phase, Phase.WARM_UP)
    returning = changed & is_in(phase, Phase.CHECK)
    anew = changed & ~returning & ~is_in(following, Phase.CHECK)
    # A step that met undefined values beyond the bounds hands them to a barrier.
    guarding = state.inner.blocked & (following == phase) & is_in(phase, *NEWTON)
    guarding = guarding & (state.subproblem.barrier == 0) if lagrangian.guarded else np.False_

    # ψ changes when a term's kinks become plain.
    recast = any_of(judgement.review.cancelling)

    # Stagnation and null steps may mean that the advanced rows have drifted from the true ones.
    drifted = over & ((judgement.outer.stagnant > 0) | multipliers.is_stuck(state.inner))
    drifted |= judgement.unverified
    x, barrier = _relocated(lagrangian, state, found, following, changed, drifted, guarding, tol)
    last = judgement.subproblem
    subproblem = choose(
        anew,
        lambda: _first_subproblem(lagrangian, last, following, state.scales.rho),
        last._replace(barrier=where(guarding, barrier, last.barrier)),
    )
    move = where(is_in(following, *INCREMENTAL), code(Move.AIRIG), code(Move.NEWTON))
    move = where(changed | guarding | drifted | recast, code(Move.EVALUATE), move)
    away = is_in(phase, Phase.CHECK, Phase.FEASIBILITY)
    tested = state.course.feasibility_tested | is_in(following, *TESTS)
    paused = where(away, state.course.paused, state.point.x)
    doubt = where(judgement.review.doubt > 0, judgement.review.doubt, state.course.doubt)
    inner, testing = state.inner, anew & is_in(following, *TESTS)
    sweeps_due = _sweeps_due(lagrangian, state, found, over, testing)
    parts = zip(state.scales.kinks, found.dips, judgement.review.cancelling, strict=True)
    kinks = [
        old._replace(dips=dips, plain=[p | cancels for p in old.plain])
        for old, dips, cancels in parts
    ]
    return state._replace(
        point=state.point._replace(x=x),
        subproblem=subproblem,
        scales=state.scales._replace(sweeps_due=sweeps_due, kinks=kinks),
        inner=choose(over | anew | recast, lambda: fresh_inner(lagrangian, inner.damping), inner),
        outer=choose(
            anew | guarding | recast, lambda: multipliers.fresh_outer(lagrangian), judgement.outer
        ),
        stride=choose(anew, lambda: fresh_stride(lagrangian), state.stride),
        course=Course(following, move, state.course.start, paused, tested, doubt),
    )


def _relocated(
    lagrangian: Lagrangian,
    state: State,
    found: Measurement,
    following: Array,
    changed: Array,
    drifted: Array,
    guarding: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The point at which the next turn begins, and the barrier that suits it if `guarding`."""
    x, course, barrier = state.point.x, state.course, state.subproblem.barrier
    returning = is_in(following, Phase.POLISH) | is_in(course.phase, Phase.CHECK)
    checking = changed & is_in(following, Phase.CHECK)
    falling_back = changed & is_in(following, Phase.AIRIG) & ~returning
    x = where(changed & returning, course.paused, where(falling_back, state.logbook.best.x, x))
    x = where(changed & is_in(following, Phase.RUNAWAY), course.start, x)

    def in_the_domain() -> tuple[Array, Array]:
        # A check is of the point to be returned, which lies exactly on the bounds that hold it.
        held = [where(checking & (barrier == 0), u, 0 * u) for u in found.multipliers]
        if not lagrangian.guarded:
            return lagrangian.inside(x, held=held), barrier
        size = reduced([abs(x)])[0] / x.size + lagrangian.precision.eps * state.scales.distance
        inside = lagrangian.inside(x, where(guarding, constants.BARRIER_MARGIN * size, 0), held)
        spread = reduced([abs(state.point.cost_gradient * inside)])[0] / x.size
        return inside, constants.FIRST_BARRIER * (spread + tol)

    if not lagrangian.domain.restricts:
        return x, barrier
    # Any point that is evaluated afresh in `RUNAWAY` may be returned.
    escaping = drifted & ~changed & is_in(following, Phase.RUNAWAY) & (barrier == 0)
    return when(checking | falling_back | guarding | escaping, in_the_domain, (x, barrier))


def _first_subproblem(
    lagrangian: Lagrangian, last: Subproblem, phase: Array, natural_rho: Array
) -> Subproblem:
    """Multipliers from a kink that the polish stuck at, or from an infeasible problem, mislead."""
    by_airig, least = is_in(phase, Phase.AIRIG), is_in(phase, Phase.LEAST_VIOLATION)
    rho = where(least, constants.LEAST_VIOLATION_RHO * natural_rho, last.rho)
    if lagrangian.kinked:  # ρ matters to a feasibility test only by blurring its kinks' multipliers
        rho = where(is_in(phase, *TESTS), natural_rho, rho)
    pairs = zip(lagrangian.holders, last.multipliers, strict=True)
    return last._replace(
        multipliers=[
            y if h.is_kink else where(by_airig | least, zeros_like(y), y) for h, y in pairs
        ],
        rho=where(by_airig, constants.AIRIG_RHO * natural_rho, rho),
        barrier=where(by_airig, 0, last.barrier),
        margin=0 * last.margin,
    )


def _sweeps_due(
    lagrangian: Lagrangian, state: State, found: Measurement, over: Array, testing: Array
) -> Array:
    """Curved rows are measured again before a feasibility test, or after x has moved far."""
    scales = state.scales
    straight = all(term.split.piecewise_affine for term in lagrangian.kinked)
    if straight and all(group.affine for group in lagrangian.groups):
        return scales.sweeps_due

    def due() -> Array:
        gone = norm((state.point.x - scales.measured_at) / scales.variables)
        moved = gone > constants.RESCALE_SHARE * found.room
        return (moved & (gone > lagrangian.precision.half_digits * found.norm)).astype(np.int32)

    sweeps = choose(over & is_in(state.course.phase, Phase.POLISH), due, scales.sweeps_due)
    return where(testing, np.int32(1), sweeps)
