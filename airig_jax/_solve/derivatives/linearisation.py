"""The implicit function theorem, on ψ.

A solution and its multipliers are a stationary point of ψ in x and in the centres together. So they
move by −H⁻¹ times the change in that gradient, where H is ψ's Hessian in both.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.problem import Problem
from .. import constants
from ..arrays import Arrays, change_in, dot, positive, reduced, total, where
from ..corners.inequality import NonPositive
from ..corners.kind import Kind, Rounding, summed
from ..flow import while_loop
from ..merit.expansion import Expansion
from ..merit.merit import Merit
from ..merit.model import Model
from ..merit.parts import Hook, Part
from ..results import public_multipliers
from ..state import Path, Phase, State
from ..systems.plan import SystemPlan
from ..systems.system import System


class Solution(NamedTuple):
    x: Array
    multipliers: Arrays


class Smoothed(NamedTuple):
    """The corners of a smoothed problem at its solution, as in `Corners` and `Expansion`."""

    roundings: list[Rounding]
    excess: Arrays
    weights: Arrays


class Point(NamedTuple):
    """Where derivatives are taken."""

    solution: Solution
    found: Array  # without a solution there is no derivative
    smoothed: Smoothed | None


def sharpest(system: System, state: State) -> Path:
    """The path of a solved state, with no barrier and as stiff as the system bears."""
    width = jnp.maximum(system.least_width * state.scales.distance, state.path.width)
    return state.path._replace(
        centres=state.multipliers,
        width=width,
        barrier=jnp.minimum(state.path.barrier, width),
        dropped=np.int32(1),
        margin=system.merit.number(0),
    )


def tangents_at(
    plan: SystemPlan, problem: Problem, state: State, point: Point, moving: dict[int, Array]
) -> tuple[dict[str, Any], Solution]:
    """The tangents of a result's fields and of the solution, given those of some problem leaves."""
    leaves, solution = jax.tree.leaves(problem), point.solution
    structure: Any = jax.tree.structure(problem)
    around = _Linearisation(lax.stop_gradient(problem), plan, state, lax.stop_gradient(point))

    def at(parameters: dict[int, Array]) -> Merit:
        chosen = (parameters.get(i, leaf) for i, leaf in enumerate(leaves))
        return Merit(structure.unflatten(chosen), walls=False)

    def conditions(parameters: dict[int, Array], solution: Solution) -> tuple[Array, Solution]:
        return jax.value_and_grad(around.value, argnums=1)(at(parameters), solution)

    given = {i: leaves[i] for i in moving}
    objective, push = jax.jvp(lambda given: conditions(given, solution), (given,), (moving,))[1]
    # Transposing a linear solve needs every part of its right-hand side to depend on the tangents.
    tie = 0 * total(leaf.reshape(-1)[0] for leaf in jax.tree.leaves(push))
    push = jax.tree.map(lambda leaf: tie - leaf, push)
    _, times = jax.linearize(lambda solution: conditions(given, solution)[1], solution)
    moved = lax.custom_linear_solve(times, push, around.solve, symmetric=True)

    def public(parameters: dict[int, Array], multipliers: Arrays) -> dict[str, Any]:
        return public_multipliers(at(parameters), multipliers)

    changes = jax.jvp(public, (given, solution.multipliers), (moving, moved.multipliers))[1]
    return changes | {"x": around.merit.bound.unravel(moved.x), "objective": objective}, moved


class _Refinement(NamedTuple):
    answer: Solution
    residual: Solution
    size: Array  # of the residual, after the last whole refinement
    before: Array  # and after the one before
    halves: Any


class _Corner(NamedTuple):
    """What the differentiated ψ needs of one site."""

    rounding: Rounding
    multiplier: Array
    give: Array  # how far z must move to make up for a unit of the multiplier
    excess: Array | None  # this and the next only if it is smoothed
    sharpening: Array | None  # 1, with the derivative of its weight over that weight


