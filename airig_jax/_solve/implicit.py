"""`solve` as one pure program, with derivatives taken at the solution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._problem.problem import Problem
from .._problem.result import Result, Status
from .._problem.trees import replace
from .._tracing.programs import Programs
from . import loop
from .lagrangian import Lagrangian
from .lifecycle import Start, started
from .phases import code
from .results import public_multipliers, result_of
from .sensitivity import Linearisation, Solution, solution_of
from .state import Settings, SolveState, opened


def differentiable_solve(problem: Problem, start: Start, settings: Settings) -> Result:
    # The solution does not depend on where the search for it began.
    leaves, structure = jax.tree.flatten(problem)
    return _solve(structure, leaves, *lax.stop_gradient((start, settings)))[0]


def _whole_solve(problem: Problem, start: Start, settings: Settings) -> tuple[Result, Solution]:
    lagrangian = Lagrangian(problem)
    state = loop.advance(lagrangian, started(lagrangian, start, settings), settings)
    result = result_of(lagrangian, state, code(Status.MAX_EPOCHS), settings.tol)
    return result, solution_of(lagrangian, state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(structure: Any, leaves: list[Any], start: Start, settings: Settings) -> Any:
    return Programs(structure.unflatten(leaves)).call(_whole_solve, start, settings)


def _solve_jvp(structure: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    result, solution = _solve(structure, *primals)
    moving = {i: leaf for i, leaf in enumerate(tangents[0]) if not isinstance(leaf, SymbolicZero)}
    programs = Programs(structure.unflatten(primals[0]))
    changes, moved = programs.call(_tangents, moving, result.state, result.status, solution)
    still = zero_from_primal(result, symbolic_zeros=True)
    return (result, solution), (replace(still, **changes), moved)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _tangents(
    problem: Problem, moving: dict[int, Array], state: SolveState, status: Array, solution: Solution
) -> tuple[dict[str, Any], Solution]:
    """The tangents of a result's fields and of the solution, given those of some problem leaves."""
    leaves, structure = jax.tree.flatten(problem)
    lagrangian, frozen = Lagrangian(problem), Lagrangian(lax.stop_gradient(problem))
    around = Linearisation(frozen, opened(state), solution)

    def at(parameters: dict[int, Array]) -> tuple[Solution, Array]:
        varied = [parameters.get(i, leaf) for i, leaf in enumerate(leaves)]
        lagrangian = Lagrangian(jax.tree.unflatten(structure, varied))
        return around.conditions(lagrangian, solution), around.value(lagrangian, solution)

    _, (push, objective) = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
    # Transposing a linear solve needs every part of its right-hand side to depend on the tangents.
    tie = 0 * sum(leaf.reshape(-1)[0] for leaf in jax.tree.leaves(push))
    push = jax.tree.map(lambda leaf: leaf + tie, push)
    _, times = jax.linearize(functools.partial(around.conditions, lagrangian), solution)
    moved = lax.custom_linear_solve(
        times, push, functools.partial(around.solve, frozen), symmetric=True
    )
    # Without a solution there is no derivative, and a plausible number would hide that.
    validity = jnp.where(status == int(Status.SOLVED), 1, jnp.nan).astype(lagrangian.dtype)
    moved = jax.tree.map(lambda leaf: -validity * leaf, moved)
    changes = {
        "x": lagrangian.bound.unravel(moved.x),
        "objective": validity * objective,
        **public_multipliers(lagrangian, moved.multipliers),
    }
    return changes, moved
