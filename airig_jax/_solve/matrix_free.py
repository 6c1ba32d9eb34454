"""The Newton system as products, for too many variables to hold a matrix."""

from typing import Any, NamedTuple

import jax
import numpy as np

from . import constants
from . import curvature as curving
from .arrays import Array, dot, maximum, reduced, sqrt, where, zeros_like
from .flow import while_loop
from .jacobians import Jacobian, forces_of
from .lagrangian import Lagrangian, compiled_pass
from .line import Line, line_minimum
from .merit import Merit
from .state import Curvature, Groups, Point
from .stiffness import Stiffness


class _Descent(NamedTuple):
    step: Array
    rows: Groups
    smooth_gradient: Array
    gradient: Array
    size: Array  # the gradient's squared norm under the preconditioner
    direction: Array
    length: Array
    passes: Array


class MatrixFreeSystem:
    def __init__(
        self,
        merit: Merit,
        x: Array,
        jacobians: list[Jacobian],
        response: tuple[Groups, Stiffness],
        damping: Array,
        curvature: Curvature,
    ) -> None:
        self._merit, self._lagrangian, self._x, self._damping = merit, merit.lagrangian, x, damping
        self._multipliers, self._stiffness = response
        self._jacobians = jacobians
        curved = curving.estimated_diagonal(
            merit.lagrangian, x, merit.cost_weight, self._multipliers
        )
        stiff = sum(self._stiffness.gram_diagonals(merit.lagrangian, jacobians))
        floor = constants.PRECONDITIONER_FLOOR * merit.rho / merit.scales.variables**2
        self._diagonal = maximum(curved + stiff + damping + floor, merit.lagrangian.precision.tiny)
        self.curvature = curvature._replace(diagonal=curved)

    def bend(self, direction: Array) -> Array:
        weight = self._merit.cost_weight
        return curving.bend(self._lagrangian, self._x, weight, self._multipliers, direction)

    def solve(self, b: Array) -> Array:
        def times(p: Array) -> Array:
            forces = self._stiffness.forces(self._lagrangian, self._jacobians, p)
            return sum(forces, self.bend(p) + self._damping * p)

        limits = {"tol": constants.CG_TOL, "maxiter": constants.MOST_CG_STEPS}
        return jax.scipy.sparse.linalg.cg(times, b, M=lambda r: r / self._diagonal, **limits)[0]

    def direction(
        self, point: Point, gradient: Array, radius: Array, passes: Array
    ) -> tuple[Array, Array]:
        model = _Model(self._multipliers, self._damping, self._diagonal, radius)
        return _model_minimum(self._lagrangian, self._merit.parts, model, point, gradient, passes)


class _Model(NamedTuple):
    multipliers: Groups  # of the rows' curvature
    damping: Array
    diagonal: Array  # the preconditioner
    radius: Array


@compiled_pass
def _model_minimum(
    lagrangian: Lagrangian, parts: Any, model: _Model, point: Point, gradient: Array, passes: Array
) -> tuple[Array, Array]:
    """Minimise the model in which rows are linear, by nonlinear conjugate gradients.

    Where the active rows stay the same, this is Newton's step by linear conjugate gradients at the
    same price. Where thousands of them change, it follows them instead of overshooting. Its
    iterations are too many for Python, so the host compiles all of it.
    """
    merit, x = Merit(lagrangian, *parts), point.x
    jacobians = lagrangian.jacobians(x)

    def advanced(now: _Descent) -> _Descent:
        p = now.direction
        slopes = [jacobian.slopes(p) for jacobian in jacobians]
        curved = curving.bend(lagrangian, x, merit.cost_weight, model.multipliers, p)
        curved += model.damping * p
        sums = [p * curved, p * now.smooth_gradient, p * now.gradient]
        bend, smooth_slope, descent, square = reduced([*sums, (p / merit.scales.variables) ** 2])
        line = Line(now.rows, slopes, smooth_slope, maximum(bend, 0), descent)
        longest = model.radius / maximum(sqrt(square), lagrangian.precision.tiny)
        length = line_minimum(merit.along, line, now.length, longest, constants.CONJUGATE_CURVATURE)

        rows = [g + length * e for g, e in zip(now.rows, slopes, strict=True)]
        smooth = now.smooth_gradient + length * curved
        gradient = sum(forces_of(jacobians, merit.multipliers(rows)), smooth)
        scaled = gradient / model.diagonal
        size, overlap, along = reduced([scaled * gradient, scaled * now.gradient, p * gradient])
        # Polak and Ribière's rule, restarted whenever it would not go downhill.
        keep = maximum((size - overlap) / now.size, 0)
        direction = where(keep * along < size, keep, 0) * p - scaled
        step = now.step + length * p
        return _Descent(step, rows, smooth, gradient, size, direction, length, now.passes + 1)

    def going(now: _Descent) -> Array:
        return (now.size > constants.FORCING_TERM**2 * size) & (now.passes < passes)

    first = gradient / model.diagonal
    size, smooth = dot(gradient, first), merit.cost_weight * point.cost_gradient
    start = point.rows, smooth, gradient, size, -first, lagrangian.number(1), np.int32(0)
    last = while_loop(going, advanced, _Descent(zeros_like(x), *start), cheap=True)
    return last.step, last.passes
