"""One term's Jacobian and second derivatives, inside a program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.noise import noise
from .._problem.passes import Passes
from .._problem.rows import Block, Rows
from .._tracing.context import on_this_device
from .arrays import finite_part, maximum, where
from .constants import MOST_JACOBIAN_PASSES, PROBES, Precision

# Bounds the intermediate arrays of the records and directions that are differentiated at once.
_CHUNK_ENTRIES = 2**20
# Near a solution about n rows are active, so larger chunks would be mostly padding.
_CHUNK_ROWS, _CURVED_CHUNK_RECORDS = 128, 32
_COST_CHUNK_RECORDS = 1024
# Up to this many products, taking every record is quicker than finding the active ones.
_FEW_PRODUCTS = 2**17
# Data entries gathered at a time from the records that have a multiplier.
_GATHERED_ENTRIES = 2**16


def gathered_records(rows: Rows) -> int:
    return max(_GATHERED_ENTRIES // max(rows.footprint, rows.record_entries), 1)


def _along_axes(fn: Callable[[Array], Array], x: Array, entries: int) -> Array:
    """`fn` of each unit vector, given that one call needs about `entries` of memory."""
    basis, batch = jnp.eye(x.size, dtype=x.dtype), max(8 * _CHUNK_ENTRIES // entries, 1)
    return jax.vmap(fn)(basis) if batch >= x.size else lax.map(fn, basis, batch_size=batch)


def _block_gradient(rows: Rows, block: Block, x: Array) -> Array:
    """Σ u ∇row, where u is `block.extra`, or a cost's weight."""
    u = rows.interval(block)[1] if rows.is_cost else block.extra
    return rows.pullback(x, block, lambda values: jnp.broadcast_to(u, values.shape))


def curvature_product(term: Passes, x: Array, u: Array | None, direction: Array) -> Array:
    """Σ u ∇²row · direction."""

    def on_block(block: Block) -> tuple[Array, None]:
        gradient = functools.partial(_block_gradient, term.rows, block)
        return jax.jvp(gradient, (x,), (direction,))[1], None

    return term.map(on_block, u)[0]


def _curvature(rows: Rows, x: Array, block: Block) -> Array:
    _, product = jax.linearize(functools.partial(_block_gradient, rows, block), on_this_device(x))
    return _along_axes(product, x, block.size * rows.footprint)


def _jacobian(rows: Rows, x: Array, block: Block) -> Array:
    """Of shape (records, rows of each, n). The block's records must be dense."""
    if rows.width <= x.size and rows.width * rows.footprint <= _CHUNK_ENTRIES:
        jacobian_of = functools.partial(jax.jacrev(rows.record), x)
        return jacobian_of(None)[None] if rows.shared else jax.vmap(jacobian_of)(block.data)

    # Reverse mode would need an identity matrix of rows × rows.
    def slopes(direction: Array) -> Array:
        return jax.jvp(lambda x: rows(x, block), *on_this_device(((x,), (direction,))))[1]

    return jnp.moveaxis(_along_axes(slopes, x, block.size * rows.footprint), 0, -1)


def jacobian(term: Passes, x: Array) -> Array:
    def on_block(block: Block) -> tuple[None, Array]:
        dense = block.take(jnp.arange(block.size)) if term.rows.sparse else block
        return None, _jacobian(term.rows, x, dense)

    return term.map(on_block, copies=min(term.rows.width, x.size))[1]


@jax.custom_batching.custom_vmap
def gram_of(rows: Array, weights: Array) -> Array:
    """Σ weight · row rowᵀ."""
    columns = rows.T * jnp.sqrt(weights)[None]
    # XLA's CPU product is twice as fast along the last axes, but would fold the transposition away.
    if rows.size * len(columns) > _FEW_PRODUCTS:
        columns = lax.optimization_barrier(columns)
    return lax.dot_general(columns, columns, (((1,), (1,)), ((), ())))


