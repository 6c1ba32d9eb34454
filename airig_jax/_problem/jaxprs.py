"""What can be learned from a user's traced function, and the one change that is made to it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from .trees import PyTree

# Primitives whose value or slope is not finite for some finite argument.
_SINGULAR = {"sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "div", "lgamma", "cholesky", "lu"}
_SINGULAR |= {"acos", "asin", "atanh", "acosh", "eigh", "svd"}
_KINKED = {"abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "clamp", "sign"}
_KINKED |= {"select_n", "cond", "sort", "top_k", "argmax", "sqrt", "pow", "eigh", "svd"}
# JAX's own derivative rules that are finite everywhere.
_SMOOTH_RULES = {"relu", "logaddexp"}


def _has_own_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        if not _has_own_rule(equation):
            for inner in jaxprs_in_params(equation.params):
                yield from _equations(inner)


def has_roots(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _ROOTS for equation in _equations(jaxpr))


def may_be_singular(jaxpr: Jaxpr) -> bool:
    """Whether the function or its slope might not be finite somewhere."""
    return any(
        equation.params.get("name") not in _SMOOTH_RULES
        if _has_own_rule(equation)
        else equation.primitive.name in _SINGULAR
        or (equation.primitive.name == "integer_pow" and equation.params["y"] < 0)
        for equation in _equations(jaxpr)
    )


def may_have_kinks(jaxpr: Jaxpr) -> bool:
    return any(_has_own_rule(eq) or eq.primitive.name in _KINKED for eq in _equations(jaxpr))


def intermediate_entries(jaxpr: Jaxpr) -> int:
    """How many array entries the function computes on the way to its result."""
    outputs = (output for equation in _equations(jaxpr) for output in equation.outvars)
    return sum(getattr(output.aval, "size", 0) for output in outputs)


def is_affine(fn: Callable[[PyTree], Array], x: PyTree) -> bool:
    """Whether the program of fn's derivative never reads x. False proves nothing."""
    traced = jax.make_jaxpr(lambda x, dx: jax.jvp(fn, (x,), (dx,))[1])(x, x)
    _, used = dce_jaxpr(traced.jaxpr, [True])
    return not any(used[: len(used) // 2])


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


def _sqrt(x: Array) -> Array:
    return _with_edge(lax.sqrt, x, steep=True, curved=True)


def _pow(x: Array, y: Array) -> Array:
    x, y = jnp.broadcast_arrays(x, y.astype(x.dtype))
    return _with_edge(lambda base: lax.pow(base, y), x, y < 1, (y > 0) & (y < 2) & (y != 1))


_ROOTS: dict[str, Callable[..., Array]] = {"sqrt": _sqrt, "pow": _pow}


def _rewritten(value: Any) -> Any:
    """A jaxpr, or an equation's parameter, with its roots swapped for the versions above."""
    if isinstance(value, ClosedJaxpr) and hasattr(value, "map_jaxpr"):
        return value.map_jaxpr(_rewritten)
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten_equation(equation) for equation in value.eqns])
    return tuple(map(_rewritten, value)) if type(value) is tuple else value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    root = _ROOTS.get(equation.primitive.name)
    if root is not None:
        (call,) = jax.make_jaxpr(jax.jit(root))(*(v.aval for v in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if _has_own_rule(equation) or not any(map(has_roots, jaxprs_in_params(equation.params))):
        return equation
    return equation.replace(params={k: _rewritten(v) for k, v in equation.params.items()})


def with_finite_slopes(compute: Callable[[], Array]) -> Array:
    """`compute()`, such that a norm or root at 0 does not make its derivatives NaN."""
    traced = jax.make_jaxpr(compute)()
    return jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts)[0]
