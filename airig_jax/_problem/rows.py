"""A term bound to the structure of x: its rows and their slopes on a block of records."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._tracing.context import on_this_device
from .._tracing.kinks.rewriter import Setting, Use
from .._tracing.reading import Traced
from .._tracing.splitting import Kinks, kinks_of
from .._tracing.traits import Trait, entries_in_all, entries_per_record, traits_of
from .records import count_records, data_leaves
from .sparse import SparseRecord, is_sparse
from .terms import Cost, Term
from .trees import PyTree, all_finite, pytree, replace, when
from .variables import Variables


@pytree
@dataclass(frozen=True, eq=False)
class Block:
    """Some records of a term. Padding repeats real records, and is marked by `valid`."""

    data: PyTree
    weight: Any  # a scalar, one for each record, or None for a term without weights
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

    def each_record(self, fn: Callable[[PyTree, PyTree], Any], given: PyTree) -> Any:
        """`fn(record, its entry of given)`, stacked."""
        leaves, structure = jax.tree.flatten(self.data, is_leaf=is_sparse)

        def one(parts: list[Array], entry: PyTree) -> Any:
            record = [
                SparseRecord(leaf, part) if is_sparse(leaf) else part
                for leaf, part in zip(leaves, parts, strict=True)
            ]
            return fn(jax.tree.unflatten(structure, record), entry)

        index = jnp.arange(self.size, dtype=jnp.int32)
        return jax.vmap(one)([index if is_sparse(leaf) else leaf for leaf in leaves], given)

    def only(self, keep: Array) -> "Block":
        return replace(self, valid=keep if self.valid is None else self.valid & keep)

    def masked(self, rows: Array, fill: float = 0.0) -> Array:
        return rows if self.valid is None else jnp.where(self.valid[:, None], rows, fill)


class Rows:
    """Evaluates one term, whose function has been read, as an array of (records, rows of each).

    Attributes:
        affine, quadratic: the rows are certainly so in x.
        singular, partial: as in `Trait`; False is certain, and True only a warning.
        footprint: how many intermediate array entries each record of a block needs.
    """

    def __init__(
        self, term: Term, label: str, variables: Variables, unravel: Callable[[PyTree], PyTree]
    ) -> None:
        assert isinstance(term.fn, Traced)
        self.term, self.label = term, label
        self.kind = type(term)
        self.is_cost = isinstance(term, Cost)
        self.is_constraint = term._is_constraint
        self.one_sided = term._interval[0] == 0
        self.shared = term.data is None
        self.dtype = variables.dtype
        self.records = Block(term.data, getattr(term, "weight", None))
        self.fn, self._variables, self._unravel = term.fn, variables, unravel
        form, leaves = term.fn.form, len(variables.shapes)
        self.shape = form.types[form.body.outputs[0]].shape
        self.width = math.prod(self.shape)
        traits = traits_of(form, leaves)
        self.affine = Trait.CURVED not in traits
        self.quadratic = Trait.UNEVEN not in traits
        self.singular, self.partial = Trait.SINGULAR in traits, Trait.PARTIAL in traits
        entries = entries_in_all(form) if self.shared else entries_per_record(form, leaves)
        self.footprint = max(entries, self.width)
        limits = self.is_constraint and self.one_sided
        use = Use.SUM if self.is_cost else Use.LIMITS if limits else Use.OTHER
        self._setting = Setting(leaves, use, self.records.size)

    @property
    def kinks(self) -> Kinks:
        return kinks_of(self.fn.form, self._setting)

    @property
    def kinks_with_lengths(self) -> Kinks:
        """The same, with each norm that depends on the record as a `Shape.LENGTH`."""
        return kinks_of(self.fn.form, self._setting._replace(lengths=True))

    def on(self, records: Block) -> "Rows":
        """The same rows, with the same kinks, on other records. Even a cost's may have weights."""
        other = copy.copy(self)
        other.records = records
        return other

    def of(self, term: Term) -> "Rows":
        """The rows of a part of this term."""
        return Rows(term, self.label, self._variables, self._unravel)

    @property
    def sparse(self) -> bool:
        return any(map(is_sparse, data_leaves(self.records.data)))

    @property
    def record_entries(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in data_leaves(self.records.data))

    def mostly_reads(self, entries: int) -> bool:
        """Whether so many intermediate entries for each record are few beside its data."""
        return 2 * entries <= self.record_entries

    def record(self, x: PyTree, record: PyTree) -> Array:
        """The rows of one record, as a vector."""
        fn, x = on_this_device((self.fn, x))
        return fn(self._unravel(x), record).reshape(-1)

    def __call__(self, x: PyTree, block: Block, live: Array | None = None) -> Array:
        """The block's rows. Slopes pass only through records that are `live`, if it is given."""

        def one(record: PyTree, live: Array | None) -> Array:
            point = x
            if live is not None:
                point = jax.tree.map(lambda leaf: jnp.where(live, leaf, lax.stop_gradient(leaf)), x)
            return self.record(point, record)

        if self.shared:
            return one(None, None if live is None else live[0])[None]
        return block.each_record(one, live)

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

    def interval(self, block: Block) -> tuple[Any, Any]:
        """The multipliers' bounds, which broadcast against the block's rows."""
        lower, upper = self.kind._interval
        weight = self.dtype.type(1) if block.weight is None else block.weight
        weight = weight.reshape(-1, 1) if weight.ndim else weight
        return lower * weight, upper * weight

    def excess(self, rows: Array) -> Array:
        """The signed part of each row that a constraint forbids, or that a weight multiplies."""
        return jnp.maximum(rows, 0) if self.one_sided else rows

    def costs(self, rows: Array, block: Block) -> Array:
        """What each row of an objective term adds to the objective."""
        values = rows if self.is_cost else jnp.abs(self.excess(rows))
        return block.masked(values if block.weight is None else self.interval(block)[1] * values)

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
