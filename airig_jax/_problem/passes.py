"""Passes over all the records of one term, on one device or on all the devices that hold them."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from .._tracing.context import on_this_device
from .problem import Layout
from .records import data_leaves
from .rows import Block, Rows
from .sparse import is_sparse
from .terms import Term
from .trees import PyTree, replace, tree_add

T = TypeVar("T")

# A pass works on as many records at once as keeps its intermediate arrays below this many entries.
_PASS_ENTRIES = 2**23
# On a CPU, XLA's sums over larger arrays than this take several times as long for each entry.
_CPU_PASS_ENTRIES = 2**20
# So many stay in a CPU's cache.
_CACHED_ENTRIES = 2**16
# Sparse blocks of very different sizes get windows that differ by powers of this factor.
_WINDOW_RATIO = 4


class Passes:
    """One term's records. Arrays with an entry per record have `rows.records.size` of them."""

    def __init__(
        self,
        rows: Rows,
        agents: int,
        layout: Layout | None,
        counts: tuple[int, ...] | None,
        name: str | None,
    ) -> None:
        self.rows, self.name = rows, name
        self._layout = layout if counts else None
        self.counts = counts or (rows.records.size,)
        self._agents = self._layout.agents if self._layout else (1 if rows.shared else agents,)
        self.count, self.sharded = sum(self.counts), self._layout is not None
        self.shape = rows.shape if rows.shared else (self.count, *rows.shape)  # as the user sees it
        shares = zip(self.counts, self._agents, strict=True)
        self.block_size = max(math.ceil(count / max(agents, 1)) for count, agents in shares)

    def of(self, term: Term) -> "Passes":
        """Passes over a part of this term, which has the same records or none."""
        counts = self.counts if self.sharded and term.data is not None else None
        return Passes(self.rows.of(term), sum(self._agents), self._layout, counts, None)

    def records(self, extra: PyTree = None) -> Block:
        return replace(self.rows.records, extra=extra)

    def specs(self, records: Block) -> Block:
        """How `jax.shard_map` splits the records."""
        split = PartitionSpec(self._layout.axis) if self._layout else PartitionSpec()
        return jax.tree.map(lambda leaf: split if jnp.ndim(leaf) else PartitionSpec(), records)

    def valid(self) -> Array:
        """Which records are real, as opposed to a device's padding."""
        each = self.rows.records.size // len(self.counts)
        return (jnp.arange(each)[None] < jnp.asarray(self.counts)[:, None]).reshape(-1)

    def without_padding(self, per_record: Any) -> Any:
        if self.count == len(per_record):
            return per_record
        shares = per_record.reshape(len(self.counts), -1, *per_record.shape[1:])
        library = np if isinstance(shares, np.ndarray) else jnp
        return library.concatenate([shares[i, :count] for i, count in enumerate(self.counts)])

    def with_padding(self, per_record: np.ndarray) -> np.ndarray:
        """The inverse of `without_padding`, with zeros."""
        padded = np.zeros((self.rows.records.size, *per_record.shape[1:]), per_record.dtype)
        padded[self.without_padding(np.arange(len(padded)))] = per_record
        return padded

    def _here(self, per_device: tuple[int, ...]) -> Any:
        """This device's entry."""
        if len(set(per_device)) == 1:
            return per_device[0]
        assert self._layout is not None
        return jnp.asarray(per_device, jnp.int32)[lax.axis_index(self._layout.axis)]

    def on_devices(self, fn: Callable[[Block], Any], extra: PyTree) -> tuple[Any, Any]:
        """Run `fn(records) -> (summary, per record)`; summaries gain a leading device axis."""

        def on_device(records: Block) -> tuple[Any, Any]:
            if self.count < records.size * len(self.counts):
                records = records.only(jnp.arange(records.size) < self._here(self.counts))
            summary, per_record = fn(records)
            return jax.tree.map(lambda leaf: leaf[None], summary), per_record

        records = self.records(extra)
        if self._layout is None:
            return on_device(records)
        return jax.shard_map(
            on_device,
            mesh=self._layout.mesh,
            in_specs=(self.specs(records),),
            out_specs=PartitionSpec(self._layout.axis),
            check_vma=False,
        )(records)

    def summed(self, fn: Callable[[Block], Any], extra: PyTree) -> tuple[Any, Any]:
        """Run `fn(records) -> (summand, per record)` on each device's records."""
        if self._layout is None:
            return fn(self.records(extra))
        summands, per_record = self.on_devices(fn, extra)
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), summands), per_record

    def taken(self, places: Array) -> Block:
        """These records, on every device. No others leave theirs."""
        if self._layout is None:
            return self.rows.records.take(places)
        device, within = jnp.divmod(places, self.rows.records.size // len(self.counts))

        def candidates(records: Block) -> tuple[Block, None]:
            return replace(records, valid=None).take(on_this_device(within)), None

        def picked(each: Array) -> Array:
            return each[0] if each.ndim == 1 else each[device, np.arange(len(places))]

        return jax.tree.map(picked, self.on_devices(candidates, None)[0])

    def on_agent(self, records: Block, agent: Array, fn: Callable[[Block], T]) -> T:
        """`fn(block)` for one of this device's agents, whose blocks lie end to end in `records`."""
        size = self.block_size
        if self.rows.shared:
            return fn(records)
        count, agents = self._here(self.counts), self._here(self._agents)
        if isinstance(count * agents, int) and count == size * agents:
            start, keep = agent * size, None
        else:
            small, spare = divmod(count, agents + (agents == 0))
            first = agent * small + jnp.minimum(agent, spare)
            start = jnp.minimum(first, records.size - size)
            offsets = jnp.arange(size, dtype=start.dtype) - (first - start)
            keep = (offsets >= 0) & (offsets < small + (agent < spare).astype(start.dtype))

        def on_window(shrink: int) -> T:
            block = records.window(start, size, shrink)
            return fn(block if keep is None else block.only(keep))

        sparse = [leaf for leaf in data_leaves(records.data) if is_sparse(leaf)]
        # A few long records must not set the price of every block.
        skew = max((m.capacity * records.size / (len(m.owners) * size) for m in sparse), default=1)
        shrinks = [_WINDOW_RATIO**k for k in range(1 + int(math.log(max(skew, 1), _WINDOW_RATIO)))]
        if len(shrinks) == 1:
            return on_window(1)
        fits = [
            m.ends[start + size - 1] - m.starts[start]
            <= jnp.asarray([math.ceil(m.capacity / shrink) for shrink in shrinks], jnp.int32)
            for m in sparse
        ]
        level = jnp.all(jnp.stack(fits), axis=0).sum() - 1
        return lax.switch(level, [functools.partial(on_window, shrink) for shrink in shrinks])

    def sum_and_max(self, fn: Callable[[Block], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Reduce the two scalars of `fn(block)` over the agents, one block at a time."""

        def on_device(records: Block) -> tuple[tuple[Array, Array], None]:
            def add(agent: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
                total, largest = self.on_agent(records, agent, fn)
                if len(set(self._agents)) > 1:
                    real = agent < self._here(self._agents)
                    total, largest = jnp.where(real, total, 0), jnp.where(real, largest, 0)
                return totals[0] + total, jnp.maximum(totals[1], largest)

            zero = jnp.zeros((), self.rows.dtype)
            return lax.fori_loop(np.int32(0), np.int32(max(self._agents)), add, (zero, zero)), None

        (totals, largest), _ = self.on_devices(on_device, None)
        return totals.sum(), largest.max()

    def map(
        self,
        fn: Callable[[Block], tuple[Any, Any]],
        extra: PyTree = None,
        copies: int = 1,
        entries: int = 0,
    ) -> tuple[Any, Any]:
        """Run `fn(block) -> (summand, per record)` on all records, in as few blocks as fit.

        `copies` is how many directions `fn` differentiates in at once. If it writes so many
        `entries` for each record and reads them back, the blocks are ones that stay in the cache.
        """
        # Slicing copies the data, so it only pays where the intermediates are larger than that.
        needed = max(self.rows.footprint * copies, entries)
        whole = self.rows.sparse or self.rows.mostly_reads(needed)
        on_cpu = _CACHED_ENTRIES if entries else _CPU_PASS_ENTRIES
        most = min(on_cpu, _PASS_ENTRIES) if jax.default_backend() == "cpu" else _PASS_ENTRIES

        def on_device(records: Block) -> tuple[Any, Any]:
            chunks = 1 if whole else min(records.size, -(-records.size * needed // most))
            return fn(records) if chunks == 1 else _in_chunks(fn, records, chunks)

        return self.summed(on_device, extra)

    def slopes(self, x: Array, direction: Array) -> Array:
        """Every row's derivative along `direction`."""
        return self.map(lambda block: (None, self.rows.slopes(x, block, direction)))[1]


def _in_chunks(
    fn: Callable[[Block], tuple[Any, Any]], records: Block, chunks: int
) -> tuple[Any, Any]:
    size = math.ceil(records.size / chunks)
    chunks = math.ceil(records.size / size)

    @jax.jit  # so that asking for its shapes and calling it share one trace
    def on_chunk(first: Array) -> tuple[Any, Any]:
        start = jnp.minimum(first, records.size - size)
        block = records.window(start, size)
        if records.size % size:
            block = block.only(start + jnp.arange(size, dtype=jnp.int32) >= first)
        return fn(block)

    def add(carry: tuple[Any, Any], first: Array) -> tuple[tuple[Any, Any], None]:
        summand, part = on_chunk(first)
        whole = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            carry[1],
            part,
        )
        return (tree_add(carry[0], summand), whole), None

    summand, part = on_chunk.eval_shape(jnp.int32(0))
    empty = (
        jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), summand),
        jax.tree.map(lambda leaf: jnp.zeros((records.size, *leaf.shape[1:]), leaf.dtype), part),
    )
    # The last chunk overlaps the one before it, so it goes first and is partly overwritten.
    return lax.scan(add, empty, jnp.arange(chunks, dtype=jnp.int32) * size, reverse=True)[0]
