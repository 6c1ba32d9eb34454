"""Real symmetric matrices whose eigenvalues are the spectrum of another matrix."""

from typing import Any

import jax.numpy as jnp


def as_real(matrix: Any) -> Any:
    """A complex matrix as a real one that has each eigenvalue or singular value twice."""
    if not jnp.iscomplexobj(matrix):
        return matrix
    return _blocks([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def hermitian(matrix: Any, lower: bool) -> Any:
    """As `eigh` reads it, from one triangle."""
    order = matrix.shape[-1]
    kept = jnp.tri(order, dtype=bool) if lower else jnp.tri(order, dtype=bool).T
    return as_real(jnp.where(jnp.broadcast_to(kept, matrix.shape), matrix, matrix.conj().mT))


def dilation(matrix: Any) -> Any:
    """Its eigenvalues are plus and minus the singular values, and zeros."""
    matrix = as_real(matrix)
    *batch, rows, columns = matrix.shape
    zeros = [jnp.zeros((*batch, each, each), matrix.dtype) for each in (rows, columns)]
    return _blocks([[zeros[0], matrix], [matrix.mT, zeros[1]]])


def _blocks(rows: list[list[Any]]) -> Any:
    return jnp.concatenate([jnp.concatenate(row, axis=-1) for row in rows], axis=-2)


def flat(matrix: Any) -> Any:
    return matrix.reshape(*matrix.shape[:-2], -1)


def scaled(z: Any, scale: Any) -> Any:
    """The scale has the first axes of z, as has the shift below."""
    return z * jnp.expand_dims(scale, range(scale.ndim, z.ndim))


def plus_identity(matrix: Any, shift: Any) -> Any:
    unit = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    return matrix + jnp.where(unit, shift[..., None, None], 0)
