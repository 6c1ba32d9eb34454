"""Tracing a function into a `Form`, with everything that it closes over lifted out."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .context import Tracer, on_host, precise
from .evaluation import evaluate
from .form import WHOLE_FUNCTIONS, ArrayType, Body, Form, Op, needed
from .placement import PLACEMENTS, is_on_a_mesh, own_function_anew, unplaced
from .rules import traced_rule
from .signatures import (
    accumulated,
    jaxs_own_function,
    jaxs_own_rule,
    opened,
    primitives_in,
    scan_layout,
    signature,
)
from .snapshots import snapshot

# Calls that change nothing about what is computed, and the parameter that holds their body.
_INLINED = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
# A rule usually calls its own function, so rules are read to this order of derivative: a Newton
# step needs the second, and the solution's curvature in a parameter the third.
_RULE_ORDERS = 3
_KEPT_FORMS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A function as it was when it was read: a pytree whose leaves are what it closed over."""

    arrays: tuple[Any, ...]
    numbers: tuple[Any, ...]
    form: Form = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        return evaluate(self.form, self.arrays, self.numbers, arguments)


def read(fn: Callable[..., Any], *arguments: Any, owner: Any = None) -> Traced:
    """Trace `fn` on arguments of these shapes. `owner` is the user's function inside it."""
    traces: list[Any] = []

    # JAX finds earlier traces by the function's identity, so this one must be new.
    def anew(*arguments: Any) -> Any:
        traces.extend(leaf._trace for leaf in jax.tree.leaves(arguments)[:1])
        return fn(*arguments)

    jaxpr, results = jax.make_jaxpr(precise(anew), return_shape=True)(*arguments)
    owner = owner or fn
    while isinstance(owner, functools.partial):
        owner = owner.func
    reader = _Reader(getattr(owner, "__func__", owner), traces)
    body = reader.body(jaxpr)
    numbers = reader.numbers.items()
    form = Form(
        body,
        tuple(reader.types),
        tuple(variable for variable, _ in reader.arrays.values()),
        tuple(tuple(values) for _, values in numbers),
        jax.tree.structure(results),
    )
    return Traced(
        tuple(_snapshot(array) for _, array in reader.arrays.values()),
        tuple(np.array(list(values.values()), dtype) for dtype, values in numbers),
        _first_equal(form),
    )


@functools.lru_cache(_KEPT_FORMS)
def _first_equal(form: Form) -> Form:
    """One object for equal forms, which then compare at a glance."""
    return form


def _snapshot(array: Any) -> Any:
    """A NumPy array may change while a program that was given it is still running."""
    if isinstance(array, jax.Array):
        return array
    return jax.device_put(snapshot(array)) if on_host() else snapshot(array)


