"""Sparse matrices as term data, stored so that time and memory follow the nonzeros."""

import sys
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.evaluation import ImplicitVector
from .trees import STATIC, pytree, replace

_WIDTHS = (1, 2, 4, 6, 8, 12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128)
# What summing one more segment into its record costs, in units of one stored entry.
_SEGMENT_COST = 2


def _round_up(count: int) -> int:
    """Keep five leading bits, so that matrices of nearly equal size share a compiled program."""
    unit = 1 << max(count.bit_length() - 5, 0)
    return max(-(-count // unit) * unit, 1)


def _segment_width(lengths: np.ndarray) -> int:
    """The cheapest segment width for records with these numbers of nonzeros."""
    return min(_WIDTHS, key=lambda width: (-(-lengths // width)).sum() * (width + _SEGMENT_COST))


@pytree
@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Each record cut into segments of equal width, so that a long one pads no other."""

    columns: Any  # (segments, width)
    values: Any  # (segments, width)
    owners: Any  # (segments,): the record of each segment, ascending
    starts: Any  # (records,): the first segment of each record
    ends: Any  # (records,): one past its last
    features: int = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)  # bounds the segments in one record
    capacity: int = field(metadata=STATIC)  # bounds the segments in one agent's block

    @classmethod
    def from_scipy(cls, matrix: Any, width: int | None = None) -> "SparseMatrix":
        matrix = matrix.tocsr()
        lengths = np.diff(matrix.indptr).astype(np.int64)
        width = width or _segment_width(lengths)
        counts = -(-lengths // width)
        starts = np.concatenate([[0], np.cumsum(counts)])
        segments = _round_up(int(starts[-1]))
        stored = int(lengths.sum())
        slots = np.repeat(starts[:-1] * width - matrix.indptr[:-1], lengths)
        slots += np.arange(stored)
        columns = np.zeros((segments, width), np.int32)
        values = np.zeros((segments, width), float)
        columns.reshape(-1)[slots] = matrix.indices[:stored]
        values.reshape(-1)[slots] = matrix.data[:stored]
        owners = np.full(segments, len(lengths), np.int32)
        owners[: starts[-1]] = np.repeat(np.arange(len(lengths)), counts)
        longest = _round_up(int(counts.max(initial=0)))
        edges = starts.astype(np.int32)
        features = int(matrix.shape[1])
        return cls(columns, values, owners, edges[:-1], edges[1:], features, longest, segments)

    def to_scipy(self) -> Any:
        import scipy.sparse  # already loaded by whoever made the matrix

        values, columns = np.array(self.values), np.array(self.columns)
        offsets = np.append(0, np.asarray(self.ends, np.int64)) * values.shape[1]
        matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), offsets), self.shape)
        matrix.eliminate_zeros()
        return matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1], self.features

    def with_segments(self, count: int) -> "SparseMatrix":
        """The same matrix, padded to `count` segments."""
        spare = (0, count - len(self.owners))
        columns, values = (np.pad(array, (spare, (0, 0))) for array in (self.columns, self.values))
        owners = np.pad(self.owners, spare, constant_values=self.shape[0])
        return replace(self, columns=columns, values=values, owners=owners)

    def for_blocks_of(self, size: int) -> "SparseMatrix":
        """The same matrix, knowing how many segments `size` consecutive records can hold."""
        ends = np.asarray(self.ends)[size - 1 :]
        most = int((ends - np.asarray(self.starts)[: len(ends)]).max(initial=0))
        return replace(self, capacity=min(_round_up(most), len(self.owners)))

    def window(self, start: Array, size: int, capacity: int) -> "SparseMatrix":
        """Records start to start + size, which must fit in `capacity` segments."""
        starts, ends = (lax.dynamic_slice_in_dim(a, start, size) for a in (self.starts, self.ends))
        first = jnp.minimum(starts[0], len(self.owners) - capacity)
        columns, values, owners = (
            lax.dynamic_slice_in_dim(array, first, capacity)
            for array in (self.columns, self.values, self.owners)
        )
        arrays = columns, values, owners - start, starts - first, ends - first
        return SparseMatrix(*arrays, self.features, self.longest, capacity)

    def dense_records(self, indices: Array) -> Array:
        """The chosen records as a dense array."""
        segments = self.starts[indices][:, None] + jnp.arange(self.longest, dtype=jnp.int32)[None]
        owned = segments < self.ends[indices][:, None]
        segments = jnp.where(owned, segments, 0)
        values = jnp.where(owned[..., None], self.values[segments], 0)
        record = jnp.arange(len(indices))[:, None, None]
        dense = jnp.zeros((len(indices), self.features), values.dtype)
        return dense.at[record, self.columns[segments]].add(values)

    def times(self, w: Array) -> Array:
        values = jnp.expand_dims(self.values, range(2, w.ndim + 1))
        # Indexing would copy the columns at every product, in case some were negative.
        along = lax.GatherDimensionNumbers(tuple(range(1, w.ndim)), (0,), (0,))
        columns, entry = self.columns.reshape(-1, 1), (1, *w.shape[1:])
        picked = lax.gather(w, columns, along, entry, mode="promise_in_bounds")
        sums = (values * picked.reshape(*self.columns.shape, *w.shape[1:])).sum(axis=1)
        # Segments of records outside a window have owners out of range, and are dropped.
        return jax.ops.segment_sum(sums, self.owners, self.shape[0], indices_are_sorted=True)


@dataclass(frozen=True, eq=False)
class SparseRecord(ImplicitVector):
    """One record of a sparse matrix, as a traced function is given it."""

    block: SparseMatrix
    index: Array

    def times(self, w: Array) -> Array:
        # Under vmap only the index is batched, so the whole block is multiplied once.
        return self.block.times(w).at[self.index].get(mode="promise_in_bounds")

    def dense(self) -> Array:
        return self.block.dense_records(self.index[None])[0]


@pytree
@dataclass(frozen=True, eq=False)
class TracedRecord:
    """A sparse record as the user's function sees it: only `record @ w` and `w @ record` work."""

    _entries: Any

    __array_ufunc__ = None
    ndim = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self._entries.shape

    def __matmul__(self, w: Any) -> Array:
        w = jnp.asarray(w)
        if w.ndim not in (1, 2) or len(w) != self.shape[0]:
            raise TypeError(f"a sparse record of shape {self.shape} cannot multiply {w.shape}")
        return lax.dot(self._entries, w.astype(self._entries.dtype))

    def __rmatmul__(self, w: Any) -> Array:
        return self @ jnp.asarray(w).T

    dot = __matmul__


def is_scipy_matrix(leaf: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(leaf)


def is_real_scipy_matrix(leaf: Any) -> bool:
    return is_scipy_matrix(leaf) and leaf.ndim == 2 and leaf.dtype.kind in "biuf"


def is_sparse(node: Any) -> bool:
    return isinstance(node, SparseMatrix)
