"""The first state of `solve`: cold, warm or resumed."""

from typing import NamedTuple

import jax
import numpy as np

from .._problem.noise import uniform
from .._problem.problem import Problem
from .._problem.result import Doubt, History, Status, Work
from . import constants
from .arrays import Array, clip, finite_part, full, reduced, where, zeros_like
from .curvature import unknown_curvature
from .flow import choose
from .groups import Holder
from .lagrangian import Lagrangian
from .leaps import no_leap
from .logbook import empty_history
from .multipliers import fresh_outer
from .newton import fresh_inner, no_proposal
from .phases import INCREMENTAL, WITHOUT_OBJECTIVE, Phase, code, is_in, is_running
from .scaled_airig import fresh_stride
from .scaling import unknown_scales
from .state import (
    Best,
    Course,
    Groups,
    Logbook,
    Marks,
    Move,
    Point,
    Settings,
    State,
    Subproblem,
    epochs_of,
)
from .term_group import TermGroup


class Core(NamedTuple):
    """What any version of `solve` can go on from, on any platform."""

    x: Array
    multipliers: Groups
    rho: Array  # 0 if the multipliers are no guide
    guarded: Array  # x had to be kept off its bounds
    slope: Array  # the largest entry of the costs' gradient at the first start
    work: Work
    history: History
    entries: Array  # of the history that are in use


def cold_core(lagrangian: Lagrangian, x: Array) -> Core:
    zero, none = lagrangian.number(0), full((), 0, np.int32)
    work, history = Work(none, none, none), empty_history(lagrangian.dtype)
    return Core(x, lagrangian.zero_multipliers(), zero, np.True_, zero, work, history, none)


def core_of(state: State, midway: Array) -> Core:
    """From the best point or, if it is `midway` and minimising the objective, from the iterate."""
    phase, best = state.course.phase, state.logbook.best
    midway &= is_in(phase, Phase.POLISH, Phase.CHECK, *INCREMENTAL)
    # The multipliers of an infeasible or diverged solve are no guide.
    lost = is_in(phase, *WITHOUT_OBJECTIVE, Status.INFEASIBLE, Status.UNBOUNDED)
    lost |= ~(best.marks.error < 1)
    latest = state.point.x, state.subproblem.multipliers
    x, multipliers = choose(midway, lambda: latest, (best.x, best.multipliers))
    rho = where(lost & ~midway, 0, state.subproblem.rho)
    guarded = state.subproblem.barrier > 0
    history, entries = state.logbook.history, state.logbook.entries
    return Core(x, multipliers, rho, guarded, state.scales.slope, state.work, history, entries)


def warm_core(lagrangian: Lagrangian, x: Array, earlier: State) -> Core:
    """A start at x with as many of an earlier solve's multipliers as fit this problem."""
    cold, given = cold_core(lagrangian, x), core_of(earlier, np.False_)
    named = dict(zip(earlier.labels.multipliers, given.multipliers, strict=True))
    multipliers = []
    for holder, zeros in zip(lagrangian.holders, cold.multipliers, strict=True):
        old = named.get(holder.name, zeros) if holder.name else zeros
        multipliers.append(old if old.shape == zeros.shape else zeros)
    warm = {"rho": given.rho, "guarded": given.guarded, "slope": given.slope}
    return cold._replace(multipliers=multipliers, **warm)


def replanned_core(lagrangian: Lagrangian, earlier: State) -> Core:
    """A cold start from the best point of a solve with another plan, whose work still counts."""
    history, entries = earlier.logbook.history, earlier.logbook.entries
    cold = cold_core(lagrangian, earlier.logbook.best.x)
    return cold._replace(work=earlier.work, history=history, entries=entries)


def _off_ties(lagrangian: Lagrangian, x: Array) -> Array:
    """On a tie, autodiff's slope need not be a subgradient of a function with unknown kinks."""
    if not any(term.rows.kinks.unrecognised for term in lagrangian.bound.terms):
        return x
    shares = 1 + uniform(x.shape, x.dtype)
    return x + lagrangian.precision.off_ties * shares * where(x == 0, 1, x)


