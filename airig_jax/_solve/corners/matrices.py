"""What the corners on symmetric matrices share. Each matrix lies row by row along a last axis.

Nothing here differentiates `eigh`, since eigenvalues usually coincide at a solution.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import change_in, positive, where
from ..constants import Precision


def order(entries: int) -> int:
    return math.isqrt(entries)


def as_matrix(z: Array) -> Array:
    return z.reshape(*z.shape[:-1], order(z.shape[-1]), -1)


def as_vector(matrix: Array) -> Array:
    return matrix.reshape(*matrix.shape[:-2], -1)


def trace(z: Array) -> Array:
    return z[..., :: order(z.shape[-1]) + 1].sum(axis=-1, keepdims=True)


def diagonal(values: Array) -> Array:
    return where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)


def eigh(z: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(as_matrix(z), symmetrize_input=False)
    return values, vectors


def composed(vectors: Array, values: Array) -> Array:
    return as_vector(vectors * values[..., None, :] @ vectors.mT)


class Curvature(NamedTuple):
    """A linear map that weighs each entry of a matrix, in a basis."""

    basis: Array
    weights: Array

    def __call__(self, dz: Array, fixed_trace: bool) -> Array:
        du = self.weights * (self.basis.mT @ as_matrix(dz) @ self.basis)
        if fixed_trace:
            own = self.weights * diagonal(jnp.ones_like(du[..., 0]))
            du -= own * (trace(as_vector(du)) / positive(trace(as_vector(own))))[..., None]
        return as_vector(self.basis @ du @ self.basis.mT)


def of_projection(values: Array, vectors: Array, shares: Array, free: Array) -> Curvature:
    """Daleckii and Krein's divided differences. The `shares` are clipped unless they are `free`."""
    rise, run = (abs(each[..., None] - each[..., None, :]) for each in (shares, values))
    clipped = ~free[..., None] & ~free[..., None, :]
    ratio = where(clipped & (rise < 0.5), 0, jnp.minimum(rise / positive(run), 1))
    return Curvature(vectors, where(free[..., None] & free[..., None, :], 1, ratio))


def primal_dual(plain: Curvature, edges: list[tuple[Array, Array]], barrier: Array) -> Curvature:
    """With Nesterov and Todd's scaling; or `plain`, whose basis is the slope's, with no barrier.

    Each edge of U has the eigenvalues of its force, and the multiplier's distance from it.
    """
    scalings = [
        _scaling(forces, plain.basis.mT @ room @ plain.basis, barrier) for forces, room in edges
    ]
    # Each of two scalings is large where the other is small, so one basis nearly suits both.
    turn = eigh(as_vector(functools.reduce(jnp.subtract, scalings)))[1]
    diagonals = (jnp.maximum((turn * (each @ turn)).sum(axis=-2), 0) for each in scalings)
    weights = 1 / (1 + sum(a[..., None] * a[..., None, :] for a in diagonals))
    has_barrier = jnp.broadcast_to(barrier > 0, (*turn.shape[:-2], 1))[..., None]
    return Curvature(
        where(has_barrier, plain.basis @ turn, plain.basis),
        where(has_barrier, weights, plain.weights),
    )


def _scaling(forces: Array, room: Array, barrier: Array) -> Array:
    """The W for which W · room · W is the diagonal matrix of the forces."""
    root, precision = jnp.sqrt(forces), Precision.of(room.dtype)
    products, basis = eigh(as_vector(root[..., None] * room * root[..., None, :]))
    products = jnp.maximum(products, precision.half_digits * barrier + precision.tiny)
    return as_matrix(composed(root[..., None] * basis, lax.rsqrt(products)))


# The eigenvalues -> (their projection, and which entries of that are free).
Clip = Callable[[Array], tuple[Array, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def projection(clip: Clip, fixed_trace: bool, v: Array) -> Array:
    # Inside a loop, JAX forgets the rule below after one derivative.
    values, vectors = eigh(lax.stop_gradient(v))
    shares, free = clip(values)
    change = of_projection(values, vectors, shares, free)(change_in(v), fixed_trace)
    return composed(vectors, shares) + change


@projection.defjvp
def _projection_jvp(clip: Clip, fixed_trace: bool, primals: Any, tangents: Any) -> Any:
    values, vectors = eigh(*primals)
    change = of_projection(values, vectors, *clip(values))(tangents[0], fixed_trace)
    return projection(clip, fixed_trace, *primals), change
