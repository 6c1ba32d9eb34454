"""What a measurement means, and how the next phase begins."""

import functools
import operator
from typing import NamedTuple

import numpy as np

from . import constants, kink_survey, multipliers
from .arrays import Array, norm, reduced, where, zeros_like
from .certificates import Measurement
from .flow import choose, when
from .lagrangian import Lagrangian
from .merit import Merit
from .newton import fresh_inner
from .phases import INCREMENTAL, NEWTON, Events, Phase, code, is_in, is_running
from .scaled_airig import fresh_stride
from .state import Course, Move, Outer, Settings, State, Subproblem


class Judgement(NamedTuple):
    events: Events
    over: Array  # the subproblem
    subproblem: Subproblem  # the next one if so
    outer: Outer
    cancelling: list[Array]  # for each term with kinks, whether they were just found to cancel


def judged(merit: Merit, state: State, found: Measurement, settings: Settings) -> Judgement:
    lagrangian = merit.lagrangian
    phase, inner, scales, tol = state.course.phase, state.inner, state.scales, settings.tol
    by_newton, accurate = is_in(phase, *NEWTON), found.error <= tol
    if settings.polish:
        patient = state.outer.setbacks < constants.PATIENCE
        settled = is_in(phase, Phase.POLISH) & patient & multipliers.has_settled(inner, found, tol)
    else:
        flat = found.gradient_norm <= tol * scales.rho * scales.distance
        settled = is_in(phase, Phase.AIRIG) & flat
    # ρ magnifies the rounding of the rows into u, but not into the u that a step aims at.
    blurred = settled & ~accurate & (found.primal <= tol) & multipliers.is_stuck(inner)
    promising = (accurate & settled) | blurred
    aimed = found._replace(
        multipliers=choose(blurred, lambda: state.proposal.guesses, found.multipliers)
    )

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
    rounding = state.logbook.best.error < lagrangian.precision.attainable
    confirmed = found.finite & accurate & found.convex
    infeasible = found.farkas.proves_infeasibility(lagrangian.precision)
    deciding = stalled | where(is_in(phase, Phase.CHECK), confirmed, infeasible & ~merit.optimising)
    cancelling = _cancelling(merit, state, tol, deciding)
    trusted = ~functools.reduce(operator.or_, cancelling, np.False_)
    stalled = stalled & trusted
    events = Events(
        not_finite=~found.finite,
        warmed_up=state.epochs >= settings.warm_up_epochs,
        promising=promising,
        confirmed=confirmed & trusted,
        unpolished=np.bool_(not settings.polish),
        ran_away=_has_run_away(lagrangian, state, found),
        doubtful=~state.course.feasibility_tested & (found.violation > tol) & (stalled | stagnant),
        feasible=found.violation <= tol,
        infeasible=infeasible & trusted,
        settled=outer.updates >= constants.LEAST_VIOLATION_UPDATES,
        near_a_dormant_corner=_is_sharp(state) | (stalled & ~rounding)
        if settings.wakes
        else np.False_,
        # aIR-IG gets past kinks, but not past the limits of the arithmetic.
        stuck_at_a_kink=stalled & lagrangian.unrecognised & ~rounding,
        blocked=stalled & inner.blocked & ~(by_newton & lagrangian.unrecognised),
        stalled=stalled,
    )
    return Judgement(events, over, subproblem, outer, cancelling)


def _cancelling(merit: Merit, state: State, tol: Array, deciding: Array) -> list[Array]:
    def surveyed() -> list[Array]:
        point, units = state.point, state.scales.variables
        pairs = zip(merit.kinked, merit.responses(point.rows), strict=True)
        return [
            kink_survey.cancels(term, point, groups, units, smoothing, response, tol)
            for (term, smoothing, groups, _), response in pairs
        ]

    return when(deciding, surveyed, [np.False_] * len(merit.kinked)) if merit.kinked else []


def _is_sharp(state: State) -> Array:
    """A norm curves without limit towards its corner, and Newton's method crawls there."""
    (peak,) = reduced(peaks=[state.curvature.diagonal * state.scales.variables**2])
    sharp = peak > constants.SHARP_CURVATURE * state.scales.rho
    return sharp | multipliers.is_exhausted(state.inner)


