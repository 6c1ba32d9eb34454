"""z ⪯ 0 for a symmetric matrix: the corner of an inequality, on the spectrum."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..arrays import where
from . import matrices
from .kind import Kind, Rounded, Rounding, complementary, summed
from .matrices import Curvature, as_matrix, composed, eigh, order


class Semidefinite(Kind):
    is_constraint = turns = True

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        _, width, size, barrier = rounding
        values, vectors = eigh(rounding.shifted(z))
        p, slack = complementary(values, barrier)

        def bend(u: Array) -> Partial:
            plain = matrices.of_projection(values, vectors, p, values >= 0)
            curvature = matrices.primal_dual(plain, [(slack, as_matrix(u / size))], barrier)
            return Partial(_bent, curvature, size / width)

        return Rounded(size * composed(vectors, p), jnp.zeros_like(z[..., :1]), bend)

    def projected(self, z: Array, rounding: Rounding) -> Array:
        return rounding.size * matrices.projection(_clipped, False, rounding.shifted(z))

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        values, vectors = eigh(u - kept * old)
        return kept * old + composed(vectors, jnp.maximum(values, 0))

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, summed(u * z)

    def holds(self, u: Array) -> Array:
        return matrices.trace(u) > 0

    def barriers(self, entries: int) -> float:
        return order(entries)

    def edges(self, entries: int) -> int:
        return entries

    def dimension(self, entries: int) -> int:
        return order(entries)

    def distance(self, z: Array) -> Array:
        return abs(eigh(z)[0]).mean(axis=-1, keepdims=True)

    def outward(self, like: Array) -> Array:
        return matrices.as_vector(matrices.diagonal(jnp.ones_like(as_matrix(like)[..., 0])))

    def violation(self, z: Array) -> Array:
        return jnp.maximum(eigh(z)[0], 0)


def _clipped(values: Array) -> tuple[Array, Array]:
    return where(values >= 0, values, 0), values >= 0


def _bent(curvature: Curvature, rho: Array, dz: Array) -> Array:
    return rho * curvature(dz, fixed_trace=False)