class _Linearisation:
    def __init__(self, problem: Problem, plan: SystemPlan, state: State, point: Point) -> None:
        self.merit = merit = Merit(problem, walls=False)
        self._system, self._smoothed = plan.system(merit), point.smoothed
        course = state.course._replace(phase=np.int32(Phase.OPTIMISE), follow=np.True_)
        state = state._replace(**point.solution._asdict(), course=course)
        self._state = state._replace(path=sharpest(self._system, state))
        self._roundings = merit.roundings(self._state, tol=merit.number(0))
        self._gives = [rounding.width / rounding.size for rounding in self._roundings]
        if point.smoothed is None:
            self._roundings = _holding(merit, state, self._roundings)
        else:
            self._roundings = point.smoothed.roundings
            for i, (site, own) in enumerate(zip(merit.sites, self._roundings, strict=True)):
                self._gives[i] = own.width / own.size if site.kind.is_constraint else self._gives[i]

    def value(self, merit: Merit, solution: Solution) -> Array:
        """ψ with the multipliers for centres, as far as its derivatives go."""
        state, found, corners = self._state, [], []
        given = self._roundings, solution.multipliers, state.multipliers, self._gives
        for i, (rounding, u, fixed, give) in enumerate(zip(*given, strict=True)):
            centre = rounding.centre + (u - fixed)
            excess = self._smoothed and self._smoothed.excess[i]
            corners.append(_Corner(rounding._replace(centre=centre), u, give, excess, None))
        for part, places in zip(merit.parts, merit.places, strict=True):
            own, signs = corners[places], state.scales.signs[places]
            if self._smoothed and not (part.is_constraint or part.nested) and own:
                pairs = zip(own, self._sharpenings(part, places), strict=True)
                own = [corner._replace(sharpening=each) for corner, each in pairs]
            leaves = [front.leaves(solution.x) for front in part.fronts]
            hook = Hook(functools.partial(_added, part), own)
            found.append(part.summands(leaves, hook, signs)[0].sum())
        return total(found, merit.number(0))

    def _sharpenings(self, part: Part, places: slice) -> Arrays:
        """A kink that costs more is rounded less. Where that depends on x, it is left out."""
        assert self._smoothed is not None
        state, one = self._state, self.merit.number(1)
        leaves = [front.leaves(state.x) for front in part.fronts]
        given = state.multipliers[places], self._smoothed.excess[places], state.scales.signs[places]
        weights = Expansion(part, state.x, leaves, *given, one).weights
        pairs = zip(weights, self._smoothed.weights[places], strict=True)
        return [where(old > 0, new / positive(old), 1) for new, old in pairs]

    def solve(self, times: Callable[[Solution], Solution], b: Solution) -> Solution:
        """H⁻¹b by the method of multipliers; NaN if it has no solution, at a degenerate point."""
        merit, state, precision = self.merit, self._state, self.merit.precision
        units = state.scales.units
        model = Model(merit, state, merit.leaves(state.x), self._roundings, sharp=True)
        damping = precision.faint * model.natural_curvature / units**2
        factor = self._system.factor(model, damping, np.True_)
        weights = [w for own in model.parts for w in own.lagrangian.weights]
        pairs = zip(self._gives, weights, strict=True)
        rhos = [1 / give / where(w != 0, w, np.inf) for give, w in pairs]

        def norm(residual: Solution) -> Array:
            given = merit.sites, residual.multipliers, self._gives, state.scales.steepness
            squares = (
                reduced([(r / give * steep) ** 2], (), site.sharded)[0]
                for site, r, give, steep in zip(*given, strict=True)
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
        allowed = precision.loose if self._smoothed is None else constants.SMOOTHED_RESIDUAL
        solved = last.size <= allowed * first
        return jax.tree.map(lambda leaf: where(solved, leaf, np.nan), last.answer)


def _holding(merit: Merit, state: State, roundings: list[Rounding]) -> list[Rounding]:
    """With no barrier, a row that has a multiplier holds, even with a little slack."""
    found = list(roundings)
    for part, places, leaves in zip(merit.parts, merit.places, merit.leaves(state.x), strict=True):
        if part.sites and isinstance(part.sites[-1].kind, NonPositive):
            own = found[places.stop - 1]
            slack = jnp.clip(-part.exact(leaves, state.scales.signs[places]).rows / own.width, 0, 1)
            holds = (state.path.dropped > 1) & (own.centre > 0)
            centre = own.centre + where(holds, own.size * slack, 0)
            found[places.stop - 1] = own._replace(centre=centre)
    return found


def _added(part: Part, index: int, z: Array, corner: _Corner) -> Array:
    """The corner's excess, with the derivatives of its rounded value in z and in its centre."""
    kind, rounding = part.sites[index].kind, corner.rounding
    at = z if corner.sharpening is None else z * corner.sharpening
    if corner.excess is None or not kind.drops_barrier:
        slope = kind.projected(at, rounding)
    else:
        slope = _rounded_slope(kind, at, rounding, corner.give)
    # A stiff corner's slope magnifies the error in z, and the multiplier does not.
    slope = lax.stop_gradient(corner.multiplier) + change_in(slope)
    added = _with_slopes(z, corner.multiplier, slope, (slope - corner.multiplier) * corner.give)
    return added if corner.excess is None else added + corner.excess


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rounded_slope(kind: Kind, z: Array, rounding: Rounding, give: Array) -> Array:
    return kind.rounded(z, rounding).slope


@_rounded_slope.defjvp
def _rounded_slope_jvp(kind: Kind, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (z, rounding, give), slope = primals, _rounded_slope(kind, *primals)
    return slope, kind.rounded(z, rounding).bend(slope)(tangents[0] + give * tangents[1].centre)


@jax.custom_jvp
def _with_slopes(z: Array, centre: Array, in_z: Array, in_centre: Array) -> Array:
    # Inside a loop, JAX forgets the rule below after one derivative.
    return summed(in_z * change_in(z))


@_with_slopes.defjvp
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_slopes(*primals), summed(primals[2] * tangents[0] + primals[3] * tangents[1])
