"""What can be learned from a user's traced function."""

from collections.abc import Callable, Iterator

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from .trees import PyTree

# Primitives whose value or slope is not finite for some finite argument.
_SINGULAR = {"sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "div", "lgamma", "cholesky", "lu"}
_SINGULAR |= {"acos", "asin", "atanh", "acosh", "eigh", "svd"}
_KINKED = {"abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "clamp", "sign"}
_KINKED |= {"select_n", "cond", "sort", "top_k", "argmax", "sqrt", "pow", "eigh", "svd"}
# JAX's own derivative rules that are finite everywhere.
_SMOOTH_RULES = {"relu", "logaddexp"}


def has_own_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        if not has_own_rule(equation):
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner)


def may_be_singular(jaxpr: Jaxpr) -> bool:
    """Whether the function or its slope might not be finite somewhere."""
    return any(
        equation.params.get("name") not in _SMOOTH_RULES
        if has_own_rule(equation)
        else equation.primitive.name in _SINGULAR
        or (equation.primitive.name == "integer_pow" and equation.params["y"] < 0)
        for equation in equations(jaxpr)
    )


def may_have_kinks(jaxpr: Jaxpr) -> bool:
    return any(has_own_rule(eq) or eq.primitive.name in _KINKED for eq in equations(jaxpr))


def intermediate_entries(jaxpr: Jaxpr) -> int:
    """How many array entries the function computes on the way to its result."""
    outputs = (output for equation in equations(jaxpr) for output in equation.outvars)
    return sum(getattr(output.aval, "size", 0) for output in outputs)


def is_affine(fn: Callable[[PyTree], Array], x: PyTree) -> bool:
    """Whether the program of fn's derivative never reads x. False proves nothing."""
    traced = jax.make_jaxpr(lambda x, dx: jax.jvp(fn, (x,), (dx,))[1])(x, x)
    _, used = dce_jaxpr(traced.jaxpr, [True])
    return not any(used[: len(used) // 2])
