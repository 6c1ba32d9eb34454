"""The Newton system as a matrix, with its Cholesky factor."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from . import constants
from .arrays import (
    Array,
    diagonal,
    finite_part,
    is_known,
    isfinite,
    maximum,
    plus_diagonal,
    reduced,
    sqrt,
    total,
)
from .curvature import row_curvature
from .flow import while_loop
from .jacobians import Jacobian
from .lagrangian import Lagrangian
from .merit import Merit
from .state import Curvature, Groups, Point
from .stiffness import Stiffness


class Cholesky:
    """The factor of a matrix, taken in the units that give it a unit diagonal."""

    def __init__(self, lagrangian: Lagrangian, matrix: Array, variables: Array) -> None:
        scaled = abs(diagonal(matrix)) * variables**2
        self._units = variables / sqrt(maximum(scaled, least_diagonal(lagrangian, scaled)))
        self._factor = _factor(lagrangian, matrix * self._units[:, None] * self._units[None])

    def solve(self, b: Array) -> Array:
        if is_known(b):
            return self._units * _lapack("potrs", b)(self._factor, self._units * b, lower=True)[0]
        return self._units * jax.scipy.linalg.cho_solve((self._factor, True), self._units * b)


class DenseSystem:
    def __init__(
        self,
        merit: Merit,
        x: Array,
        jacobians: list[Jacobian],
        response: tuple[Groups, Stiffness],
        damping: Array,
        curvature: Curvature,
    ) -> None:
        lagrangian = merit.lagrangian
        multipliers, stiffness = response
        bent = lagrangian.of_curved(multipliers)
        parts = [] if curvature.cost is None else [merit.cost_weight * curvature.cost]
        if any(u is not None for u in bent):
            parts.append(row_curvature(lagrangian, x, bent))
        self._curved = finite_part(total(parts)) if parts else lagrangian.full((len(x),) * 2, 0)
        self.curvature = curvature._replace(diagonal=diagonal(self._curved))
        if curvature.secant is not None:
            self._curved = self._curved + curvature.secant
        matrix = sum(stiffness.grams(lagrangian, x, jacobians), self._curved)
        self._factor = Cholesky(lagrangian, plus_diagonal(matrix, damping), merit.scales.variables)

    def bend(self, direction: Array) -> Array:
        return self._curved @ direction

    def solve(self, b: Array) -> Array:
        return self._factor.solve(b)

    def direction(
        self, point: Point, gradient: Array, radius: Array, passes: Array
    ) -> tuple[Array, Array]:
        return self.solve(-gradient), np.int32(1)


def _lapack(name: str, like: np.ndarray) -> Any:
    from scipy.linalg import lapack  # slow to import

    return getattr(lapack, ("s" if like.dtype == np.float32 else "d") + name)


def _cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN."""
    if not is_known(matrix):
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failure = _lapack("potrf", matrix)(matrix.T, lower=True, overwrite_a=True, clean=False)
    return np.full_like(matrix, np.nan) if failure else factor


def _factor(lagrangian: Lagrangian, matrix: Array) -> Array:
    """Of a matrix with a unit diagonal."""

    def attempt(shift: Array) -> tuple[Array, Array]:
        factor = _cholesky(plus_diagonal(matrix, shift))
        return factor, isfinite(factor[-1, -1])

    return least_shifted(lagrangian, attempt, matrix)


def least_diagonal(lagrangian: Lagrangian, scaled: Array) -> Array:
    """A floor, for an entry that has rounded to 0 must not blow up the rest of its row."""
    precision = lagrangian.precision
    return maximum(precision.eps**2 * reduced(peaks=[scaled])[0], precision.tiny)


def least_shifted(
    lagrangian: Lagrangian, attempt: Callable[[Array], tuple[Any, Array]], like: Any
) -> Any:
    """The factor that `attempt` finds with the diagonal raised by as small a share as it can."""

    def again(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        return *attempt(carry[2]), constants.SHIFT_GROWTH * carry[2]

    def failed(carry: tuple[Any, Array, Array]) -> Array:
        return ~carry[1] & (carry[2] < constants.LARGEST_SHIFT)

    first = like, np.False_, lagrangian.number(lagrangian.precision.short_sum)
    return while_loop(failed, again, first)[0]
