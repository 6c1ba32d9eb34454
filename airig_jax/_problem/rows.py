"""A term bound to the structure of x: its rows and their slopes on a block of records."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import jaxprs
from .records import count_records, data_leaves
from .slopes import needs_safe_slopes, with_safe_slopes
from .sparse import SparseRecord, is_sparse
from .terms import Cost, Term
from .trees import PyTree, all_finite, dtype_of, on_this_device, pytree, replace, when


@pytree
@dataclass(frozen=True, eq=False)
class Block:
    """Some records of a term. Padding repeats real records, and is marked by `valid`."""

    data: PyTree
    weight: Any  # a scalar, or one for each record
    valid: Any = None  # None if every record is real
    extra: PyTree = None  # a method's own arrays with one entry for each record

    @property
    def size(self) -> int:
        return count_records(self.data)

    def window(self, start: Array, size: int, shrink: int = 1) -> "Block":
        """`size` consecutive records, whose sparse parts fit in 1/`shrink` of their capacity."""

        def cut(leaf: Any) -> Any:
            if is_sparse(leaf):
                return leaf.window(start, size, math.ceil(leaf.capacity / shrink))
            if jnp.ndim(leaf) == 0:
                return leaf
            return lax.dynamic_slice_in_dim(leaf, start, size, allow_negative_indices=False)

        return jax.tree.map(cut, self, is_leaf=is_sparse)

    def take(self, indices: Array) -> "Block":
        """The chosen records, with sparse ones made dense."""

        def pick(leaf: Any) -> Any:
            if is_sparse(leaf):
                return leaf.dense_records(indices)
            return leaf.at[indices].get(mode="promise_in_bounds") if jnp.ndim(leaf) else leaf

        return jax.tree.map(pick, self, is_leaf=is_sparse)

    def only(self, keep: Array) -> "Block":
        return replace(self, valid=keep if self.valid is None else self.valid & keep)

    def masked(self, rows: Array, fill: float = 0.0) -> Array:
        return rows if self.valid is None else jnp.where(self.valid[:, None], rows, fill)


class Rows:
    """Evaluates one term as an array of (records, rows per record). It lives within one trace."""

    def __init__(
        self, term: Term, label: str, x: PyTree, unravel: Callable[[PyTree], PyTree]
    ) -> None:
        self.label = label
        self.kind = type(term)
        self.is_cost = isinstance(term, Cost)
        self.is_constraint = term._is_constraint
        self.one_sided = term._interval[0] == 0
        self.shared = term.data is None
        self.dtype = dtype_of(x)
        weight = jnp.asarray(getattr(term, "weight", 1.0), self.dtype)
        self.records = Block(jax.tree.map(jnp.asarray, term.data), weight)
        self._fn, self._x, self._unravel = term.fn, x, unravel
        traced = self._trace_one_record()
        self.shape: tuple[int, ...] = traced.out_avals[0].shape
        self.width = math.prod(self.shape)
        self.singular = jaxprs.may_be_singular(traced.jaxpr)
        self.kinked = jaxprs.may_have_kinks(traced.jaxpr)
        self._needs_safe_slopes = needs_safe_slopes(traced.jaxpr)

    def _stand_ins(self, count: int) -> PyTree:
        """Dense zeros shaped like `count` records, for tracing."""

        def zeros(leaf: Any) -> Array:
            dtype = self.dtype if is_sparse(leaf) else leaf.dtype
            return jnp.zeros((count, *leaf.shape[1:]), dtype)

        return jax.tree.map(zeros, self.records.data, is_leaf=is_sparse)

    def _call(self, x: PyTree, record: PyTree) -> Array:
        fn, x = on_this_device((self._fn, x))
        value = fn(self._unravel(x)) if self.shared else fn(self._unravel(x), record)
        if value is None or isinstance(value, dict | str):
            raise TypeError(f"it returned {type(value).__name__}, not a scalar or an array")
        value = jnp.asarray(value)
        if value.dtype == bool:
            raise TypeError("it returned booleans; return g(x) itself for g(x) <= 0 or g(x) == 0")
        if jnp.iscomplexobj(value):
            raise TypeError("it returned complex numbers")
        return value.astype(self.dtype)

    def _trace_one_record(self) -> Any:
        def first(leaf: Any) -> Any:
            if is_sparse(leaf):
                return SparseRecord(leaf, jnp.int32(0))
            return jnp.zeros(leaf.shape[1:], leaf.dtype)

        data = self.records.data
        try:
            return jax.make_jaxpr(
                lambda x: self._call(x, jax.tree.map(first, data, is_leaf=is_sparse))
            )(self._x)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            given = f"x of shape {jax.tree.map(jnp.shape, self._unravel(self._x))}"
            if not self.shared:
                shapes = jax.tree.map(lambda leaf: leaf.shape[1:], data, is_leaf=is_sparse)
                given += f" and one record of shape {shapes}"
            if self.sparse:
                given += " (a sparse record supports only `record @ w`)"
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(f"{self.label}: its function failed on {given}: {error}") from error

    @property
    def sparse(self) -> bool:
        return any(map(is_sparse, data_leaves(self.records.data)))

    @property
    def record_entries(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in data_leaves(self.records.data))

    @functools.cached_property
    def affine(self) -> bool:
        """True only if the rows are certainly affine in x."""
        return jaxprs.is_affine(lambda x: self(x, Block(self._stand_ins(1), 1.0)), self._x)

    @functools.cached_property
    def footprint(self) -> int:
        """How many intermediate array entries each further record of a block needs."""

        def entries(count: int) -> int:
            traced = jax.make_jaxpr(self)(self._x, Block(self._stand_ins(count), 1.0))
            return jaxprs.intermediate_entries(traced.jaxpr)

        return max(entries(3) - entries(2), self.width)

    def record(self, x: PyTree, record: PyTree) -> Array:
        """The rows of one record, as a vector."""
        if self._needs_safe_slopes:
            return with_safe_slopes(lambda: self._call(x, record)).reshape(-1)
        return self._call(x, record).reshape(-1)

    def __call__(self, x: PyTree, block: Block, live: Array | None = None) -> Array:
        """The block's rows. Slopes pass only through records that are `live`, if it is given."""
        leaves, structure = jax.tree.flatten(block.data, is_leaf=is_sparse)

        def one(parts: list[Array], live: Array | None) -> Array:
            record = [
                SparseRecord(leaf, part) if is_sparse(leaf) else part
                for leaf, part in zip(leaves, parts, strict=True)
            ]
            point = x
            if live is not None:
                point = jax.tree.map(lambda leaf: jnp.where(live, leaf, lax.stop_gradient(leaf)), x)
            return self.record(point, jax.tree.unflatten(structure, record))

        if self.shared:
            return one([], None if live is None else live[0])[None]
        index = jnp.arange(block.size, dtype=jnp.int32)
        return jax.vmap(one)([index if is_sparse(leaf) else leaf for leaf in leaves], live)

    def slopes(self, x: Array, block: Block, direction: Array) -> Array:
        """Each row's derivative along `direction`; 0 where it is NaN, as an idle row's may be."""
        _, slopes = jax.jvp(lambda x: self(x, block), *on_this_device(((x,), (direction,))))
        return block.masked(jnp.where(jnp.isfinite(slopes), slopes, 0))

    def pullback(self, x: PyTree, block: Block, weigh: Callable[[Array], Array]) -> PyTree:
        """Σ u·∇row over the block, where u = weigh(rows)."""
        x = on_this_device(x)
        rows, transpose = jax.vjp(lambda x: self(x, block), x)
        weights = block.masked(weigh(rows))
        (gradient,) = transpose(weights)
        # Gating gives each record its own copy of x, which a sparse block cannot afford.
        if self.is_cost or not self.singular or self.sparse:
            return gradient

        def without_idle_records(_: PyTree) -> PyTree:
            # 0 · NaN is NaN, so a zero weight is not enough to silence a record.
            live = (weights != 0).any(axis=1)
            return jax.vjp(lambda x: self(x, block, live), x)[1](weights)[0]

        return when(~all_finite(gradient), without_idle_records, gradient)

    def interval(self, block: Block) -> tuple[Array, Array]:
        """The multipliers' bounds, which broadcast against the block's rows."""
        lower, upper = self.kind._interval
        weight = jnp.reshape(block.weight, (-1, 1))
        return lower * weight, upper * weight

    def excess(self, rows: Array) -> Array:
        """The signed part of each row that a constraint forbids, or that a weight multiplies."""
        return jnp.maximum(rows, 0) if self.one_sided else rows

    def costs(self, rows: Array, block: Block) -> Array:
        """What each row of an objective term adds to the objective."""
        if self.is_cost:
            return block.masked(rows)
        return block.masked(self.interval(block)[1] * jnp.abs(self.excess(rows)))

    def cost_slopes(self, rows: Array, block: Block) -> Array:
        """A subgradient of `costs` with respect to the rows; 0 at a kink."""
        if self.is_cost:
            return jnp.ones_like(rows)
        return self.interval(block)[1] * jnp.sign(self.excess(rows))

    def penalty_slopes(self, rows: Array, penalty: str) -> Array:
        """A subgradient of a constraint's `penalties` with respect to the rows."""
        excess = self.excess(rows)
        return jnp.sign(excess) if self._is_linear(penalty) else excess

    def penalties(self, rows: Array, penalty: str) -> Array:
        """What each row of a constraint adds to the infeasibility measure φ."""
        excess = self.excess(rows)
        return excess if self._is_linear(penalty) else excess**2 / 2

    def _is_linear(self, penalty: str) -> bool:
        # The paper squares equalities under either penalty.
        return penalty == "hinge" and self.one_sided
