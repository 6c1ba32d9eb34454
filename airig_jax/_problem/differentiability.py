"""Naming the term whose function lacks a derivative that `solve` needs."""

import functools
from typing import Any

import jax

from .._tracing.evaluation import run
from .._tracing.form import Form, reached
from .problem import Problem, labelled_terms

# Without these, JAX has every derivative, and there is no need to trace them here.
_DOUBTFUL = frozenset({"custom_vjp_call", "pure_callback", "while"})
_KEPT_VERDICTS = 256


def check_derivatives(problem: Problem, second: bool) -> None:
    """Raise unless each term of a prepared problem has both modes, and perhaps a Hessian."""
    assert problem._variables is not None
    for label, term in labelled_terms(problem):
        fn: Any = term.fn
        if fn.form.names & _DOUBTFUL and (
            fault := _fault(fn.form, len(problem._variables.shapes), second)
        ):
            raise TypeError(f"{label}: {fault}")


@functools.lru_cache(_KEPT_VERDICTS)
def _fault(form: Form, leaves: int, second: bool) -> str | None:
    body = form.body
    moving = reached((op for op in body.ops if op.name != "stop_gradient"), body.inputs[:leaves])
    for op in body.ops:
        nested = (inner.name for each in op.bodies for inner in each.walk())
        if moving.intersection(op.inputs) and "custom_vjp_call" in (op.name, *nested):
            return (
                "solve needs forward-mode derivatives, but the backward rule of a custom_vjp in "
                "this function cannot be transposed: it is not linear in its cotangent, or passes "
                "that to a loop or a callback. Write the rule as a jax.custom_jvp, or use run"
            )

    def derivatives(scope: dict[int, Any], x: list[Any], record: list[Any]) -> Any:
        slope = jax.grad(lambda x: run(body, scope, [*x, *record])[0].sum())
        return jax.jvp(slope, (x,), (x,)) if second else slope(x)

    constants = {v: form.types[v].abstract for v in sum(form.numbers, form.arrays)}
    inputs = [form.types[variable].abstract for variable in body.inputs]
    try:
        jax.eval_shape(derivatives, constants, inputs[:leaves], inputs[leaves:])
    except (TypeError, ValueError, NotImplementedError) as error:
        return (
            f"solve needs its function's first{' and second' * second} derivatives. Give the "
            f"part that lacks them a jax.custom_jvp whose own rule has a derivative: {error}"
        )
    return None
