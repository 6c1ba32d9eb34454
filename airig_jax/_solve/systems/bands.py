"""The factor of a positive definite band matrix, in plain JAX."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .orderings import Pattern

# A CPU runs a loop over the columns of a band up to this wide faster than products of blocks.
NARROW = 32
# An accelerator launches kernels for each block, so it gets few and large ones.
_ACCELERATOR_BLOCK = 128


class Band(Protocol):
    def factor(self, entries: Array) -> Array:
        """From the entries of the pattern. It is not finite unless the matrix is positive."""

    def solve(self, factor: Array, b: Array) -> Array: ...


def band_of(pattern: Pattern) -> Band:
    if jax.default_backend() != "cpu":
        return _ByBlocks(pattern, max(pattern.band, _ACCELERATOR_BLOCK))
    if pattern.band > NARROW:
        return _ByBlocks(pattern, pattern.band)
    return _ByColumns(pattern, max(pattern.band, 1))


def _placed(entries: Array, places: np.ndarray, shape: tuple[int, ...]) -> Array:
    flat = jnp.zeros(np.prod(shape), entries.dtype).at[places]
    return flat.set(entries, mode="promise_in_bounds", unique_indices=True).reshape(shape)


class _ByColumns:
    """L·D·Lᵀ. A row of the factor has one over the pivot, and then L below it."""

    def __init__(self, pattern: Pattern, width: int) -> None:
        self._width = width
        self.shape: tuple[int, ...] = len(pattern.order), width + 1
        self._places = pattern.columns * (width + 1) + pattern.rows - pattern.columns

    def factor(self, entries: Array) -> Array:
        def eliminated(owed: Array, column: Array) -> tuple[Array, Array]:
            column += jnp.pad(owed[:, 0], (0, 1))
            below = column[1:] / column[0]
            owed = jnp.pad(owed[1:, 1:], (0, 1)) - below[:, None] * column[None, 1:]
            return owed, jnp.concatenate([1 / column[:1], below])

        columns = _placed(entries, self._places, self.shape)
        factor = lax.scan(eliminated, jnp.zeros((self._width,) * 2, entries.dtype), columns)[1]
        return jnp.where(factor[:, :1] > 0, factor, np.nan)

    def solve(self, factor: Array, b: Array) -> Array:
        def forward(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            column, value = given[0], given[1] + owed[0]
            return jnp.pad(owed[1:], (0, 1)) - column[1:] * value, value * column[0]

        def backward(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            value = given[1] - (given[0][1:] * later).sum()
            return jnp.concatenate([value[None], later[:-1]]), value

        zeros = jnp.zeros(self._width, b.dtype)
        halfway = lax.scan(forward, zeros, (factor, b))[1]
        return lax.scan(backward, zeros, (factor, halfway), reverse=True)[1]


class _ByBlocks:
    """Cholesky's, on square blocks: for each, its own factor and that of the block to its left."""

    def __init__(self, pattern: Pattern, size: int) -> None:
        n = len(pattern.order)
        self._size, self._count, self._spare = size, -(-n // size), -n % size
        self.shape: tuple[int, ...] = self._count, 2, size, size
        filling = np.arange(n, n + self._spare, dtype=np.int32)
        (block, row), (left, column) = (
            np.divmod(np.r_[each, filling], size) for each in (pattern.rows, pattern.columns)
        )
        self._places = ((2 * block + (left < block)) * size + row) * size + column

    def factor(self, entries: Array) -> Array:
        def eliminated(last: Array, blocks: Array) -> tuple[Array, Array]:
            left = lax.linalg.triangular_solve(last, blocks[1], lower=True, transpose_a=True)
            own = lax.linalg.cholesky(blocks[0] - left @ left.T, symmetrize_input=False)
            return own, jnp.stack([own, left])

        entries = jnp.pad(entries, (0, self._spare), constant_values=1)
        blocks = _placed(entries, self._places, self.shape)
        return lax.scan(eliminated, jnp.eye(self._size, dtype=entries.dtype), blocks)[1]

    def solve(self, factor: Array, b: Array) -> Array:
        def forward(last: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            (own, left), part = given
            value = jax.scipy.linalg.solve_triangular(own, part - left @ last, lower=True)
            return value, value

        def backward(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            (own, left), part = given
            value = jax.scipy.linalg.solve_triangular(own, part - owed, trans=1, lower=True)
            return value @ left, value

        zeros, parts = jnp.zeros(self._size, b.dtype), jnp.pad(b, (0, self._spare))
        halfway = lax.scan(forward, zeros, (factor, parts.reshape(self._count, -1)))[1]
        return lax.scan(backward, zeros, (factor, halfway), reverse=True)[1].reshape(-1)[: len(b)]