@gram_of.def_vmap
def _batched_gram(
    size: int, batched: list[bool], rows: Array, weights: Array
) -> tuple[Array, bool]:
    """Members that share their rows share the outer products too, and need one product in all."""
    count, n = rows.shape[-2:]
    if batched[0] or n > size or count * n * n > _CHUNK_ENTRIES:
        axes = [0 if each else None for each in batched]
        return jax.vmap(gram_of.fun, axes)(rows, weights), True
    (i, j), places = np.tril_indices(n), np.zeros((n, n), np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    return (weights @ (rows[:, i] * rows[:, j]))[:, places], True


def gram(term: Passes, x: Array, stiffness: Array) -> Array:
    """Σ stiffness ∇row ∇rowᵀ, from only the records that add to it."""
    rows = term.rows

    def on_block(block: Block) -> Array:
        weights = block.masked(block.extra)
        slopes = jnp.where(weights[..., None] > 0, _jacobian(rows, x, block), 0)
        return gram_of(slopes.reshape(-1, x.size), weights.reshape(-1))

    fitting = _CHUNK_ENTRIES // (min(rows.width, x.size) * rows.footprint)
    gathered = _CHUNK_ENTRIES // (4 * max(rows.record_entries, 1))
    size = max(min(_CHUNK_ROWS // rows.width, fitting, gathered), 1)
    selected = (stiffness > 0).any(axis=1)
    return term.sum_selected(on_block, _zero_matrix(x), selected, stiffness, size)


def curvature(term: Passes, x: Array, selected: Array, u: Array | None) -> Array:
    """Σ u ∇²row over the selected records; for a cost, u is None."""
    rows = term.rows
    most = _COST_CHUNK_RECORDS if u is None else _CURVED_CHUNK_RECORDS
    size = min(max(_CHUNK_ENTRIES // (rows.footprint * x.size), 1), most)
    if rows.records.size * rows.footprint * x.size <= _FEW_PRODUCTS:
        size = rows.records.size
    on_block = functools.partial(_curvature, rows, x)
    return term.sum_selected(on_block, _zero_matrix(x), selected, u, size)


def sandwich(
    fn: Callable[[Array], Any], middle: Callable[[Any], Any], x: Array, block: Block, rows: Rows
) -> Array:
    """Jᵀ·middle(J), where J is the Jacobian of `fn`, which evaluates a block of these rows."""
    _, push = jax.linearize(fn, on_this_device(x))
    pull = jax.linear_transpose(push, x)
    return _along_axes(lambda e: pull(middle(push(e)))[0], x, block.size * rows.footprint)


def over_selected(
    term: Passes, on_block: Callable[[Block], Array], x: Array, selected: Array, extra: Any
) -> Array:
    """The sum of a `sandwich` over the selected records."""
    fitting = _CHUNK_ENTRIES // (term.rows.footprint * x.size)
    gathered = _CHUNK_ENTRIES // (4 * max(term.rows.record_entries, 1))
    size = max(min(_CHUNK_ROWS, max(x.size, _CURVED_CHUNK_RECORDS), fitting, gathered), 1)
    return term.sum_selected(on_block, _zero_matrix(x), selected, extra, size)


def _zero_matrix(x: Array) -> Array:
    return jnp.zeros((x.size, x.size), x.dtype)


def signs(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return jnp.sign(noise(shape, dtype))


def probes(x: Array, units: Array) -> Array:
    """Directions whose squared slopes add up to about ‖units · gradient‖²."""
    n = x.size
    unit = jnp.eye(n, dtype=x.dtype) if n <= PROBES else noise((PROBES, n), x.dtype) / PROBES**0.5
    return unit * units[None]


def secants(rows: Array, reach: Array) -> Array:
    """The slope from each row to a zero that is `reach` away; 0 for an idle row."""
    return where(rows > Precision.of(rows.dtype).idle, rows, 0) / reach


def usable_norms(norms: Array, floor: Array | None) -> Array:
    """Squared norms of the rows' gradients to take units from: 1 for a flat row.

    A curved row can be flat here, as x·x − 1 is at 0, and steep where it matters, so it has its
    `secants` for a `floor`. By convexity, a violated row is steeper than that.
    """
    if floor is not None:
        norms = maximum(norms, where((floor < 0) | (norms == 0), floor, 0) ** 2)
    return where((norms > Precision.of(norms.dtype).faint) & (norms < np.inf), norms, 1)


def has_cheap_jacobian(rows: Rows, n: int) -> bool:
    """Whether each record's own gradients cost less than probing them does."""
    entries = max(rows.record_entries, rows.footprint)
    return not rows.sparse and rows.width <= MOST_JACOBIAN_PASSES and n <= PROBES * entries


def balanced(term: Passes, x: Array, units: Array, floor: Array) -> tuple[Array, Array]:
    """From exact gradients: the rows' weights, as in `Scales`, and Σ weight · ∂row²."""

    def on_block(block: Block) -> tuple[Array, Array]:
        squares = finite_part(_jacobian(term.rows, x, block)) ** 2
        weights = 1 / usable_norms(squares @ on_this_device(units) ** 2, block.extra)
        return jnp.tensordot(block.masked(weights), squares, 2), weights

    return term.map(on_block, floor, entries=term.rows.width * x.size)[::-1]


def squared_rows(term: Passes, x: Array, units: Array) -> Array:
    """An estimate of each row's ‖units · gradient‖², which is exact for a few variables."""
    directions = probes(x, units)

    def on_block(block: Block) -> tuple[None, Array]:
        slopes = each_direction(term, lambda probe: term.rows.slopes(x, block, probe), directions)
        return None, (slopes**2).sum(axis=0)

    return term.map(on_block, copies=len(directions))[1]


def gram_diagonal(term: Passes, x: Array, weights: Array) -> Array:
    """An estimate of Σ weight · ∂row² for each variable."""
    pulls = noise((*weights.shape, PROBES), x.dtype) * jnp.sqrt(weights / PROBES)[..., None]

    def on_block(block: Block) -> tuple[Array, None]:
        _, transpose = jax.vjp(lambda x: term.rows(x, block), x)
        each = jnp.moveaxis(block.extra, -1, 0)
        return each_direction(term, lambda pull: transpose(block.masked(pull))[0], each), None

    return (term.map(on_block, pulls, copies=PROBES)[0] ** 2).sum(axis=0)


def each_direction(term: Passes, fn: Callable[[Array], Array], probes: Array) -> Array:
    # A sparse product with several vectors at once would need several copies of the matrix.
    return lax.map(fn, probes) if term.rows.sparse else jax.vmap(fn)(probes)