def _centred(lagrangian: Lagrangian, holder: Holder, like: Array) -> Array:
    """The first multipliers: 0, but the middle of its interval for a `Hinge` that is sampled.

    Smoothing on both sides of a corner moves the minimum far less, so the same records stay near.
    """
    in_objective = isinstance(holder, TermGroup) and holder.name and not holder.hard
    if in_objective and holder.owner in lagrangian.capacities:
        return zeros_like(like) + (holder.lower + holder.upper) / 2
    return zeros_like(like)


def first_state(lagrangian: Lagrangian, core: Core, polish: bool) -> State:
    warm, zero, infinity = core.rho > 0, lagrangian.number(0), lagrangian.number(np.inf)
    pairs = zip(lagrangian.holders, core.multipliers, strict=True)
    multipliers = [
        where(warm, clip(finite_part(y), g.lower, g.upper), _centred(lagrangian, g, y))
        for g, y in pairs
    ]
    x = lagrangian.inside(_off_ties(lagrangian, core.x))
    if lagrangian.guarded:
        size = reduced([abs(x)])[0] / x.size
        margin = constants.START_MARGIN * where(size > 0, size, 1)
        x = lagrangian.inside(x, where(core.guarded | ~warm, margin, 0))
    phase = where(warm, code(Phase.POLISH), code(Phase.WARM_UP)) if polish else code(Phase.AIRIG)
    zeros = lagrangian.full(x.shape, 0)
    done = epochs_of(core.work)
    unknown = Marks(infinity, infinity, np.True_, infinity, infinity, infinity)
    best = Best(x, multipliers, unknown)
    return State(
        point=Point(x, zero, zeros, lagrangian.zero_groups()),
        proposal=no_proposal(lagrangian, multipliers, no_leap(lagrangian, warm)),
        subproblem=Subproblem(multipliers, core.rho, zero, zero, zero),
        scales=unknown_scales(lagrangian, x, where(warm, core.slope, 0)),
        curvature=unknown_curvature(lagrangian),
        inner=fresh_inner(lagrangian, lagrangian.number(constants.MOST_DAMPING)),
        outer=fresh_outer(lagrangian),
        stride=fresh_stride(lagrangian),
        course=Course(phase, code(Move.EVALUATE), x, x, np.False_, code(Doubt.NONE)),
        logbook=Logbook(
            best, unknown, zero, core.history, core.entries, where(core.entries > 0, done + 1, 0)
        ),
        work=core.work,
        labels=lagrangian.labels,
    )


def resumed_state(lagrangian: Lagrangian, state: State, settings: Settings) -> State:
    """The state itself; or a start from its core, if it had ended or the problem has changed."""
    point, phase = state.point, state.course.phase
    slack, unchanged = lagrangian.precision.half_digits, np.True_
    fresh = jax.tree.leaves(lagrangian.values(point.x))
    for new, old in zip(fresh, jax.tree.leaves(point[1:]), strict=True):
        unchanged &= (abs(new - old) <= slack * (1 + abs(old))).all()
    unchanged |= is_in(state.course.move, Move.EVALUATE)
    if not settings.polish:
        fits = is_in(phase, Phase.AIRIG, Phase.CHECK)
    else:
        fits = is_running(phase) if settings.uses_airig else ~is_in(phase, *INCREMENTAL)
    core = core_of(state, unchanged)
    restart = ~(is_running(phase) & fits & unchanged)
    return choose(restart, lambda: first_state(lagrangian, core, settings.polish), state)


class Start(NamedTuple):
    """What the caller gave `solve` to begin with."""

    x: Array
    earlier: State | None  # for a warm start
    state: State | None  # to resume
    replanned: State | None = None  # to go on from, although its kinks had another plan


def started(lagrangian: Lagrangian, start: Start, settings: Settings) -> State:
    if start.state is not None:
        return resumed_state(lagrangian, start.state, settings)
    if start.replanned is not None:
        core = replanned_core(lagrangian, start.replanned)
    elif start.earlier is not None:
        core = warm_core(lagrangian, lagrangian.bound.ravel(start.x), start.earlier)
    else:
        core = cold_core(lagrangian, lagrangian.bound.ravel(start.x))
    return first_state(lagrangian, core, settings.polish)


def blank_state(problem: Problem) -> State:
    """The structure, shapes and dtypes of a prepared problem's states."""

    def cold() -> State:
        lagrangian = Lagrangian(problem)
        core = cold_core(lagrangian, lagrangian.full((lagrangian.n,), 0))
        return first_state(lagrangian, core, polish=True)

    return jax.eval_shape(cold)