class _Reader:
    def __init__(self, owner: Any, traces: list[Any]) -> None:
        self.types: list[ArrayType] = []
        self.arrays: dict[int, tuple[int, Any]] = {}  # by the array's id
        self.numbers: dict[np.dtype, dict[int, Any]] = {}
        self._owner, self._traces, self._order = owner, traces, 0

    def _has_expired(self, constant: Any) -> bool:
        return isinstance(constant, Tracer) and (on_host() or constant._trace in self._traces)

    def _variable(self, aval: Any) -> int:
        self.types.append(ArrayType(aval.shape, aval.dtype))
        return len(self.types) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        if not aval.shape and not isinstance(value, jax.Array):
            variable = self._variable(aval)
            self.numbers.setdefault(aval.dtype, {})[variable] = value
            return variable
        if id(value) not in self.arrays:
            self.arrays[id(value)] = self._variable(aval), value
        return self.arrays[id(value)][0]

    def body(self, jaxpr: Any) -> Body:
        inputs = tuple(self._variable(v.aval) for v in opened(jaxpr)[0].invars)
        ops: list[Op] = []
        outputs = self._inline(jaxpr, inputs, ops)
        return Body(inputs, tuple(ops), outputs)

    def _inline(self, closed: Any, inputs: Sequence[int], ops: list[Op]) -> tuple[int, ...]:
        """Append the jaxpr's operations to `ops`, and return the variables of its results."""
        jaxpr, constants = opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            known[variable] = self._constant(value, variable.aval)

        def variables(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(
                self._constant(a.val, a.aval) if isinstance(a, Literal) else known[a] for a in atoms
            )

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, variables(equation.invars), ops)
            known.update(zip(equation.outvars, outputs, strict=True))
        return variables(jaxpr.outvars)

    def _equation(self, equation: Any, inputs: tuple[int, ...], ops: list[Op]) -> tuple[int, ...]:
        name, params = equation.primitive.name, equation.params
        if name in PLACEMENTS or _is_checkpoint_name(equation):
            return inputs
        called = jaxs_own_function(params["jaxpr"]) if name == "jit" else None
        if called in WHOLE_FUNCTIONS:
            name = called
        elif (inner := _body_of_call(equation)) is not None:
            first, results = len(ops), self._inline(inner, inputs, ops)
            if called is not None:
                ops[first:] = (replace(op, spelling=called.lstrip("_")) for op in ops[first:])
            return results
        if own_rule := jaxs_own_rule(params):
            if not is_on_a_mesh(equation):
                name = own_rule
            elif (anew := own_function_anew(own_rule, equation)) is not None:
                return self._inline(anew, inputs, ops)
        outputs = tuple(self._variable(v.aval) for v in equation.outvars)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            rule = self._rule(equation)
            if rule is None:
                return self._inline(params["call_jaxpr"], inputs, ops)
            op = Op(rule[0], inputs, outputs, params["num_consts"], rule[1])
            op = replace(op, spelling=opened(params["call_jaxpr"])[0].debug_info.func_name)
        elif name in WHOLE_FUNCTIONS:
            op = Op(name, inputs, outputs, None, (self.body(params["jaxpr"]),))
        elif name == "scan" and (extreme := accumulated(equation)) is not None:
            return self._inline(extreme, inputs, ops)
        elif name == "scan":
            op = Op(name, inputs, outputs, scan_layout(equation), (self.body(params["jaxpr"]),))
        elif name == "while":
            bodies = self.body(params["cond_jaxpr"]), self.body(params["body_jaxpr"])
            op = Op(name, inputs, outputs, (params["cond_nconsts"], params["body_nconsts"]), bodies)
        elif name == "cond" and params.get("branches_platforms") is None:
            op = Op(name, inputs, outputs, None, tuple(map(self.body, params["branches"])))
        else:
            params = unplaced(equation)
            key, inner = signature(params, self._owner), frozenset(primitives_in(params))
            exponent = _plain_exponent(equation)
            op = Op(name, inputs, outputs, key, (), equation.primitive, params, inner, exponent)
        ops.append(op)
        return outputs

    def _rule(self, equation: Any) -> tuple[str, tuple[Body, Body]] | None:
        """A user's kind of rule, function and derivative. None if only the function counts."""
        if self._order >= _RULE_ORDERS:
            return None
        try:
            name, rule = traced_rule(equation)
        except jax.errors.UnexpectedTracerError:
            rule = None
        except Exception:
            # In a rule, a custom_vjp's constants become operands, which JAX refuses to vary.
            if not self._order or equation.primitive.name != "custom_vjp_call":
                raise
            rule = None
        if rule is None or any(map(self._has_expired, opened(rule)[1])):
            return None  # the rule closes over the record, which JAX cannot keep for later
        if name == "custom_vjp_call" and self._order:
            return None
        function = self.body(equation.params["call_jaxpr"])
        self._order += 1
        derivative = self.body(rule)
        self._order -= 1
        # A rule's own call of its function is often unused, and may have no derivative.
        ops = tuple(needed(derivative.ops, derivative.outputs))
        return name, (function, derivative._replace(ops=ops))


class Writer(_Reader):
    """Writes new operations on the variables of a form."""

    def __init__(self, form: Form) -> None:
        super().__init__(None, [])
        self.types = list(form.types)

    def variable(self, like: ArrayType) -> int:
        return self._variable(like)

    def written(self, fn: Callable[..., Any], *inputs: int) -> tuple[list[Op], int]:
        """The operations of `fn`, which closes over no array, and its result."""
        jaxpr = jax.make_jaxpr(precise(fn))(*(self.types[variable].abstract for variable in inputs))
        ops: list[Op] = []
        return ops, self._inline(jaxpr, inputs, ops)[0]


def _body_of_call(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _INLINED:
        return params[_INLINED[name]]
    # With `jax_remat3`, a checkpoint is an object of its own.
    held = [value for value in params.values() if type(value).__name__ == "RematTraced"]
    return held[0].jaxpr if held else None


def _is_checkpoint_name(equation: Any) -> bool:
    """It only labels its operand for a checkpoint's policy, and checkpoints are inlined."""
    held = (type(value).__name__ for value in equation.params.values())
    return equation.primitive.name == "name" or "CheckpointName" in held


def _plain_exponent(equation: Any) -> float | None:
    exponent: Any = equation.invars[1] if equation.primitive.name == "pow" else None
    if isinstance(exponent, Literal) and not np.ndim(exponent.val) and exponent.val in (0.5, 2):
        return float(exponent.val)
    return None
