"""The costs' Hessian, which is kept for as long as it predicts the change in their gradient."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.noise import uniform
from . import constants, derivatives
from .arrays import (
    Array,
    diagonal,
    dot,
    finite_part,
    is_known,
    maximum,
    minimum,
    reduced,
    total,
    where,
    zeros_like,
)
from .flow import choose, when, while_loop
from .lagrangian import Lagrangian, compiled_pass
from .state import Curvature, Groups, Point, Proposal


def unknown_curvature(lagrangian: Lagrangian) -> Curvature:
    n = lagrangian.n
    curved = lagrangian.dense and not all(term.rows.affine for term in lagrangian.costs)
    matrix = lagrangian.full((n, n), 0) if curved else None
    secant = lagrangian.full((n, n), 0) if lagrangian.dense and lagrangian.curved else None
    return Curvature(matrix, np.True_, np.int32(0), lagrangian.full((n,), 0), secant)


def is_costly(lagrangian: Lagrangian) -> bool:
    """Whether it is worth sampling, and keeping while it is roughly right."""
    entries = sum(t.count * max(t.rows.footprint, t.rows.record_entries) for t in lagrangian.costs)
    drawn = any(map(lagrangian.is_sampled, lagrangian.costs))
    return drawn or entries * lagrangian.n > constants.COSTLY_HESSIAN


@compiled_pass
def cost_matrix(lagrangian: Lagrangian, x: Array, refreshes: Array) -> Array:
    """Σ ∇²cost. If that is costly, from a sample of the records that doubles with each refresh."""
    matrix = jnp.zeros((x.size, x.size), x.dtype)
    for term in lagrangian.costs:
        if term.rows.affine:
            continue
        selected, weight = term.valid(), lagrangian.number(1)
        enough = constants.SAMPLE_ENTRIES * x.size**2 / max(term.rows.record_entries, 1)
        enough = max(enough, constants.LEAST_SAMPLE)
        if is_costly(lagrangian) and enough < term.count:
            share = enough / term.count * 2 ** refreshes.astype(x.dtype)
            selected &= uniform(selected.shape, x.dtype) < share
            weight = term.count / selected.sum().astype(x.dtype)
        matrix += weight * derivatives.curvature(term, x, selected, None)
    return matrix


@compiled_pass
def row_curvature(lagrangian: Lagrangian, x: Array, multipliers: list[Array | None]) -> Array:
    """Σ u ∇²row, from only the records that have a multiplier. Affine groups have None."""
    pairs = zip(lagrangian.terms, multipliers, strict=False)
    return total(
        derivatives.curvature(group.term, x, (u != 0).any(axis=1), u)
        for group, u in pairs
        if u is not None
    )


def refreshed(lagrangian: Lagrangian, curvature: Curvature, x: Array, wanted: Array) -> Curvature:
    matrix, outdated, refreshes = curvature.cost, curvature.outdated, curvature.refreshes
    if matrix is None:
        return curvature
    due = outdated & wanted
    matrix = when(due, lambda: finite_part(cost_matrix(lagrangian, x, refreshes)), matrix)
    return curvature._replace(
        cost=matrix, outdated=outdated & ~due, refreshes=refreshes + due.astype(np.int32)
    )


def cost_diagonal(lagrangian: Lagrangian, curvature: Curvature, x: Array) -> Array:
    if curvature.cost is not None:
        return diagonal(curvature.cost)
    if all(term.rows.affine for term in lagrangian.costs):
        return zeros_like(x)
    return estimated_diagonal(lagrangian, x, lagrangian.number(1), None)


@compiled_pass
def bend(
    lagrangian: Lagrangian,
    x: Array,
    cost_weight: Array,
    multipliers: Groups | None,
    direction: Array,
) -> Array:
    """(Σ ∇²cost + Σ u ∇²row) · direction, without a matrix."""
    product = jnp.zeros_like(x)
    for term in lagrangian.costs:
        if not term.rows.affine:
            product += cost_weight * derivatives.curvature_product(term, x, None, direction)
    for group, u in zip(lagrangian.terms, multipliers or (), strict=False):
        if not group.affine:
            product += derivatives.curvature_product(group.term, x, u, direction)
    return finite_part(product)


@compiled_pass
def estimated_diagonal(
    lagrangian: Lagrangian, x: Array, cost_weight: Array, multipliers: Groups | None
) -> Array:
    """Products with random signs give a diagonal Hessian exactly, and others' row norms roughly."""
    signs = derivatives.signs((constants.DIAGONAL_PROBES, x.size), x.dtype)
    bends = lax.map(lambda e: bend(lagrangian, x, cost_weight, multipliers, e), signs)
    return jnp.sqrt((bends**2).mean(axis=0))


