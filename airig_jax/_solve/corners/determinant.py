"""−log det z. It is smooth, and a corner only so that no step leaves the definite matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ..arrays import where
from ..constants import Precision
from .kind import Kind, Rounded, Rounding, length
from .matrices import as_matrix, as_vector, order


class Determinant(Kind):
    has_multiplier = drops_barrier = False

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        slope = self.typical_slope(z)
        bend = Partial(_curvature, as_matrix(slope))
        return Rounded(slope, jnp.zeros_like(z[..., :1]), lambda u: bend)

    def typical_slope(self, z: Array) -> Array:
        return self.projected(z, None) + 0 * self.value(z)

    def value(self, z: Array) -> Array:
        matrix = as_matrix(z)
        sign, value = jnp.linalg.slogdet(matrix)
        return where(_is_inside(matrix, sign), -value, np.nan)[..., None]

    def projected(self, z: Array, rounding: Rounding | None) -> Array:
        return -as_vector(jnp.linalg.inv(as_matrix(z)).mT)

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        return u

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, jnp.zeros_like(z[..., :1])

    def curves(self, entries: int) -> bool:
        return True

    def holds(self, u: Array) -> Array:
        return jnp.zeros_like(u[..., :1], bool)

    def barriers(self, entries: int) -> float:
        return 0.0

    def dimension(self, entries: int) -> int:
        return order(entries)

    def distance(self, z: Array) -> Array:
        return self.dimension(z.shape[-1]) ** 0.5 / length(self.projected(z, None))


def _curvature(slope: Array, dz: Array) -> Array:
    return as_vector(slope @ as_matrix(dz).mT @ slope)


def _is_inside(matrix: Array, sign: Array) -> Array:
    """Whether its eigenvalues are positive. Of a product of matrices, only the sign tells."""
    factor = lax.linalg.cholesky(matrix)
    above, below = (
        abs(each).max(axis=(-2, -1)) for each in (jnp.triu(matrix, 1), jnp.tril(matrix, -1))
    )
    skew, size = (abs(each).max(axis=(-2, -1)) for each in (matrix - matrix.mT, matrix))
    triangular = jnp.diagonal(matrix, axis1=-2, axis2=-1).min(axis=-1) > 0
    other = (skew > Precision.of(matrix.dtype).loose * size) & (sign > 0)
    return jnp.isfinite(factor[..., -1, -1]) | where(
        jnp.minimum(above, below) == 0, triangular, other
    )
