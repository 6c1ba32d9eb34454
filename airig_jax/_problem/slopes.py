"""Derivative rules that stay finite and right at kinks, swapped into a user's traced function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .jaxprs import equations, has_own_rule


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


def _sqrt(x: Array, **_: Any) -> Array:
    return _with_edge(lax.sqrt, x, steep=True, curved=True)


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


def _rule(equation: JaxprEqn) -> Callable[..., Array] | None:
    rule = _RULES.get(equation.primitive.name)
    if rule is None:
        return None
    operand: Any = equation.invars[0].aval
    return rule if operand.size and jnp.issubdtype(operand.dtype, jnp.floating) else None


def needs_safe_slopes(jaxpr: Jaxpr) -> bool:
    return any(map(_rule, equations(jaxpr)))


def _rewritten(value: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, with the rules above."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten_equation(equation) for equation in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.map_jaxpr(_rewritten)
    return tuple(map(_rewritten, value)) if type(value) is tuple else value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    rule = _rule(equation)
    if rule is not None:
        called = jax.jit(lambda *operands: rule(*operands, **equation.params))
        (call,) = jax.make_jaxpr(called)(*(operand.aval for operand in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if has_own_rule(equation) or not any(map(needs_safe_slopes, jaxprs_in_params(equation.params))):
        return equation
    return equation.replace(params={k: _rewritten(v) for k, v in equation.params.items()})


def with_safe_slopes(compute: Callable[[], Array]) -> Array:
    """`compute()`, such that a norm or root at 0, or a maximum, has a usable derivative."""
    traced = jax.make_jaxpr(compute)()
    return jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts)[0]
