"""K as a matrix, with its Cholesky factor."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._problem.rows import Block
from ..._tracing.context import on_this_device
from ..arrays import finite_part, reduced, total, where
from ..merit.directions import each_of, entries_of
from ..merit.fronts import TermFront
from ..merit.merit import Merit
from ..merit.model import Model, PartModel
from .records import by_records
from .sums import summed_over_records
from .system import Factor, System, least_shifted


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
                forces = jnp.broadcast_to(part.weight, (rows.records.size, rows.width))
                self._constant[part] = _hessian(front, x, forces, False)

    def factor(self, model: Model, damping: Array, wanted: Any) -> Factor:
        n, precision = self.merit.n, self.merit.precision
        on_diagonal, zeros = jnp.eye(n, dtype=bool), jnp.zeros((n, n), damping.dtype)
        hessians = [(own, each) for own in model.parts for each in self._hessians(own, model.sharp)]
        stiff = (_through_back(own, model.sharp) for own in model.parts if own.part.sites)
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
        return Factor(lambda b, _: (jax.scipy.linalg.cho_solve((factor, True), b), 0), convex)

    def _hessians(self, own: PartModel, sharp: bool) -> list[Array]:
        if own.part in self._constant:
            return [own.weight * self._constant[own.part]]
        return [
            _hessian(front, own.lagrangian.x, forces, sharp and own.part.is_constraint)
            for front, forces in zip(own.part.fronts, own.lagrangian.forces, strict=True)
            if isinstance(front, TermFront) and not front.affine
        ]


def _diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def _hessian(front: TermFront, x: Array, forces: Array, sparse: bool) -> Array:
    """Σ force · ∇²leaf. If they are `sparse`, most of the forces are 0."""
    rows = front.term.rows

    def on_block(block: Block) -> Array:
        _, times = jax.linearize(functools.partial(front.block_gradient, block), on_this_device(x))
        entries = block.size * max(rows.footprint, rows.record_entries * rows.sparse)
        return each_of(times, jnp.eye(x.size, dtype=x.dtype), entries)

    needed = (forces != 0).any(axis=1) if sparse else None
    return finite_part(summed_over_records(front.term, on_block, forces, needed, copies=x.size))


def _through_back(own: PartModel, sharp: bool) -> Array:
    """JᵀSJ, where J is the leaves' Jacobian and S the Hessian in the leaves."""
    if (found := by_records(own, sharp)) is not None:
        return found
    expansion = own.lagrangian
    basis = jnp.eye(expansion.x.size, dtype=expansion.x.dtype)
    return each_of(lambda e: expansion.through_back(e, own.bends)[0], basis, entries_of(own.part))
