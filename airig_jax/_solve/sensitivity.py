"""How a solution moves with the problem's parameters, by the implicit function theorem.

With the active rows held fixed, a solution z = (x, y) is a stationary point of the augmented
Lagrangian, F(z, θ) = 0, so dz = −K⁻¹ ∂F/∂θ dθ with the symmetric K = ∂F/∂z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import constants
from .arrays import Array, reduced
from .curvature import refreshed
from .flow import while_loop
from .held_kinks import HeldKinks
from .lagrangian import Lagrangian
from .merit import Merit
from .newton import newton_system
from .phases import Phase, code
from .state import Groups, State, Subproblem
from .stiffness import Stiffness

# So many doublings of the Hessian's sample reach all the records.
_ALL_RECORDS = 64


class Solution(NamedTuple):
    x: Array
    multipliers: Groups  # for a kink, the change in its force


def solution_of(lagrangian: Lagrangian, state: State) -> Solution:
    x, multipliers = state.logbook.best[:2]
    pairs = zip(lagrangian.holders, multipliers, strict=True)
    multipliers = [jnp.zeros_like(u) if holder.is_kink else u for holder, u in pairs]
    rho = state.scales.rho / state.scales.variables**2
    for i, group in enumerate(lagrangian.groups):
        x, multipliers[i] = group.aligned(x, multipliers[i], rho)
    return Solution(x, multipliers)


class Linearisation:
    """The optimality conditions around one solution. Each method takes the problem to vary."""

    def __init__(self, lagrangian: Lagrangian, state: State, solution: Solution) -> None:
        self._state, self._solution = state, lax.stop_gradient(solution)
        scales, rho, barrier = state.scales, state.subproblem.rho, state.subproblem.barrier
        if lagrangian.direct:
            # A larger ρ needs fewer refinements, but is harder on conjugate gradients.
            rho = jnp.maximum(rho, scales.rho / lagrangian.precision.loose)
        # The check that ended the solve evaluated these rows. After any other end nothing counts.
        rows, y = state.point.rows, state.logbook.best.multipliers
        course = state.course._replace(phase=code(Phase.CHECK))
        merit = Merit(lagrangian, state.subproblem._replace(multipliers=y, rho=rho), scales, course)
        self._active = {
            i: lagrangian.groups[i].active(
                rows[i], self._solution.multipliers[i], scales.rho * scales.rows[i], barrier
            )
            for i in merit.penalties
        }
        self._kinks = [
            HeldKinks(term, rows[term.group_places], smoothing, rho, scales.rho)
            for term, smoothing in zip(lagrangian.kinked, merit.smoothings, strict=True)
        ]
        self._weights = [*scales.rows, *(w for held in self._kinks for w in held.weights)]
        self._rho, self._rhos = rho, [rho * weights for weights in self._weights]

    def conditions(self, lagrangian: Lagrangian, solution: Solution) -> Solution:
        """F, as far as its derivatives go."""
        x, y = solution
        _, gradient, rows = lagrangian.values(x)
        u, gaps = list(rows), list(map(jnp.zeros_like, y))
        for i, active in self._active.items():
            u[i] = lagrangian.groups[i].pressed(rows[i], y[i], self._rhos[i], active)
            gaps[i] = (u[i] - y[i]) / self._rhos[i]
        for held, term in zip(self._kinks, lagrangian.kinked, strict=True):
            groups, holders = term.group_places, term.holder_places
            u[groups], gaps[holders] = held.conditions(term, rows[groups], y[holders])
        forces = [g.force(x, v) for g, v in zip(lagrangian.groups, u, strict=True)]
        return Solution(sum(forces, gradient), gaps)

    def value(self, lagrangian: Lagrangian, solution: Solution) -> Array:
        """A function whose derivative in the parameters is the optimal value's."""
        (value, _, rows), y = lagrangian.values(solution.x), solution.multipliers
        for i, active in self._active.items():
            value += lagrangian.groups[i].worth(rows[i], y[i], self._rhos[i], active).sum()
        for held, term in zip(self._kinks, lagrangian.kinked, strict=True):
            value += held.worth(term, rows[term.group_places], y[term.holder_places])
        return value

    def solve(
        self, lagrangian: Lagrangian, times: Callable[[Solution], Solution], b: Solution
    ) -> Solution:
        """K⁻¹b by the method of multipliers; NaN if it has no solution, at a degenerate point."""
        state, (x, y), precision = self._state, self._solution, lagrangian.precision
        scales, groups = state.scales, lagrangian.groups
        course = state.course._replace(phase=code(Phase.POLISH))
        zero = lagrangian.number(0)
        merit = Merit(lagrangian, Subproblem(y, self._rho, zero, zero, zero), scales, course)
        own = {
            i: groups[i].held_stiffness(x, y[i], self._rhos[i], a) for i, a in self._active.items()
        }
        stiffness = Stiffness(own, [held.model for held in self._kinks])
        damping = precision.eps * scales.rho / scales.variables**2
        curvature = state.curvature._replace(
            outdated=np.True_, refreshes=np.int32(_ALL_RECORDS), secant=None
        )
        curvature = refreshed(lagrangian, curvature, x, np.True_)
        jacobians = lagrangian.jacobians(x)
        system = newton_system(merit, x, jacobians, (y, stiffness), damping, curvature)

        def norm(residual: Solution) -> Array:
            parts = zip(residual.multipliers, self._rhos, self._weights, strict=True)
            sharded = lagrangian.bound.layout is not None
            squares = (reduced([(r * rho) ** 2 / w], sharded=sharded)[0] for r, rho, w in parts)
            return jnp.sqrt(sum(squares, reduced([(scales.variables * residual.x) ** 2])[0]))

        def refine(now: _Refinement) -> _Refinement:
            # x and y take turns, so that the program holds one product with K.
            on_x, (dx, dy) = now.halves % 2 == 0, now.residual
            x = now.z.x + jnp.where(on_x, system.solve(jnp.where(on_x, dx, 0)), 0)
            parts = zip(now.z.multipliers, self._rhos, dy, strict=True)
            z = Solution(x, [jnp.where(on_x, y, y - rho * r) for y, rho, r in parts])
            residual = jax.tree.map(jnp.subtract, b, times(z))
            sizes = jnp.where(on_x, now.size, norm(residual)), jnp.where(on_x, now.before, now.size)
            return _Refinement(z, residual, *sizes, now.halves + 1)

        def improving(now: _Refinement) -> Array:
            faster = now.size < constants.REFINEMENT_PROGRESS * now.before
            hopeful = faster | (now.halves < 2 * constants.LEAST_REFINEMENTS)
            within = now.halves < 2 * constants.MOST_REFINEMENTS
            return (now.size > precision.off_ties * first) & hopeful & within

        first = norm(b)
        start = _Refinement(jax.tree.map(jnp.zeros_like, b), b, first, first, np.int32(0))
        last = while_loop(improving, refine, start)
        solved = last.size <= precision.loose * first
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), last.z)


class _Refinement(NamedTuple):
    z: Solution
    residual: Solution
    size: Array  # of the residual, after the last whole refinement
    before: Array  # and after the one before
    halves: Array
