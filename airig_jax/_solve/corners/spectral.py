"""A sum of the largest eigenvalues of a symmetric z: the corner of a vector, on the spectrum.

Its multiplier is a matrix whose eigenvalues lie in the vector's U.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..constants import Precision
from . import matrices
from .kind import Kind, Rounded, Rounding, summed
from .matrices import Curvature, as_matrix, composed, eigh, order
from .ordered import Ordered, is_free


class Spectral(Kind):
    must_rise = turns = True

    def __init__(self, vector: Ordered) -> None:
        self._vector = vector

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        centre, width, _, barrier = rounding
        pull = (1 - barrier) * centre
        values, vectors = eigh(pull + z / width)
        shares, lower, upper = self._vector.shares(values, _plain(values, barrier))
        slope = composed(vectors, shares)

        def bend(u: Array) -> Partial:
            edges = [(lower, as_matrix(u))]
            if upper is not None:
                edges.append((upper, matrices.diagonal(jnp.ones_like(values)) - as_matrix(u)))
            plain = matrices.of_projection(values, vectors, shares, is_free(shares))
            return Partial(_bent, matrices.primal_dual(plain, edges, barrier), 1 / width)

        value = barrier * self._vector.barrier_value(shares, eigh(centre)[0])
        value -= summed((slope - pull) ** 2) / 2
        return Rounded(slope, self.tangent(z, slope)[1] + width * value, bend)

    def value(self, z: Array) -> Array:
        return self._vector.value(eigh(z)[0])

    def projected(self, z: Array, rounding: Rounding) -> Array:
        return matrices.projection(self._clipped, True, rounding.centre + z / rounding.width)

    def _clipped(self, values: Array) -> tuple[Array, Array]:
        shares = self._vector.projected(values, _plain(values, 0))
        return shares, is_free(shares)

    def inside(self, u: Array, old: Array, kept: Array) -> Array:
        values, vectors = eigh((u - kept * old) / (1 - kept))
        return kept * old + (1 - kept) * composed(vectors, self._vector.fitted(values))

    def tangent(self, z: Array, u: Array) -> tuple[Array, Array]:
        return u, summed(u * z) - self.value(z)

    def holds(self, u: Array) -> Array:
        return summed(u * u) < self._vector.count(u) * (1 - Precision.of(u.dtype).half_digits)

    def typical_slope(self, z: Array) -> Array:
        return super().typical_slope(z) * self._vector.count(z)

    def barriers(self, entries: int) -> float:
        return self._vector.barriers(order(entries))

    def edges(self, entries: int) -> int:
        return entries

    def dimension(self, entries: int) -> int:
        return order(entries)

    def distance(self, z: Array) -> Array:
        return self._vector.distance(eigh(z)[0])

    def clearance(self, z: Array) -> Array:
        return self._vector.clearance(eigh(z)[0])


def _plain(values: Array, barrier: Any) -> Rounding:
    """For values that are already shifted and scaled."""
    one = values.dtype.type(1)
    return Rounding(jnp.zeros_like(values), one, one, barrier)


def _bent(curvature: Curvature, rho: Array, dz: Array) -> Array:
    return rho * curvature(dz, fixed_trace=True)
