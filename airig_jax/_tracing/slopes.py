"""Derivative rules that stay finite and right at kinks, swapped into a user's traced function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _with_edge(power: Callable[[Array], Array], x: Array, steep: Any, curved: Any) -> Array:
    """`power(x)`, with finite derivatives where the true ones are infinite or undefined.

    An infinite slope at 0 becomes 1/eps. Times the zero slope of a sum of squares it gives 0, a
    subgradient of the norm; on its own it is still too steep to pass for a minimum.
    """
    frozen = lax.stop_gradient(x)
    value = lax.stop_gradient(power(frozen))
    edge = jnp.isnan(value) | ((x == 0) & curved)
    slope = jnp.where((x == 0) & steep, 1 / jnp.finfo(x.dtype).eps, 0).astype(x.dtype)
    return jnp.where(edge, value + slope * (x - frozen), power(jnp.where(edge, 1, x)))


@jax.custom_jvp
def root(x: Array) -> Array:
    return lax.sqrt(x)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """As `_with_edge`, in fewer kernels: a root is in every norm."""
    (x,), value, number = primals, root(*primals), primals[0].dtype.type
    inside, zeros = x > 0, lax.full_like(x, 0)
    slope = number(0.5) / lax.select(inside, value, lax.full_like(x, 1))
    edge = lax.select(x == 0, lax.full_like(x, 1 / jnp.finfo(x.dtype).eps), zeros)
    return value, lax.select(inside, slope, edge) * tangents[0]


def _sqrt(x: Array, **_: Any) -> Array:
    return root(x)


def _pow(x: Array, y: Array, **_: Any) -> Array:
    x, y = jnp.broadcast_arrays(x, y.astype(x.dtype))
    return _with_edge(lambda base: lax.pow(base, y), x, y < 1, (y > 0) & (y < 2) & (y != 1))


# JAX finds the winner of a maximum by testing the operands for equality with the result. XLA may
# compute an operand twice with different rounding; then none wins, and the slope is 0 or NaN.
# The two rules below share ties as JAX does, but always have a winner.


@jax.custom_jvp
def _larger(x: Array, y: Array) -> Array:
    return lax.max(x, y)


@_larger.defjvp
def _larger_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, y = primals
    share = jnp.where(x > y, 1, jnp.where(x < y, 0, 0.5)).astype(x.dtype)
    return _larger(x, y), share * tangents[0] + (1 - share) * tangents[1]


@jax.custom_jvp
def _largest(x: Array) -> Array:
    return x.max(axis=-1, initial=-jnp.inf)


@_largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), top = primals, _largest(*primals)
    first = (
        lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
        == lax.argmax(x, x.ndim - 1, jnp.int32)[..., None]
    )
    winners = (first | (x == top[..., None])).astype(x.dtype)
    return top, (winners * tangents[0]).sum(axis=-1) / winners.sum(axis=-1)


def _extreme(sign: int, x: Array, y: Array, **_: Any) -> Array:
    return sign * _larger(*jnp.broadcast_arrays(sign * x, sign * y))


def _reduce_extreme(sign: int, x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    moved = jnp.moveaxis(sign * x, axes, range(-len(axes), 0))
    kept = moved.shape[: x.ndim - len(axes)]
    return sign * _largest(moved.reshape(*kept, math.prod(x.shape[axis] for axis in axes)))


_RULES: dict[str, Callable[..., Array]] = {
    "sqrt": _sqrt,
    "pow": _pow,
    "max": functools.partial(_extreme, 1),
    "min": functools.partial(_extreme, -1),
    "reduce_max": functools.partial(_reduce_extreme, 1),
    "reduce_min": functools.partial(_reduce_extreme, -1),
}


def safe_rule(name: str, operands: Sequence[Array]) -> Callable[..., Array] | None:
    """What to call in place of a primitive, if its own derivative is not to be trusted."""
    if name in _RULES and operands[0].size and jnp.issubdtype(operands[0].dtype, jnp.floating):
        return _RULES[name]
    return None
