"""What a `Form` shows about its function of x."""

import enum
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from .form import KINK, SWITCH, WHOLE_FUNCTIONS, ArrayType, Body, Form, Op, is_float
from .signatures import opened


class Trait(enum.Flag):
    NONE = 0
    VARIES = enum.auto()  # it depends on x
    CURVED = enum.auto()  # it is not affine
    UNEVEN = enum.auto()  # nor is it quadratic
    KINKED = enum.auto()  # it or its slope may jump
    SINGULAR = enum.auto()  # its slope may not be finite
    PARTIAL = enum.auto()  # it may be undefined for some x
    MIXED = enum.auto()  # one of its entries may depend on several of x's


_KINKED = {"abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "clamp", "sign"}
_KINKED |= {"sort", "top_k", "sqrt", "pow", "eigh", "svd", "scatter-max", "scatter-min"}
_KINKED |= {"reduce_window_max", "reduce_window_min", "stop_gradient"}
_KINKED |= {"round", "floor", "ceil", "rem", "nextafter", "reduce_precision"}
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "div", "lgamma", "digamma", "cholesky", "lu"}
_PARTIAL |= {"acos", "asin", "atanh", "acosh", "erf_inv"}
_SINGULAR = _PARTIAL | {"cbrt", "eigh", "svd"}
# These keep the sign of their operands.
SUMS = {"add", "reduce_sum", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"}
_REARRANGING = SUMS | {"sub", "neg", "transpose", "slice", "concatenate", "stack", "pad"}
# With one operand that varies, each entry of their results depends on one of its entries.
_ENTRYWISE = (_REARRANGING | {"mul", "div", "gather", "dynamic_slice"}) - {"reduce_sum"}
# JAX's own functions that are smooth, although they are written with kinks and logarithms.
_SMOOTH = {"logaddexp", "logaddexp2", "_softmax", "_logsumexp_impl"}
# What users write for the primitives whose names differ, unless they call a function of JAX's.
_SPELLINGS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_SPELLINGS |= {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
_SPELLINGS |= {"while": "while_loop", "pow": "**", "rem": "%", "convert_element_type": "astype"}
_SPELLINGS |= {"scatter-max": ".at[].max", "scatter-min": ".at[].min"}
_SPELLINGS |= {"reduce_window_max": "reduce_window", "reduce_window_min": "reduce_window"}
_KEPT = 256


@functools.lru_cache(_KEPT)
def traits_of(form: Form, variables: int) -> Trait:
    """The traits of the results, where x is the first `variables` inputs."""
    return _joined(Analysis(form, variables).of(form.body.outputs))


@functools.lru_cache(_KEPT)
def entries_per_record(form: Form, variables: int) -> int:
    """How many array entries are computed from the inputs after the first `variables`."""
    reached, entries = set(form.body.inputs[variables:]), 0
    for op in form.body.ops:
        if reached.intersection(op.inputs):
            reached.update(op.outputs)
            entries += _entries(form, op)
    return entries


@functools.lru_cache(_KEPT)
def entries_in_all(form: Form) -> int:
    """How many array entries one call computes."""
    return sum(_entries(form, op) for op in form.body.ops)


def _entries(form: Form, op: Op) -> int:
    own = sum(math.prod(form.types[v].shape) for v in op.outputs) * max(len(op.contains), 1)
    inner = sum(_entries(form, each) for body in op.bodies for each in body.ops)
    return own + inner * (op.signature[2] if op.name == "scan" else 1)


def _names_in(op: Op) -> set[str]:
    return {name for each in Body((), (op,), ()).walk() for name in (each.name, *each.contains)}


def may_have_kinks(op: Op) -> bool:
    return not _names_in(op).isdisjoint({*_KINKED, *WHOLE_FUNCTIONS, "gt", "ge", "lt", "le"})


def may_be_singular(op: Op) -> bool:
    return not _names_in(op).isdisjoint(_SINGULAR - {"div"})


def _joined(traits: Iterable[Trait]) -> Trait:
    return functools.reduce(operator.or_, traits, Trait.NONE)


def squares_entries(op: Op) -> bool:
    twice = op.name == "mul" and op.inputs[0] == op.inputs[1]
    second = op.exponent == 2 or (op.name == "integer_pow" and op.params["y"] == 2)
    return twice or second or op.name == "square"


def squares_vectors(types: Sequence[ArrayType], op: Op) -> bool:
    """Whether it is the product of a vector with itself, or a batch of these."""
    if op.name != "dot_general" or op.inputs[0] != op.inputs[1]:
        return False
    summed, kept = op.params["dimension_numbers"]
    alike = summed[0] == summed[1] and kept[0] == kept[1]
    return alike and len(types[op.outputs[0]].shape) == len(kept[0])


def _stays_quadratic(op: Op, given: Sequence[Trait]) -> bool:
    degrees = [2 if Trait.CURVED in trait else int(bool(trait)) for trait in given]
    if op.name in ("mul", "dot_general"):
        return sum(degrees) <= 2
    if squares_entries(op):
        return degrees[0] <= 1
    if op.name == "div":
        return not degrees[1]
    return op.name in _REARRANGING and max(degrees, default=0) == 2


def _stays_entrywise(op: Op, given: Sequence[Trait]) -> bool:
    alone = sum(map(bool, given)) == 1 or op.name in ("concatenate", "stack")
    return op.name in _ENTRYWISE and alone


class Analysis:
    """Carries traits forward from x, so that what acts on the data alone does not count."""

    def __init__(self, form: Form, variables: int) -> None:
        self._types = form.types
        self._known: dict[int, Trait] = {}
        self._squares: set[int] = set()  # variables that are sums of squares
        self._numbers = {variable for variables in form.numbers for variable in variables}
        self._eps = jnp.finfo(form.types[form.body.inputs[0]].dtype).eps
        places = range(len(form.body.inputs))
        self._through(form.body, [Trait.VARIES if i < variables else Trait.NONE for i in places])

    def kinks_in(self, op: Op) -> set[str]:
        """The operations, in it or in its bodies, that may give a function of x a kink."""
        if not any(self.of(op.inputs)) or op.name in (*_SMOOTH, "det"):
            return set()
        if op.primitive is not None:
            jumps = not all(is_float(self._types[variable]) for variable in op.outputs)
            jumps &= any(is_float(self._types[variable]) for variable in op.inputs)
            found = jumps or _KINKED & {op.name, *op.contains}
            return {op.spelling or _SPELLINGS.get(op.name, op.name)} if found else set()
        if op.name.startswith("custom"):
            return {f"{op.spelling} (a {op.name.removesuffix('_call')})"}
        inner = {name for body in op.bodies for each in body.ops for name in self.kinks_in(each)}
        place = _SPELLINGS.get(op.name, op.name)
        return {op.spelling or f"{name} in {place}" for name in inner}

    def _through(self, body: Body, inputs: Sequence[Trait]) -> list[Trait]:
        self._known.update(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            squares = squares_entries(op) or squares_vectors(self._types, op)
            if squares or (op.name in SUMS and self._squares.issuperset(op.inputs)):
                self._squares.update(op.outputs)
            given = self.of(op.inputs)
            found = self._results(op, given) if any(given) else [Trait.NONE] * len(op.outputs)
            if not _stays_quadratic(op, given):
                found = [t | Trait.UNEVEN if Trait.CURVED in t else t for t in found]
            if not _stays_entrywise(op, given):
                found = [t | Trait.MIXED if t else t for t in found]
            self._known.update(zip(op.outputs, found, strict=True))
        return self.of(body.outputs)

    def of(self, variables: Sequence[int]) -> list[Trait]:
        return [self._known.get(variable, Trait.NONE) for variable in variables]

    def _results(self, op: Op, given: list[Trait]) -> list[Trait]:
        if op.primitive is not None:
            return [_joined(given) | self._added(op, given)] * len(op.outputs)
        if op.name in (KINK, SWITCH):
            return [Trait.VARIES] * len(op.outputs)  # as good as a new variable
        if op.name == "hypot":
            return [_joined(given) | Trait.CURVED | Trait.KINKED]
        if op.name == "cond":
            branches = (self._through(body, given[1:]) for body in op.bodies)
            return [_joined([given[0], *traits]) for traits in zip(*branches, strict=True)]
        if op.name == "scan":
            fixed, carried = op.signature[:2]
            return self._looped(op.bodies[0], given, fixed, carried)
        if op.name == "while":
            first, second = op.signature
            carry = self._looped(op.bodies[1], given[first:], second, len(op.outputs))
            (test,) = self._through(op.bodies[0], [*given[:first], *carry])
            return [traits | test for traits in carry]
        # A user's rule need not be the derivative of its function.
        unknown = Trait.CURVED | Trait.KINKED | Trait.SINGULAR
        return [t | unknown if t else t for t in self._through(op.bodies[0], given)]

    def _looped(self, body: Body, given: list[Trait], fixed: int, carried: int) -> list[Trait]:
        while True:
            found, before = self._through(body, given), given[fixed : fixed + carried]
            after = list(map(operator.or_, before, found[:carried]))
            if after == before:
                return [*after, *found[carried:]]
            given = [*given[:fixed], *after, *given[fixed + carried :]]

    def _added(self, op: Op, given: list[Trait]) -> Trait:
        """The traits that a primitive gives to its results, of which some operand varies."""
        if op.name in _SMOOTH or op.exponent == 2:
            return Trait.CURVED
        if op.name == "sqrt" and op.inputs[0] in self._squares:
            return Trait.CURVED | Trait.KINKED  # a norm, whose slope `slopes.py` keeps finite
        results = [self._types[variable] for variable in op.outputs]
        if not all(map(is_float, results)):  # a comparison, an index, or a cast to an integer
            return Trait.CURVED | Trait.KINKED | self._by_name(op.name)
        if op.name == "div" and not given[1]:
            # The data may hold a zero, which makes a slope infinite without bounding the domain.
            return Trait.NONE if op.inputs[1] in self._numbers else Trait.SINGULAR
        if op.name == "integer_pow" and op.params["y"] < 0:
            return Trait.CURVED | self._by_name("div")
        rounds = any(jnp.finfo(result.dtype).eps > self._eps for result in results)
        added = _joined(map(self._by_name, {op.name, *op.contains}))
        if Trait.CURVED in _joined(given):
            return added
        if not rounds and is_linear(self._types, op, given):
            return Trait.NONE
        return added | Trait.CURVED

    @staticmethod
    def _by_name(name: str) -> Trait:
        kinds = {Trait.KINKED: _KINKED, Trait.SINGULAR: _SINGULAR, Trait.PARTIAL: _PARTIAL}
        return _joined(trait for trait, names in kinds.items() if name in names)


def is_linear(types: Sequence[ArrayType], op: Op, varies: Sequence[Any]) -> bool:
    """Whether JAX's derivative reads the change in each operand that varies, and not itself."""
    if op.primitive is None or op.name in _KINKED:
        return False
    operands = [types[variable].abstract for variable in op.inputs]
    varying = [i for i, moves in enumerate(varies) if moves]

    def change(moved: list[Any], changes: list[Any], operands: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            merged = dict(enumerate(operands)) | dict(zip(varying, moved, strict=True))
            return op.bind(*merged.values())

        return jax.jvp(call, moved, changes)[1]

    moved = [operands[i] for i in varying]
    try:
        jaxpr, _ = opened(jax.make_jaxpr(change)(moved, moved, operands))
    except (TypeError, ValueError, NotImplementedError):  # it has no forward derivative
        return False
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    used = used[len(used) - len(operands) - 2 * len(moved) :]
    return not any(used[: len(moved)]) and all(used[len(moved) : 2 * len(moved)])
