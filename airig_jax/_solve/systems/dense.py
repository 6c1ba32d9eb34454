"""K as a matrix, with its Cholesky factor."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.passes import Passes
from ..._problem.rows import Block, Rows
from ..._tracing.context import on_this_device
from .. import constants
from ..arrays import finite_part, reduced, total, where
from ..merit.directions import each_of, entries_of
from ..merit.fronts import TermFront
from ..merit.merit import Merit
from ..merit.model import Model, PartModel
from ..merit.terms import TermPart
from .sampling import Sample, Sampler, sampled_sum
from .system import Factor, System, least_shifted

# With up to so many leaves, each record's own gradients are the quickest way to its matrix.
_FEW_LEAVES = 4
# Bounds the entries of the outer products that a batch shares.
_SHARED_ENTRIES = 2**20
# Below so many products, a Gram matrix's layout does not matter.
_FEW_PRODUCTS = 2**17


class Dense(System):
    sees_curvature = True

    def __init__(self, merit: Merit) -> None:
        super().__init__(merit)
        x, self._constant = jnp.zeros(merit.n, merit.dtype), {}
        for part in merit.terms:
            rows, (front, *_) = part.term.rows, part.fronts
            if (
                not part.sites
                and rows.quadratic
                and isinstance(front, TermFront)
                and not rows.affine
            ):
                ones = jnp.ones((rows.records.size, rows.width), x.dtype)
                self._constant[part] = _hessian(front, x, ones, None)

    def factor(self, model: Model, damping: Array, wanted: Any) -> Factor:
        n, precision = self.merit.n, self.merit.precision
        on_diagonal, zeros = jnp.eye(n, dtype=bool), jnp.zeros((n, n), damping.dtype)
        sampler = Sampler(model)
        hessians = [(own, each) for own in model.parts for each in self._hessians(sampler, own)]
        stiff = (_through_back(sampler, own) for own in model.parts if own.part.sites)
        matrix = total([*(each for _, each in hessians), *stiff], zeros)

        def attempt(shift: Array) -> tuple[Array, Array]:
            raised = where(on_diagonal, matrix + abs(shift * matrix) + damping[None], matrix)
            # LAPACK stores by columns. If that order spread back to an FFT, XLA would fail on it.
            factor = lax.linalg.cholesky(raised.T, symmetrize_input=False)
            return factor, jnp.isfinite(factor[-1, -1])

        factor, convex = least_shifted(attempt, matrix.dtype, wanted)
        # Stiff corners may hide downward curvature from the factor.
        if whole := [each for own, each in hessians if not own.part.curved]:
            bends = _diagonal(total(whole)) * model.units**2
            up, down = reduced(peaks=[bends, -bends])
            convex &= down <= precision.loose * (up + model.natural_curvature)
        return Factor(
            lambda b, _: (jax.scipy.linalg.cho_solve((factor, True), b), 0), convex, sampler.used
        )

    def _hessians(self, sampler: Sampler, own: PartModel) -> list[Array]:
        if own.part in self._constant:
            return [own.weight * self._constant[own.part]]
        found = []
        for front, forces in zip(own.part.fronts, own.lagrangian.forces, strict=True):
            if isinstance(front, TermFront) and not front.affine:
                # A record with many intermediate values mostly has a Hessian of high rank.
                block = constants.SAMPLED_BENDS * self.merit.n / front.term.rows.footprint
                sample = sampler.sample(own, front.term, block, abs(forces).sum(axis=1), 1)
                found.append(_hessian(front, own.lagrangian.x, forces, sample))
        return found


def _diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def _hessian(front: TermFront, x: Array, forces: Array, sample: Sample | None) -> Array:
    """Σ force · ∇²leaf."""
    rows = front.term.rows

    def on_block(block: Block) -> Array:
        _, times = jax.linearize(functools.partial(front.block_gradient, block), on_this_device(x))
        entries = block.size * max(rows.footprint, rows.record_entries * rows.sparse)
        return each_of(times, jnp.eye(x.size, dtype=x.dtype), entries)

    return finite_part(_summed(front.term, on_block, forces, sample, copies=x.size))


def _summed(
    term: Passes, fn: Callable[[Block], Array], extra: Array, sample: Sample | None, **memory: int
) -> Array:
    if sample is None:
        return term.map(lambda block: (fn(block), None), extra, **memory)[0]
    return sampled_sum(term, fn, extra, sample)


def _through_back(sampler: Sampler, own: PartModel) -> Array:
    """JᵀSJ, where J is the leaves' Jacobian and S the Hessian in the leaves."""
    part, expansion = own.part, own.lagrangian
    fronts = [f.term.rows for f in part.fronts if f.term and not f.term.rows.shared]
    by_records = isinstance(part, TermPart) and len(fronts) == len(part.fronts)
    if by_records and sum(leaves.shape[1] for leaves in expansion.leaves) <= _FEW_LEAVES:
        return _by_records(sampler, fronts, own)
    basis = jnp.eye(expansion.x.size, dtype=expansion.x.dtype)
    return each_of(lambda e: expansion.through_back(e, own.bends)[0], basis, entries_of(part))


def _by_records(sampler: Sampler, fronts: list[Rows], own: PartModel) -> Array:
    term = cast(Passes, own.part.term)
    x, leaves = own.lagrangian.x, own.lagrangian.leaves
    edges = list(itertools.accumulate(each.shape[1] for each in leaves))

    def column(unit: Array) -> Array:
        moves = jnp.split(jnp.broadcast_to(unit, (len(leaves[0]), len(unit))), edges[:-1], axis=1)
        return jnp.concatenate(own.lagrangian.stiffened(moves, own.bends) or [], axis=1)

    stiffness = jax.vmap(column, out_axes=2)(jnp.eye(edges[-1], dtype=x.dtype))
    sizes = abs(stiffness).sum(axis=(1, 2))
    sample = sampler.sample(own, term, constants.SAMPLED_CORNERS * x.size, sizes, 2)

    def on_block(block: Block) -> Array:
        is_sparse = term.rows.sparse and sample is None
        block = block.take(jnp.arange(block.size)) if is_sparse else block
        jacobian = jnp.concatenate([_jacobian(rows, x, block) for rows in fronts], axis=1)
        own = (
            block.extra
            if block.valid is None
            else where(block.valid[:, None, None], block.extra, 0)
        )
        return gram(jacobian, own)

    return _summed(term, on_block, stiffness, sample, entries=edges[-1] * x.size)


def _jacobian(rows: Rows, x: Array, block: Block) -> Array:
    jacobian = jax.vmap(functools.partial(jax.jacrev(rows.record), on_this_device(x)))(block.data)
    return finite_part(jacobian) if rows.singular else jacobian


@jax.custom_batching.custom_vmap
def gram(jacobian: Array, stiffness: Array) -> Array:
    """Σ JᵀSJ over the records."""
    n = jacobian.shape[-1]
    pushed = total(
        stiffness[:, :, i, None] * jacobian[:, None, i] for i in range(jacobian.shape[1])
    )
    sides = jacobian.reshape(-1, n).T, pushed.reshape(-1, n).T
    # XLA's CPU product is twice as fast along the last axes, but would fold the transposition away.
    if jacobian.size * n > _FEW_PRODUCTS:
        sides = lax.optimization_barrier(sides)
    return lax.dot_general(*sides, (((1,), (1,)), ((), ())))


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
