"""K as products, for too many variables to hold a factor: preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.noise import noise
from .. import constants
from ..arrays import dot, total, where
from ..flow import while_loop
from ..merit.directions import column_squares
from ..merit.model import Model
from .system import Factor, System


class MatrixFree(System):
    @property
    def least_width(self) -> float:
        return constants.MATRIX_FREE_WIDTH

    def factor(self, model: Model, damping: Array, wanted: Any) -> Factor:
        diagonal = total([damping, model.curvature_diagonal, *_stiff_diagonals(model)])

        def solve(b: Array, budget: Any) -> tuple[Array, Array]:
            most = where(wanted, jnp.clip(budget, 1, constants.MOST_PRODUCTS), 0)
            times = lambda p: model.product(p) + damping * p  # noqa: E731
            found = conjugate_gradients(times, b, diagonal, constants.FORCING_TERM, most)
            return found.x, found.steps

        return Factor(solve, np.True_)


def _stiff_diagonals(model: Model) -> list[Array]:
    """Estimates of each part's diagonal of K, as if the entries of a corner were independent."""
    found = []
    for own in model.parts:
        roots = []
        for site, bend, weight in zip(
            own.part.sites, own.bends, own.lagrangian.weights, strict=True
        ):
            roots.append(jnp.sqrt(abs(weight * bend(jnp.sign(noise(site.shape, weight.dtype))))))
        found += [column_squares(own.lagrangian, roots)] if roots else []
    return found


class Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # the residual's squared norm under the preconditioner
    curved_up: Any  # along every direction so far
    steps: Any


def conjugate_gradients(
    times: Callable[[Array], Array], b: Array, diagonal: Array, share: float, most: Any
) -> Iterate:
    """Until the residual is this `share` of b, or a direction does not curve up."""

    def advanced(now: Iterate) -> Iterate:
        product = times(now.direction)
        curvature = dot(now.direction, product)
        length = where(curvature > 0, now.size / curvature, 0)
        residual = now.residual - length * product
        size = dot(residual, residual / diagonal)
        direction = residual / diagonal + size / now.size * now.direction
        x = now.x + length * now.direction
        return Iterate(x, residual, direction, size, curvature > 0, now.steps + 1)

    def going(now: Iterate) -> Array:
        return now.curved_up & (now.size > share**2 * first.size) & (now.steps < most)

    first = Iterate(jnp.zeros_like(b), b, b / diagonal, dot(b, b / diagonal), np.True_, np.int32(0))
    return while_loop(going, advanced, first, cheap=True)
