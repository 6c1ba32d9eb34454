"""The three stages of a solve. The host compiles each, and a transformation all of them as one."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from .._problem.problem import Problem
from .._problem.result import Result
from .._problem.trees import any_member
from .first_order import airig_round
from .flow import for_members, when, while_loop
from .loop import newton_step
from .merit.merit import Merit
from .results import result_of
from .start import Start, started
from .state import Phase, Settings, State, is_in
from .systems.plan import DENSE, SystemPlan
from .working_sets.memory import first_fold
from .working_sets.rounds import working_round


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
    merit = Merit(problem)
    newton: Any = None
    if settings.polish:
        newton = (
            partial(working_round, merit) if folds else partial(newton_step, plan.system(merit))
        )

    def going(carry: tuple[Any, Any]) -> Array:
        live = is_live(carry[0], settings)
        live = live & carry[0].fold.in_use if folds else live
        return live if steps is None else live & (carry[1] < steps)

    def by_airig_round(state: State, live: Array) -> State:
        after = airig_round(merit, state, settings, live)
        return after._replace(fold=first_fold(merit, after.x)) if folds else after

    def stepped(state: State, live: Array) -> State:
        if newton is None:
            return for_members(live, by_airig_round(state, live), state)
        if not settings.uses_airig:
            return newton(state, settings, live)
        by_airig = is_in(state.course.phase, Phase.WARM_UP, Phase.AIRIG)
        first, second = live & by_airig, live & ~by_airig
        after = when(first, lambda: by_airig_round(state, first), state)
        return when(second, lambda: newton(state, settings, second), after)

    def body(carry: tuple[State, Any]) -> tuple[State, Any]:
        return stepped(carry[0], going(carry)), carry[1] + 1

    first, inputs = (state, np.int32(0)), jax.tree.leaves((problem, settings))
    return while_loop(lambda carry: any_member(going(carry)), body, first, inputs)[0]


def finish(problem: Problem, plan: SystemPlan, state: State, unfinished: Any, tol: Array) -> Result:
    return result_of(Merit(problem), plan.kind, state, unfinished, tol)
