"""`solve` as one pure program, with derivatives taken at the solution.

With no barrier, a solution and its multipliers are a stationary point of ψ in x and in the centres
together. So they move by −H⁻¹ times the change in that gradient, where H is ψ's Hessian in both.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._problem.problem import Problem
from .._problem.result import Result, Status
from .._problem.trees import replace
from .._tracing.programs import Programs
from . import constants, program
from .arrays import Arrays, change_in, dot, reduced, total, where
from .corners.kind import Rounding, summed
from .flow import while_loop
from .merit.merit import Merit
from .merit.model import Model
from .merit.parts import Hook, Part
from .results import public_multipliers
from .start import Start
from .state import Settings, SolveState, State, opened
from .systems.plan import SystemPlan


class Solution(NamedTuple):
    x: Array
    multipliers: Arrays


def differentiable_solve(
    problem: Problem, plan: SystemPlan, start: Start, settings: Settings
) -> Result:
    # The solution does not depend on where the search for it began.
    leaves, structure = jax.tree.flatten(problem)
    return _solve(structure, plan, leaves, *lax.stop_gradient((start, settings)))[0]


def _whole_solve(
    problem: Problem, plan: SystemPlan, start: Start, settings: Settings
) -> tuple[Result, Solution]:
    state = program.advance(problem, plan, program.begin(problem, start, settings), settings)
    result = program.finish(problem, plan, state, np.int32(Status.MAX_EPOCHS), settings.tol)
    # The step from the answer was within the tolerance, so its end is far more exact.
    return result, Solution(state.x, state.multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    structure: Any, plan: SystemPlan, leaves: Arrays, start: Start, settings: Settings
) -> Any:
    return Programs(structure.unflatten(leaves)).call(_whole_solve, start, settings, static=(plan,))


def _solve_jvp(structure: Any, plan: SystemPlan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    result, solution = _solve(structure, plan, *primals)
    moving = {i: leaf for i, leaf in enumerate(tangents[0]) if not isinstance(leaf, SymbolicZero)}
    programs = Programs(structure.unflatten(primals[0]))
    changes, moved = programs.call(_tangents, moving, result.state, solution, static=(plan,))
    still = zero_from_primal(result, symbolic_zeros=True)
    return (result, solution), (replace(still, **changes), moved)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _tangents(
    problem: Problem,
    plan: SystemPlan,
    moving: dict[int, Array],
    sealed: SolveState,
    solution: Solution,
) -> tuple[dict[str, Any], Solution]:
    """The tangents of a result's fields and of the solution, given those of some problem leaves."""
    leaves = jax.tree.leaves(problem)
    structure: Any = jax.tree.structure(problem)
    around = _Linearisation(
        lax.stop_gradient(problem), plan, opened(sealed), lax.stop_gradient(solution)
    )

    def at(parameters: dict[int, Array]) -> Merit:
        chosen = (parameters.get(i, leaf) for i, leaf in enumerate(leaves))
        return Merit(structure.unflatten(chosen), walls=False)

    def conditions(parameters: dict[int, Array], solution: Solution) -> tuple[Array, Solution]:
        return jax.value_and_grad(around.value, argnums=1)(at(parameters), solution)

    given = {i: leaves[i] for i in moving}
    objective, push = jax.jvp(lambda given: conditions(given, solution), (given,), (moving,))[1]
    # Transposing a linear solve needs every part of its right-hand side to depend on the tangents.
    tie = 0 * total(leaf.reshape(-1)[0] for leaf in jax.tree.leaves(push))
    push = jax.tree.map(lambda leaf: leaf + tie, push)
    _, times = jax.linearize(lambda solution: conditions(given, solution)[1], solution)
    moved = lax.custom_linear_solve(times, push, around.solve, symmetric=True)
    # Without a solution there is no derivative, and a plausible number would hide that.
    validity = where(
        opened(sealed).course.phase == int(Status.SOLVED), 1, objective.dtype.type(np.nan)
    )
    moved = jax.tree.map(lambda leaf: -validity * leaf, moved)

    def public(parameters: dict[int, Array], multipliers: Arrays) -> dict[str, Any]:
        return public_multipliers(at(parameters), multipliers)

    changes = jax.jvp(public, (given, solution.multipliers), (moving, moved.multipliers))[1]
    x = around.merit.bound.unravel(moved.x)
    return changes | {"x": x, "objective": validity * objective}, moved


class _Refinement(NamedTuple):
    answer: Solution
    residual: Solution
    size: Array  # of the residual, after the last whole refinement
    before: Array  # and after the one before
    halves: Any


