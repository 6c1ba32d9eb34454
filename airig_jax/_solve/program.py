"""The three stages of a solve. The host compiles each, and a transformation all of them as one."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from .._problem.problem import Problem
from .._problem.result import Result
from .._problem.trees import any_member
from .first_order import airig_round
from .flow import for_members, when, while_loop
from .loop import in_current_units, newton_step
from .merit.merit import Merit
from .results import result_of
from .start import Start, first_fold, started
from .state import Fold, Phase, Settings, State, is_in
from .systems.plan import DENSE, SystemPlan
from .working_sets.rounds import working_round

# A state, and how many steps it has taken.
_Carry = tuple[State, Any]


def is_live(state: State, settings: Settings) -> Any:
    # A round of aIR-IG ends at a point that has not been measured yet.
    unjudged = is_in(state.course.phase, Phase.AIRIG) & ~state.course.placed
    return (state.course.phase < 0) & ((state.epochs < settings.max_epochs) | unjudged)


def begin(problem: Problem, start: Start, settings: Settings) -> State:
    return started(Merit(problem), start, settings)


def has_working_sets(plan: SystemPlan, state: State, settings: Settings) -> bool:
    return state.fold is not None and plan.kind == DENSE and settings.polish


def advance(
    problem: Problem,
    plan: SystemPlan,
    folds: bool,
    state: State,
    settings: Settings,
    steps: Array | None = None,
) -> State:
    """Until the solve ends, or by up to so many steps.

    If it `folds`, a step is a round on working sets, and it also stops if those fail.
    """
    merit, inputs = Merit(problem), jax.tree.leaves((problem, settings))
    stepped = _step(merit, plan, folds, settings)

    def going(carry: _Carry) -> Array:
        live = is_live(carry[0], settings)
        live = live & cast(Fold, carry[0].fold).in_use if folds else live
        return live if steps is None else live & (carry[1] < steps)

    def lacks_units(carry: _Carry) -> Array:
        due = going(carry) & (carry[0].course.survey > 0)
        return due & _is_by_airig(carry[0]) if folds else due  # a round finds its own

    def body(carry: _Carry) -> _Carry:
        return stepped(carry[0], going(carry)), carry[1] + 1

    # An accelerator waits for the host at a branch, so the survey's is not in the loop of steps.
    def in_one_scale(carry: _Carry) -> _Carry:
        first = in_current_units(merit, carry[0], lacks_units(carry)), carry[1]
        return while_loop(
            lambda c: any_member(going(c)) & ~any_member(lacks_units(c)), body, first, inputs
        )

    outer = body if folds and not settings.uses_airig else in_one_scale
    return while_loop(lambda c: any_member(going(c)), outer, (state, np.int32(0)), inputs)[0]


def _is_by_airig(state: State) -> Array:
    return is_in(state.course.phase, Phase.WARM_UP, Phase.AIRIG)


def _step(
    merit: Merit, plan: SystemPlan, folds: bool, settings: Settings
) -> Callable[[State, Array], State]:
    """Of the kinds that the solve can reach, the one that the phase asks for."""

    def by_airig(state: State, live: Array) -> State:
        after = airig_round(merit, state, settings, live)
        return after._replace(fold=first_fold(merit, after.x)) if folds else after

    if not settings.polish:
        return lambda state, live: for_members(live, by_airig(state, live), state)
    newton = partial(working_round, merit) if folds else partial(newton_step, plan.system(merit))
    if not settings.uses_airig:
        return lambda state, live: newton(state, settings, live)

    def either(state: State, live: Array) -> State:
        first, second = live & _is_by_airig(state), live & ~_is_by_airig(state)
        after = when(first, lambda: by_airig(state, first), state)
        return when(second, lambda: newton(state, settings, second), after)

    return either


def finish(problem: Problem, plan: SystemPlan, state: State, unfinished: Any, tol: Array) -> Result:
    return result_of(Merit(problem), plan.kind, state, unfinished, tol)
