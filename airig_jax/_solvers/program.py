"""The compiled pieces of `solve`."""

import functools
from typing import Any

import jax

from .._methods.polish import lifecycle, turn
from .._methods.polish.lagrangian import Lagrangian
from .._methods.polish.state import Settings, SolveState
from .._problem.problem import Problem
from .._problem.result import Result
from .._problem.trees import PyTree, precise, require_like


@jax.jit
@precise
def start(
    problem: Problem, x0: PyTree, earlier: SolveState | None, state: SolveState | None
) -> SolveState:
    """The first state: resumed from `state`, warm from `earlier`, or cold."""
    lagrangian = Lagrangian(problem, x0)
    if state is not None:
        expected = jax.eval_shape(lambda: lifecycle.cold_state(lagrangian, x0))
        require_like(state, expected, "state belongs to another problem or x0")
        return lifecycle.resumed_state(lagrangian, state)
    if earlier is not None:
        return lifecycle.warm_state(lagrangian, x0, earlier)
    return lifecycle.cold_state(lagrangian, x0)


@functools.partial(jax.jit, static_argnames="polish")
@precise
def advance(
    problem: Problem, x0: PyTree, state: SolveState, settings: Settings, turns: Any, polish: bool
) -> SolveState:
    return turn.advance(Lagrangian(problem, x0), state, settings, turns, polish)


@jax.jit
@precise
def finish(problem: Problem, x0: PyTree, state: SolveState, unfinished: Any) -> Result:
    return lifecycle.result_of(Lagrangian(problem, x0), state, unfinished)