class _Linearisation:
    def __init__(
        self, problem: Problem, plan: SystemPlan, state: State, solution: Solution
    ) -> None:
        self.merit = merit = Merit(problem, walls=False)
        self._system, scales = plan.system(merit), state.scales
        width = jnp.maximum(self._system.least_width * scales.distance, state.path.width)
        path = state.path._replace(
            centres=solution.multipliers, width=width, dropped=np.int32(1), margin=merit.number(0)
        )
        path = path._replace(barrier=jnp.minimum(path.barrier, width))
        course = state.course._replace(follow=np.True_)
        self._state = state._replace(
            x=solution.x, multipliers=solution.multipliers, path=path, course=course
        )
        self._roundings = merit.roundings(self._state, tol=merit.number(0))

    def value(self, merit: Merit, solution: Solution) -> Array:
        """ψ with the multipliers for centres, as far as its derivatives go."""
        found, state = [], self._state
        pairs = zip(self._roundings, solution.multipliers, strict=True)
        centred = [rounding._replace(centre=u) for rounding, u in pairs]
        for part, roundings, signs in merit.by_part(centred, state.scales.signs):
            hook = Hook(functools.partial(_added, part), roundings)
            leaves = [front.leaves(solution.x) for front in part.fronts]
            found.append(part.summands(leaves, hook, signs)[0].sum())
        return total(found, merit.number(0))

    def solve(self, times: Callable[[Solution], Solution], b: Solution) -> Solution:
        """H⁻¹b by the method of multipliers; NaN if it has no solution, at a degenerate point."""
        merit, state, precision = self.merit, self._state, self.merit.precision
        units, model = (
            state.scales.units,
            Model(merit, state, merit.leaves(state.x), self._roundings),
        )
        factor = self._system.factor(
            model, precision.faint * model.natural_curvature / units**2, np.True_
        )
        weights = [w for own in model.parts for w in own.lagrangian.weights]
        rhos = [
            r.size / r.width / where(w != 0, w, np.inf)
            for r, w in zip(self._roundings, weights, strict=True)
        ]

        def norm(residual: Solution) -> Array:
            given = merit.sites, residual.multipliers, self._roundings, state.scales.steepness
            squares = (
                reduced([(r * (own.size / own.width * steep)) ** 2], (), site.sharded)[0]
                for site, r, own, steep in zip(*given, strict=True)
            )
            return jnp.sqrt(total([dot(units * residual.x, units * residual.x), *squares]))

        def refined(now: _Refinement) -> _Refinement:
            # x and the centres take turns, so that the program holds one product with H.
            on_x, (dx, dy) = now.halves % 2 == 0, now.residual
            step, _ = factor.solve(where(on_x, dx, 0), np.int32(constants.MOST_PRODUCTS))
            parts = zip(now.answer.multipliers, rhos, dy, strict=True)
            answer = Solution(
                now.answer.x + step, [where(on_x, y, y - rho * r) for y, rho, r in parts]
            )
            residual = jax.tree.map(jnp.subtract, b, times(answer))
            sizes = where(on_x, now.size, norm(residual)), where(on_x, now.before, now.size)
            return _Refinement(answer, residual, *sizes, now.halves + 1)

        def improving(now: _Refinement) -> Array:
            faster = now.size < constants.REFINEMENT_PROGRESS * now.before
            hopeful = faster | (now.halves < 2 * constants.LEAST_REFINEMENTS)
            within = now.halves < 2 * constants.MOST_REFINEMENTS
            return (now.size > precision.faint * first) & hopeful & within

        first = norm(b)
        start = _Refinement(jax.tree.map(jnp.zeros_like, b), b, first, first, np.int32(0))
        last = while_loop(improving, refined, start)
        solved = last.size <= precision.loose * first
        return jax.tree.map(lambda leaf: where(solved, leaf, np.nan), last.answer)


def _added(part: Part, index: int, z: Array, rounding: Rounding) -> Array:
    """0, with the derivatives of the corner's rounded value in z and in its centre."""
    slope = part.sites[index].kind.projected(z, rounding)
    in_centre = (slope - rounding.centre) * (rounding.width / rounding.size)
    return _with_slopes(z, rounding.centre, slope, in_centre)


@jax.custom_jvp
def _with_slopes(z: Array, centre: Array, in_z: Array, in_centre: Array) -> Array:
    # Inside a loop, JAX forgets the rule below after one derivative.
    return summed(in_z * change_in(z))


@_with_slopes.defjvp
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_slopes(*primals), summed(primals[2] * tangents[0] + primals[3] * tangents[1])
