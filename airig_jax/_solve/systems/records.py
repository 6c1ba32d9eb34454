"""The corners' share of K, as a sum over the records of a few gradients of each."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.records import data_leaves
from ..._problem.rows import Block, Rows
from ..._problem.sparse import is_sparse
from ..._tracing.context import on_this_device
from ..arrays import Arrays, any_of, finite_part, total, vector_sum, where
from ..corners.norm import Norm, rank_two
from ..merit.model import PartModel
from ..merit.terms import TermPart
from .sums import summed_over_records

# With up to so many gradients for each record, they are the quickest way to its matrix.
_FEW_GRADIENTS = 4
# Bounds the entries of the outer products that a batch shares.
_SHARED_ENTRIES = 2**20
# Below so many products, a Gram matrix's layout does not matter.
_FEW_PRODUCTS = 2**17


class _Factors(NamedTuple):
    """A record adds GᵀSG to K, where G holds the gradients of some combinations of its leaves."""

    stiffness: Array  # S
    # For each front, the combinations; or None for the leaves themselves. The gradient of one more
    # is added to K's diagonal.
    forces: Arrays | None


def by_records(own: PartModel, sharp: bool) -> Array | None:
    """None if a record would need many gradients. `sharp` is as in `Model`."""
    part, x = own.part, own.lagrangian.x
    fronts = [f.term.rows for f in part.fronts if f.term and not f.term.rows.shared]
    if not isinstance(part, TermPart) or len(fronts) < len(part.fronts):
        return None
    few_leaves = sum(leaves.shape[1] for leaves in own.leaves) <= _FEW_GRADIENTS
    if (factors := _of_leaves(own) if few_leaves else _of_corners(part, own)) is None:
        return None
    term, (stiffness, forces) = part.term, factors
    needed = None
    if sharp:
        needed = any_of((a != 0).any(axis=(1, 2)) for a in [stiffness, *(forces or ())])

    def on_block(block: Block) -> Array:
        if any(map(is_sparse, data_leaves(block.data))):
            block = block.take(jnp.arange(block.size))
        stiffness, forces = block.extra
        if block.valid is not None:
            masked = functools.partial(where, block.valid[:, None, None], b=0)
            stiffness, forces = jax.tree.map(masked, block.extra)
        if forces is None:
            jacobians = [_gradients(rows, x, block, None) for rows in fronts]
            return gram(jnp.concatenate(jacobians, axis=1), stiffness)
        found = total(_gradients(r, x, block, f) for r, f in zip(fronts, forces, strict=True))
        return gram(found[:, :-1], stiffness) + jnp.diag(vector_sum(found[:, -1], 0))

    return summed_over_records(term, on_block, factors, needed, entries=stiffness.shape[1] * x.size)


def _of_leaves(own: PartModel) -> _Factors:
    leaves = own.lagrangian.leaves
    edges = list(itertools.accumulate(each.shape[1] for each in leaves))

    def column(unit: Array) -> Array:
        moves = jnp.split(jnp.broadcast_to(unit, (len(leaves[0]), len(unit))), edges[:-1], axis=1)
        return jnp.concatenate(own.lagrangian.stiffened(moves, own.bends) or [], axis=1)

    return _Factors(jax.vmap(column, out_axes=2)(jnp.eye(edges[-1], dtype=leaves[0].dtype)), None)


def _of_corners(part: TermPart, own: PartModel) -> _Factors | None:
    """For scalar corners, and norms such as ‖s ∘ x − c‖.

    A norm bends like the identity, less a matrix of rank two. If each entry of its z depends on one
    variable, the identity's share of K is diagonal, and so is its product with ones.
    """
    expansion, sites = own.lagrangian, list(enumerate(part.sites))
    norms = [i for i, site in sites if site.shape[-1] > 1]
    if (
        part.curved
        or any(not site.owner or math.prod(site.shape[1:-1]) > 1 for _, site in sites)
        or any(type(part.sites[i].kind) is not Norm or i not in part.entrywise for i in norms)
        or len(sites) + len(norms) > _FEW_GRADIENTS
    ):
        return None
    zeros = [jnp.zeros_like(z) for z in expansion.arguments]
    along_ones = expansion.changes(expansion.moves(jnp.ones_like(expansion.x)))
    pulls, entries, for_diagonal = list[Arrays](), {}, list(zeros)
    for i, _ in sites:
        weight, bend, at = expansion.weights[i], own.corners[i].bend, len(pulls)
        vectors = [jnp.ones_like(zeros[i])]
        if i in norms:
            isotropic, *vectors = rank_two(bend)
            for_diagonal[i] = weight * isotropic * along_ones[i]
            entries[at, at + 1] = entries[at + 1, at] = -weight * isotropic
        else:
            entries[at, at] = weight * bend(vectors[0])
        pulls += [[*zeros[:i], vector, *zeros[i + 1 :]] for vector in vectors]
    count, none = len(pulls), jnp.zeros(len(zeros[0]), expansion.x.dtype)
    flat = [entries.get(pair, none).reshape(-1) for pair in np.ndindex(count, count)]
    forces = zip(*map(expansion.pulled, [*pulls, for_diagonal]), strict=True)
    return _Factors(
        jnp.stack(flat, axis=1).reshape(-1, count, count), [jnp.stack(f, axis=1) for f in forces]
    )


def _gradients(rows: Rows, x: Array, block: Block, forces: Array | None) -> Array:
    def of_record(record: Any, forces: Array | None) -> Array:
        leaves, pull = jax.vjp(functools.partial(rows.record, record=record), on_this_device(x))
        return jax.vmap(pull)(jnp.eye(leaves.size, dtype=x.dtype) if forces is None else forces)[0]

    found = jax.vmap(of_record)(block.data, forces)
    return finite_part(found) if rows.singular else found


@jax.custom_batching.custom_vmap
def gram(jacobian: Array, stiffness: Array) -> Array:
    """Σ JᵀSJ over the records."""
    # XLA's CPU code is quicker if both factors are stored by rows, which it would optimise away.
    n = jacobian.shape[-1]
    stored: Any = lax.optimization_barrier if jacobian.size * n > _FEW_PRODUCTS else lambda a: a
    jacobian = stored(jacobian)
    pushed = total(
        stiffness[:, :, i, None] * jacobian[:, None, i] for i in range(jacobian.shape[1])
    )
    return stored(jacobian.reshape(-1, n).T) @ pushed.reshape(-1, n)


@gram.def_vmap
def _batched_gram(size: int, batched: list[bool], jacobian: Array, stiffness: Array) -> Any:
    """Members that share their rows share the outer products too, and need one product in all."""
    count, leaves, n = jacobian.shape[-3:]
    if batched[0] or leaves > 1 or n > size or count * n * (n + 1) // 2 > _SHARED_ENTRIES:
        axes = [0 if each else None for each in batched]
        return jax.vmap(gram.fun, axes)(jacobian, stiffness), True
    (i, j), places, rows = np.tril_indices(n), np.zeros((n, n), np.int32), jacobian[:, 0]
    places[i, j] = places[j, i] = np.arange(len(i))
    return (stiffness[..., 0, 0] @ (rows[:, i] * rows[:, j]))[:, places], True
