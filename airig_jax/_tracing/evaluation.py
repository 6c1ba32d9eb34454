"""Evaluating a `Form`, inside whatever JAX transformation is running."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .form import WHOLE_FUNCTIONS, Body, Form, Op, is_float, is_key
from .slopes import safe_rule

Scope = dict[int, Any]


class ImplicitVector(ABC):
    """An argument that was traced as a dense vector, but need not be one to be multiplied."""

    @abstractmethod
    def times(self, w: Array) -> Array:
        """The product with a vector, or with the columns of a matrix."""

    @abstractmethod
    def dense(self) -> Array: ...


def _is_implicit(value: Any) -> bool:
    return isinstance(value, ImplicitVector)


def evaluate(form: Form, arrays: Sequence[Any], numbers: Sequence[Any], arguments: Any) -> Any:
    leaves = jax.tree.leaves(arguments, is_leaf=_is_implicit)
    scope = constants_of(form, arrays, numbers)
    return jax.tree.unflatten(form.results, run(form.body, scope, leaves))


def constants_of(form: Form, arrays: Sequence[Any], numbers: Sequence[Any]) -> Scope:
    scope = dict(zip(form.arrays, arrays, strict=True))
    for variables, vector in zip(form.numbers, numbers, strict=True):
        for place, variable in enumerate(variables):
            scope[variable] = lax.index_in_dim(vector, place, keepdims=False)
    return scope


def run(body: Body, outer: Scope, inputs: Sequence[Any]) -> list[Any]:
    scope = outer | dict(zip(body.inputs, inputs, strict=True))
    for op in body.ops:
        scope.update(zip(op.outputs, apply(op, scope), strict=True))
    return [dense(scope[variable]) for variable in body.outputs]


def apply(op: Op, scope: Scope) -> Sequence[Any]:
    operands = [scope[variable] for variable in op.inputs]
    if op.primitive is None:
        return _COMPOUNDS[op.name](op, scope, operands)
    if op.name == "dot_general" and _is_implicit(operands[0]):
        (_, contracted), (batched, _) = op.params["dimension_numbers"]
        if contracted and not batched:
            w = jnp.moveaxis(operands[1], contracted[0], 0)
            product = operands[0].times(w.reshape(len(w), -1) if w.ndim > 2 else w)
            return [product.reshape(w.shape[1:]).astype(w.dtype)]
    operands = list(map(dense, operands))
    if op.name.startswith("random_") and any(
        "rbg" in str(a.dtype) for a in filter(is_key, operands)
    ):
        # Under vmap these draw from the first key alone, so a record would depend on its block.
        return jax.custom_batching.sequential_vmap(op.bind)(*operands)
    rule = safe_rule(op.name, operands)
    return op.bind(*operands) if rule is None else [rule(*operands, **op.params)]


def dense(value: Any) -> Any:
    return value.dense() if _is_implicit(value) else value


def _scan(op: Op, scope: Scope, operands: list[Any]) -> Sequence[Any]:
    fixed, carried, length, reverse, unroll = op.signature
    varying = list(map(dense, operands[fixed:]))

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(op.bodies[0], scope, [*operands[:fixed], *carry, *slices])
        return results[:carried], results[carried:]

    last, stacked = lax.scan(step, varying[:carried], varying[carried:], length, reverse, unroll)
    return [*last, *stacked]


def _while(op: Op, scope: Scope, operands: list[Any]) -> Sequence[Any]:
    (test, body), first, second = op.bodies, op.signature[0], sum(op.signature)
    return lax.while_loop(
        lambda carry: run(test, scope, [*operands[:first], *carry])[0],
        lambda carry: run(body, scope, [*operands[first:second], *carry]),
        list(map(dense, operands[second:])),
    )


def _cond(op: Op, scope: Scope, operands: list[Any]) -> Sequence[Any]:
    branches = [lambda body=body: run(body, scope, operands[1:]) for body in op.bodies]
    return lax.switch(operands[0], branches)


def _closed(op: Op, scope: Scope) -> tuple[Scope, Callable[..., list[Any]]]:
    """The constants that a rule's bodies use, and their function with these as an argument."""
    used = {v for body in op.bodies for inner in body.walk() for v in inner.inputs}
    used.update(v for body in op.bodies for v in body.outputs)
    used.update(v for b in op.bodies for o in b.walk() for inner in o.bodies for v in inner.outputs)
    constants = {variable: scope[variable] for variable in used if variable in scope}
    return constants, lambda constants, operands: run(op.bodies[0], constants, operands)


def _custom_jvp(op: Op, scope: Scope, operands: list[Any]) -> Sequence[Any]:
    (constants, function), fixed = _closed(op, scope), op.signature
    call = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        filled = jax.tree.map(_instantiated, tangents)
        closed_over = jax.tree.leaves((tangents[0], tangents[1][:fixed]))
        if not all(isinstance(tangent, SymbolicZero) for tangent in closed_over):
            return jax.jvp(function, primals, filled)  # the rule says nothing about these
        results = call(*primals)
        changes = filter(is_float, filled[1][fixed:])
        found = iter(run(op.bodies[1], primals[0], [*primals[1], *changes]))
        return results, [next(found) if is_float(r) else _no_tangent(r) for r in results]

    call.defjvp(rule, symbolic_zeros=True)
    return call(constants, list(map(dense, operands)))


def _no_tangent(value: Any) -> np.ndarray:
    return np.zeros(value.shape, jax.dtypes.float0)


def _instantiated(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return jnp.zeros(tangent.shape, tangent.dtype) if is_float(tangent) else _no_tangent(tangent)


def _custom_vjp(op: Op, scope: Scope, operands: list[Any]) -> Sequence[Any]:
    (constants, function), fixed = _closed(op, scope), op.signature
    call = jax.custom_vjp(function)

    def backward(saved: Any, cotangents: list[Any]) -> tuple[None, list[Any]]:
        constants, operands = saved
        found = iter(run(op.bodies[1], constants, [*operands, *filter(is_float, cotangents)]))
        moving = (i >= fixed and is_float(operand) for i, operand in enumerate(operands))
        return None, [next(found) if moves else None for moves in moving]

    call.defvjp(lambda *arguments: (call(*arguments), arguments), backward)
    return call(constants, list(map(dense, operands)))


_COMPOUNDS = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    **dict.fromkeys(WHOLE_FUNCTIONS, lambda op, scope, given: run(op.bodies[0], scope, given)),
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