def _has_run_away(lagrangian: Lagrangian, state: State, found: Measurement) -> Array:
    precision, inner, scales = lagrangian.precision, state.inner, state.scales

    def far_enough() -> Array:
        growth = found.norm / (scales.distance + norm(state.course.start / scales.variables))
        falling = (inner.steps > 0) & (inner.gain > precision.half_digits * abs(found.objective))
        on_a_ray = inner.ray & (growth > precision.far_on_a_ray)
        return on_a_ray | (falling & (growth > precision.far_on_a_path))

    return choose(found.norm > precision.far_on_a_ray * scales.distance, far_enough, np.False_)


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
    recast = functools.reduce(operator.or_, judgement.cancelling, np.False_)

    x, barrier = _relocated(lagrangian, state, found, following, changed, guarding, tol)
    subproblem = choose(
        anew,
        lambda: _first_subproblem(lagrangian, judgement.subproblem, following, state.scales.rho),
        judgement.subproblem._replace(
            barrier=where(guarding, barrier, judgement.subproblem.barrier)
        ),
    )
    # Stagnation and null steps may mean that the advanced rows have drifted from the true ones.
    drifted = over & ((judgement.outer.stagnant > 0) | multipliers.is_stuck(state.inner))
    move = where(is_in(following, *INCREMENTAL), code(Move.AIRIG), code(Move.NEWTON))
    move = where(changed | guarding | drifted | recast, code(Move.EVALUATE), move)
    away = is_in(phase, Phase.CHECK, Phase.FEASIBILITY)
    tested = state.course.feasibility_tested | is_in(following, Phase.FEASIBILITY, Phase.RUNAWAY)
    paused = where(away, state.course.paused, state.point.x)
    inner, sweeps_due = state.inner, _sweeps_due(lagrangian, state, found, over)
    parts = zip(state.scales.kinks, found.dips, judgement.cancelling, strict=True)
    kinks = [old._replace(dips=dips, plain=old.plain | cancels) for old, dips, cancels in parts]
    return state._replace(
        point=state.point._replace(x=x),
        subproblem=subproblem,
        scales=state.scales._replace(sweeps_due=sweeps_due, kinks=kinks),
        inner=choose(over | anew | recast, lambda: fresh_inner(lagrangian, inner.damping), inner),
        outer=choose(
            anew | guarding | recast, lambda: multipliers.fresh_outer(lagrangian), judgement.outer
        ),
        stride=choose(anew, lambda: fresh_stride(lagrangian), state.stride),
        course=Course(following, move, state.course.start, paused, tested),
    )


def _relocated(
    lagrangian: Lagrangian,
    state: State,
    found: Measurement,
    following: Array,
    changed: Array,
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

    if len(lagrangian.groups) == len(lagrangian.terms):
        return x, barrier
    return when(checking | falling_back | guarding, in_the_domain, (x, barrier))


def _first_subproblem(
    lagrangian: Lagrangian, last: Subproblem, phase: Array, natural_rho: Array
) -> Subproblem:
    """Multipliers from a kink that the polish stuck at, or from an infeasible problem, mislead."""
    by_airig, least = is_in(phase, Phase.AIRIG), is_in(phase, Phase.LEAST_VIOLATION)
    rho = where(least, constants.LEAST_VIOLATION_RHO * natural_rho, last.rho)
    if lagrangian.kinked:  # ρ matters to a feasibility test only by blurring its kinks' multipliers
        rho = where(is_in(phase, Phase.FEASIBILITY, Phase.RUNAWAY), natural_rho, rho)
    pairs = zip(lagrangian.holders, last.multipliers, strict=True)
    return Subproblem(
        [y if holder.is_kink else where(by_airig | least, zeros_like(y), y) for holder, y in pairs],
        where(by_airig, constants.AIRIG_RHO * natural_rho, rho),
        where(by_airig, 0, last.barrier),
    )


def _sweeps_due(lagrangian: Lagrangian, state: State, found: Measurement, over: Array) -> Array:
    """Curved rows are measured again between subproblems, if x has moved far."""
    scales = state.scales
    straight = all(term.split.piecewise_affine for term in lagrangian.kinked)
    if straight and all(group.affine for group in lagrangian.groups):
        return scales.sweeps_due

    def due() -> Array:
        gone = norm((state.point.x - scales.measured_at) / scales.variables)
        far = gone > constants.RESCALE_NORM_SHARE * found.norm
        return (far & (gone > constants.RESCALE_DISTANCE_SHARE * scales.distance)).astype(np.int32)

    return choose(over & is_in(state.course.phase, Phase.POLISH), due, scales.sweeps_due)
