"""A quadratic form as a sum of squares, however it is spelled, from its own derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..evaluation import run
from ..form import Body, needed
from .ranked import MOST_ORDER
from .rewriter import Rewriter

# Of all the forms' matrices together.
_MOST_ENTRIES = 2**22


def as_squares(to: Rewriter, quadratic: int) -> tuple[int, int] | None:
    """z and signs, such that it is Σ signs · z²; or None if their matrix would be too large."""
    arguments = _arguments(to, quadratic)
    ops = [op for op in needed(to.ops, [quadratic]) if to.varying.intersection(op.inputs)]
    ops = needed([op for op in ops if set(arguments).isdisjoint(op.outputs)], [quadratic])
    made = {*arguments, *(variable for op in ops for variable in op.outputs)}
    constants = sorted({variable for op in ops for variable in op.inputs} - made)
    types, size = (
        [to.types[v] for v in arguments],
        sum(math.prod(to.types[v].shape) for v in arguments),
    )
    copies = to.repeats * (1 if to.per_record.isdisjoint(constants) else to.setting.records)
    if size > MOST_ORDER or copies * math.prod(to.types[quadratic].shape) * size**2 > _MOST_ENTRIES:
        return None
    if not to.is_real(*arguments) or any(op.primitive is None for op in ops):
        return None

    def factors(*given: Any) -> Any:
        def value(v: Any) -> Any:
            ends = [sum(math.prod(t.shape) for t in types[: i + 1]) for i in range(len(types) - 1)]
            parts = (
                p.reshape(t.shape).astype(t.dtype)
                for p, t in zip(jnp.split(v, ends), types, strict=True)
            )
            body = Body((*arguments, *constants), tuple(ops), (quadratic,))
            return run(body, {}, [*parts, *given])[0]

        return _factors(value, jnp.zeros(size, to.types[quadratic].dtype))

    def z(factors: Any, *parts: Any) -> Any:
        v = jnp.concatenate([*(part.reshape(-1) for part in parts), jnp.ones(1, factors.dtype)])
        return factors[..., :-1] @ v.astype(factors.dtype)

    found = to.write(factors, *constants)
    return to.write(z, found, *arguments), to.write(lambda factors: factors[..., -1], found)


def _arguments(to: Rewriter, quadratic: int) -> list[int]:
    """The last variable through which alone it depends on x, or else the inputs."""
    front, curved = {quadratic}, False
    for op in reversed(to.ops):
        if front.intersection(op.outputs):
            moving = [variable for variable in op.inputs if variable in to.varying]
            curved |= op.name in ("mul", "dot_general") and len(moving) > 1
            front = front.difference(op.outputs).union(moving)
            if curved and len(front) == 1 and to.is_real(*front):
                break
    return sorted(front)


def _factors(value: Any, zeros: Any) -> Any:
    """Each row holds one z's slopes, its value at 0, and its sign."""
    size, eps = len(zeros), jnp.finfo(zeros.dtype).eps
    matrix, slope = jax.jacfwd(jax.jacfwd(value))(zeros) / 2, jax.jacfwd(value)(zeros) / 2
    units = jnp.sqrt(abs(jnp.diagonal(lax.stop_gradient(matrix), axis1=-2, axis2=-1)))
    units = jnp.where(units > 0, units, 1)
    matrix, slope = matrix / units[..., None] / units[..., None, :], slope / units

    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    counts = abs(values) > size * eps * abs(values).max(axis=-1, keepdims=True)
    values = jnp.where(counts, values, 0)
    roots, signs = jnp.sqrt(abs(values)), jnp.where(values < 0, -1, jnp.ones_like(values))
    # This gives the root its first derivative, which stays finite where eigenvalues coincide.
    change = vectors.mT @ (matrix - lax.stop_gradient(matrix)) @ vectors
    sums = abs(values)[..., None] + abs(values)[..., None, :]
    change *= (signs * roots)[..., None] / jnp.where(sums > 0, sums, 1)
    rows = roots[..., None] * vectors.mT + change @ vectors.mT

    def solved(b: Any) -> Any:
        own = jnp.where(counts, jnp.matvec(vectors.mT, b) / jnp.where(counts, values, 1), 0)
        return jnp.matvec(vectors, own)

    centre = lax.stop_gradient(solved(slope))
    centre += solved(slope - jnp.matvec(matrix, centre))
    offsets, at_zero = jnp.matvec(rows, centre), value(zeros)
    least = at_zero - (signs * offsets**2).sum(axis=-1)
    real = abs(least) > 4 * size * eps * abs(at_zero)
    last = (
        jnp.where(real, jnp.sqrt(jnp.where(real, abs(least), 1)), 0),
        jnp.where(real & (least < 0), -1, jnp.ones_like(least)),
    )
    rows = jnp.concatenate([rows * units[..., None, :], offsets[..., None], signs[..., None]], -1)
    last_row = jnp.concatenate([jnp.zeros_like(units), jnp.stack(last, axis=-1)], axis=-1)
    return jnp.concatenate([rows, last_row[..., None, :]], axis=-2)
