"""Tracing the derivative rule of a user's `custom_jvp` or `custom_vjp` function."""

import contextlib
from typing import Any

import jax

from .context import precise
from .form import is_float


def traced_rule(equation: Any) -> tuple[str, Any]:
    """The kind of rule, and a jaxpr from the operands and the float tangents or cotangents.

    A `custom_vjp` that is linear in its cotangents is transposed into a `custom_jvp`, which has
    the same reverse mode and also the forward mode that `solve` needs.
    """
    primitive, fixed = equation.primitive, equation.params["num_consts"]
    operands, results = (
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
        for variables in (equation.invars, equation.outvars)
    )
    moving = [i for i, operand in enumerate(operands) if i >= fixed and is_float(operand)]
    tangents, cotangents = [operands[i] for i in moving], list(filter(is_float, results))

    def around(values: list[Any]) -> tuple[Any, list[Any]]:
        def call(*moved: Any) -> list[Any]:
            given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            found = primitive.bind(*given.values(), **primitive.get_bind_params(equation.params))
            return list(filter(is_float, found))

        return call, [values[i] for i in moving]

    def forward(values: list[Any], changes: list[Any]) -> Any:
        return jax.jvp(*around(values), changes)[1]

    def pullback(values: list[Any]) -> Any:
        call, at = around(values)
        return jax.vjp(call, *at)[1]

    def transposed(values: list[Any], changes: list[Any]) -> Any:
        return jax.linear_transpose(pullback(values), cotangents)(tuple(changes))[0]

    if primitive.name == "custom_jvp_call":
        return primitive.name, jax.make_jaxpr(precise(forward))(operands, tangents)
    # JAX has no one error for an operation that it cannot transpose.
    with contextlib.suppress(NotImplementedError, AssertionError, TypeError, ValueError):
        return "custom_jvp_call", jax.make_jaxpr(precise(transposed))(operands, tangents)
    backward = precise(lambda values, changes: pullback(values)(changes))
    return primitive.name, jax.make_jaxpr(backward)(operands, cotangents)
