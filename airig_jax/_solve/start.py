"""The first state of `solve`: cold, warm or resumed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.noise import uniform
from .._problem.problem import Problem
from .._problem.result import Doubt, History, Status, Work
from . import constants
from .arrays import Arrays, any_of, finite_part, positive, where
from .flow import choose
from .merit.merit import Merit
from .merit.set_sizes import sizes_of
from .state import (
    Array,
    Best,
    Course,
    Fold,
    Logbook,
    Marks,
    Memory,
    Names,
    Path,
    Phase,
    Scales,
    Settings,
    State,
    Stride,
    Survey,
    is_in,
)
from .verdicts.logbook import empty_history, error_of


class Core(NamedTuple):
    """What any version of `solve` can go on from, on any platform."""

    x: Array
    multipliers: Arrays
    warm: Array  # the multipliers are a guide
    slope: Array  # as in `Scales`
    work: Work
    history: History
    entries: Array  # of the history that are in use


class Start(NamedTuple):
    """What the caller gave `solve` to begin with."""

    x: Any
    earlier: State | None  # for a warm start
    state: State | None  # to resume


def started(merit: Merit, start: Start, settings: Settings) -> State:
    if start.state is not None:
        return _resumed(merit, start.state, settings)
    core = cold_core(merit, merit.bound.ravel(start.x))
    if start.earlier is not None:
        given = core_of(start.earlier, np.False_)
        named = dict(zip(start.earlier.names, given.multipliers, strict=True))
        pairs = zip(merit.names, core.multipliers, strict=True)
        found = [
            named[name] if np.shape(named.get(name, ())) == u.shape else u for name, u in pairs
        ]
        core = core._replace(multipliers=found, warm=given.warm, slope=given.slope)
    warm_up = ~core.warm & (settings.airig_epochs > 0) if settings.uses_airig else np.False_
    phase = where(warm_up, np.int32(Phase.WARM_UP), np.int32(Phase.OPTIMISE))
    return first_state(merit, core, phase if settings.polish else np.int32(Phase.AIRIG))


def cold_core(merit: Merit, x: Array) -> Core:
    none: Array = np.int32(0)
    multipliers = [jnp.zeros(site.shape, merit.dtype) for site in merit.sites]
    work, history = Work(none, none, none), empty_history(merit.dtype)
    return Core(x, multipliers, np.False_, merit.number(0), work, history, none)


def core_of(state: State, midway: Array) -> Core:
    """From the best point or, if it is `midway` and minimising the objective, from the iterate."""
    phase, best, logbook = state.course.phase, state.logbook.best, state.logbook
    midway &= is_in(phase, Phase.OPTIMISE, Phase.WARM_UP, Phase.AIRIG)
    # The multipliers of an infeasible or diverged solve are no guide.
    lost = is_in(phase, Phase.FEASIBILITY, Phase.RAY, Phase.LEAST_VIOLATION)
    lost |= is_in(phase, Status.INFEASIBLE, Status.UNBOUNDED) | ~(error_of(best.marks) < 1)
    x, multipliers = choose(midway, (state.x, state.multipliers), (best.x, best.multipliers))
    warm = where(
        midway, ~is_in(state.course.survey, Survey.COLD) & is_in(phase, Phase.OPTIMISE), ~lost
    )
    return Core(
        x, multipliers, warm, state.scales.slope, state.work, logbook.history, logbook.entries
    )


def first_state(merit: Merit, core: Core, phase: Array) -> State:
    zero, one, infinity = map(merit.number, (0, 1, np.inf))
    x, none = _first_point(merit, core), np.int32(0)
    multipliers = [where(core.warm, finite_part(u), 0) for u in core.multipliers]
    ones, zeros = [jnp.ones(site.scalars, x.dtype) for site in merit.sites], jnp.zeros_like(x)
    signs: Arrays = [None] * len(ones)
    violations = list(signs)
    for part, places in zip(merit.parts, merit.places, strict=True):
        for i in part.signed:
            signs[places.start + i] = ones[places.start + i]
        if part.is_constraint:
            like = jnp.zeros(part.sites[-1].scalars, x.dtype)
            violations[places.stop - 1] = like[..., 0] if part.term else None
    survey = where(core.warm, np.int32(Survey.WARM), np.int32(Survey.COLD))
    plain = [np.False_ if part.may_cancel else None for part in merit.parts]
    best = Best(x, multipliers, violations, Marks(infinity, infinity, np.True_, infinity, infinity))
    done = core.work.airig_epochs + core.work.polish_epochs
    slope = where(core.warm, core.slope, 0)
    return State(
        x=x,
        multipliers=multipliers,
        scales=Scales(jnp.ones_like(x), ones, signs, zeros, zeros, x, one, one, slope),
        path=Path(multipliers, one, one, none, one, one, one, zero, infinity, one, none),
        course=Course(
            phase,
            survey,
            x,
            ~core.warm,
            np.True_,
            plain,
            np.False_,
            infinity,
            zero,
            none,
            np.int32(Doubt.NONE),
        ),
        stride=Stride(zero, zero, none),
        fold=first_fold(merit, x),
        logbook=Logbook(best, zero, core.history, core.entries, where(core.entries > 0, done, 0)),
        work=core.work,
        names=Names(merit.names),
    )


def first_fold(merit: Merit, x: Array) -> Fold | None:
    """None if no term has a working set."""
    terms = []
    for part in (merit.terms[i] for i in (sizes_of(merit) if merit.is_whole else ())):
        leaves, shape = [front.leaves(x) for front in part.fronts], (part.term.rows.records.size, 1)
        every = jnp.ones(shape, bool)
        terms.append(Memory(leaves, every, every, jnp.zeros(shape, x.dtype)))
    contraction = merit.number(constants.FIRST_CONTRACTION)
    return Fold(np.True_, np.int32(0), contraction, terms) if terms else None


def _first_point(merit: Merit, core: Core) -> Array:
    x, domain = core.x, merit.domain
    if any(part.term.rows.kinks.unrecognised for part in merit.terms):
        # On a tie, autodiff's slope need not be a subgradient of a function with unknown kinks.
        x += merit.precision.faint * (1 + uniform(x.shape, x.dtype)) * where(x == 0, 1, x)
    x = domain.inside(x)
    if not domain.walled:
        return x
    lower, upper = domain.limits()
    margin = constants.WALL_MARGIN * positive(abs(x).mean())
    return domain.inside(x, where(core.warm & (lower < x) & (x < upper), 0, margin))


def _resumed(merit: Merit, state: State, settings: Settings) -> State:
    """The state itself; or a start from its core, if it had ended or the problem has changed."""
    phase, best = state.course.phase, state.logbook.best
    fresh, slack = merit.bound.measure(best.x), merit.precision.half_digits
    changed = abs(fresh.objective - best.marks.objective) > slack * (1 + abs(fresh.objective))
    changed |= fresh.violation > best.marks.violation + slack * (1 + fresh.violation)
    changed &= best.marks.gap < np.inf
    by_airig = is_in(phase, Phase.AIRIG, Phase.WARM_UP)
    fits = is_in(phase, Phase.AIRIG) if not settings.polish else ~by_airig | settings.uses_airig
    first = np.int32(Phase.OPTIMISE if settings.polish else Phase.AIRIG)
    anew = first_state(merit, core_of(state, ~changed), first)
    return choose(any_of([phase >= 0, changed, ~fits, _is_outdated(merit, state)]), anew, state)


def _is_outdated(merit: Merit, state: State) -> Any:
    """Whether the leaves that the rounds remember are not those of this problem's data."""
    if (fresh := first_fold(merit, state.x)) is None or state.fold is None:
        return np.False_
    old, new = (jax.tree.leaves([own.leaves for own in fold.terms]) for fold in (state.fold, fresh))
    pairs, blur = zip(old, new, strict=True), merit.precision.faint
    differ = (~(abs(a - b) <= blur * (1 + abs(a))) for a, b in pairs)
    return state.fold.in_use & any_of(each.any() for each in differ)


def blank_state(problem: Problem) -> State:
    """The structure, shapes and dtypes of a prepared problem's states."""

    def cold() -> State:
        merit = Merit(problem)
        core = cold_core(merit, jnp.zeros(merit.n, merit.dtype))
        return first_state(merit, core, np.int32(Phase.OPTIMISE))

    return jax.eval_shape(cold)