@compiled_pass
def curves_down(
    lagrangian: Lagrangian, x: Array, multipliers: Groups, units: Array, rho: Array
) -> Array:
    """Whether conjugate gradients on the Lagrangian's Hessian meet a direction that curves down.

    The Hessian is scaled to a unit diagonal, roughly, and shifted by more than its rounding error.
    """
    one, precision = lagrangian.number(1), lagrangian.precision
    sizes = estimated_diagonal(lagrangian, x, one, multipliers)
    scale = lax.rsqrt(sizes + precision.half_digits * rho / units**2)

    def advanced(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        residual, direction, size, _, steps = carry
        curved = scale * bend(lagrangian, x, one, multipliers, scale * direction)
        curved += precision.loose * direction
        along = dot(direction, curved)
        residual = residual - size / along * curved
        new_size = dot(residual, residual)
        return residual, residual + new_size / size * direction, new_size, along < 0, steps + 1

    def going(carry: tuple[Array, ...]) -> Array:
        *_, size, found, steps = carry
        return ~found & (size > precision.half_digits) & (steps < constants.MOST_CONVEXITY_STEPS)

    first = derivatives.signs(x.shape, x.dtype)
    return while_loop(going, advanced, (first, first, one * x.size, np.False_, np.int32(0)))[3]


def with_secant(curvature: Curvature, last: Proposal, gradient: Array, usable: Array) -> Curvature:
    """After a step that led to this gradient; unless that is not `usable`, for ψ has changed.

    Far from its minimum a loss is nearly straight between sharp bends, which the Hessian does not
    see until x is on one. A BFGS update remembers those that cut a step short.
    """
    matrix = curvature.secant
    cut = usable & (last.step.length < last.planned)
    if matrix is None or (is_known(cut) and not cut and not matrix.any()):
        return curvature
    step, change = last.step.length * last.step.direction, gradient - last.gradient
    predicted = matrix @ step
    measured, expected, pushed = reduced([change * step, predicted * step, gradient * step])
    # A step that went mostly by what is remembered tests it, and is judged like one that was cut.
    relied = usable & (expected > constants.DAMPED_SHARE * (measured - pushed))
    gained = where((cut | relied) & (measured > 0), 1 / measured, 0)
    lost = where((cut | relied) & (expected > 0), constants.SECANT_LOSS / expected, 0)
    matrix = _bfgs(matrix, change, gained, predicted, lost)
    kept = where(cut | relied, 1, constants.SECANT_DECAY * usable.astype(step.dtype))
    return curvature._replace(secant=finite_part(kept * matrix))


def _bfgs(matrix: Array, change: Array, gained: Array, predicted: Array, lost: Array) -> Array:
    """With the gradient's change along a step in place of the one that the matrix `predicted`."""
    added, removed = (v[:, None] * v[None] for v in (change, predicted))
    return matrix + gained * added - lost * removed


def _predicts(
    lagrangian: Lagrangian, matrix: Array, predicted: Array, change: Array, squared_share: float
) -> Array:
    """Whether a Hessian missed the gradient's change by at most some share of it."""
    # In the Hessian's own units, so that no entry hides behind a larger one.
    sizes = maximum(abs(diagonal(matrix)), lagrangian.precision.tiny)
    miss, size = reduced([(change - predicted) ** 2 / sizes, change**2 / sizes])
    return miss <= squared_share * size


def mended(
    lagrangian: Lagrangian, matrix: Array, step: Array, change: Array
) -> tuple[Array, Array]:
    """A Hessian after a BFGS update if it was roughly right, and whether it was not."""
    predicted = matrix @ step
    close = _predicts(lagrangian, matrix, predicted, change, constants.ROUGHLY_RIGHT**2)
    measured, expected = reduced([change * step, predicted * step])
    curved = minimum(measured, expected) > lagrangian.precision.tiny

    def updated() -> Array:
        return _bfgs(matrix, change, 1 / measured, predicted, 1 / expected)

    return choose(close & curved, updated, matrix), ~close


def aged(lagrangian: Lagrangian, curvature: Curvature, old: Point, new: Point) -> Curvature:
    """The curvature after a step, marked outdated if it missed the change in the gradient."""
    matrix = curvature.cost
    if matrix is None:
        return curvature
    step, change = new.x - old.x, new.cost_gradient - old.cost_gradient
    if is_costly(lagrangian):
        matrix, missed = mended(lagrangian, matrix, step, change)
        return curvature._replace(cost=matrix, outdated=missed)
    exact = _predicts(lagrangian, matrix, matrix @ step, change, lagrangian.precision.eps)
    return curvature._replace(outdated=~exact)
