"""Writing a form's operations anew, while rules replace those that are kinks."""

import contextlib
import dataclasses
import enum
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..form import KINK, ArrayType, Body, Form, Op, is_float, needed
from ..reading import Writer
from ..traits import squares_entries
from .shapes import Kink, Shape

# The variables that take the place of an operation's first results, or None to keep it.
Replacement = int | Sequence[int] | None


class Use(enum.Enum):
    """What becomes of a function's results."""

    SUM = enum.auto()
    LIMITS = enum.auto()  # each must be at most 0
    OTHER = enum.auto()


class Setting(NamedTuple):
    """What matters about a function beyond its form."""

    variables: int  # x is so many first inputs, and the record the rest
    use: Use = Use.OTHER
    records: int = 1
    lengths: bool = False  # a norm that depends on the record is to be a `Shape.LENGTH`


class MatrixRows(NamedTuple):
    """Where the rows of a function are, if matrix inequalities have taken their place."""

    axis: int  # along which each matrix has its rows
    length: int
    top: int  # the place of its largest row


class Rule(ABC):
    def __init__(self, rewriter: "Rewriter") -> None:
        self._to, self._types, self._write = rewriter, rewriter.types, rewriter.write

    @abstractmethod
    def replaced(self, op: Op) -> Replacement:
        """Some input of the operation varies with x. The first rule that has an answer decides."""

    def prepared(self, op: Op) -> Op:
        """The operation, perhaps on other inputs. All rules see it before any replaces it."""
        return op

    def finished(self, result: int, use: Use) -> int:
        """What a function or a body returns in place of this."""
        return result


class Rewriter:
    """Kinks that no slope passes through, such as the shift in a softmax, stay as they are.

    Attributes:
        varying, per_record: the variables that depend on x, and on the record.
        makers: the new operation that computes each variable.
        harmless: results of operations that have no kink where they stand.
        refusals: why some kinks are left as they are although they are recognised.
        folds_rows: rows that are implied by another have been made idle.
        matrix_rows: set if the result has become matrices that must be negative semidefinite.
    """

    def __init__(self, form: Form, setting: Setting, rules: Sequence[type[Rule]]) -> None:
        self.writer, self.setting, self.source = Writer(form), setting, form.body
        self.types = self.writer.types
        self.varying = set(form.body.inputs[: setting.variables])
        self.per_record = set(form.body.inputs[setting.variables :])
        self.makers: dict[int, Op] = {}
        self.harmless, self.refusals, self.folds_rows = set[int](), list[str](), False
        self.matrix_rows: MatrixRows | None = None
        self.repeats = 1  # of the loops around the present operation
        self._names: dict[int, int] = {}
        self._seen: dict[Any, Op] = {}
        self._taken: list[int] = []
        self._unsloped, self._readers = set[int](), dict[int, list[Op]]()
        self._survey(form.body)
        self._rules = [rule(self) for rule in rules]
        self.ops: list[Op] = []
        (self.result,) = self.run(form.body, form.body.inputs, setting.use)

    def _survey(self, body: Body) -> None:
        sloped = set(needed(body.ops, body.outputs, "stop_gradient"))
        for op in body.ops:
            for variable in op.inputs:
                self._readers.setdefault(variable, []).append(op)
            if op not in sloped:
                self._unsloped.update(v for o in Body((), (op,), ()).walk() for v in o.outputs)
            elif op.name in ("scan", "cond"):
                for inner in op.bodies:
                    self._survey(inner)
        for variable in body.outputs:
            self._readers.setdefault(variable, []).append(Op("return", (variable,), (), None))

    def readers(self, variable: int) -> list[Op]:
        """In the original function."""
        return self._readers.get(variable, [])

    def reader_names(self, op: Op) -> set[str]:
        return {"square" if squares_entries(o) else o.name for o in self.readers(op.outputs[0])}

    def may_be_a_kink(self, op: Op) -> bool:
        sizes = (math.prod(self.types[variable].shape) for variable in op.inputs)
        sloped = not self._unsloped.issuperset(op.outputs)
        # A test for equality, as in a mask of the largest entries, needs the exact value.
        return sloped and all(sizes) and not {"eq", "ne"} & self.reader_names(op)

    def is_real(self, *variables: int) -> bool:
        return all(jnp.issubdtype(self.types[v].dtype, jnp.floating) for v in variables)

    def run(self, body: Body, inputs: Sequence[int], use: Use = Use.OTHER) -> tuple[int, ...]:
        """Add the body's operations on these inputs, and return its results."""
        self._names.update(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            self._add(op)
        results = self._renamed(body.outputs)
        for rule in self._rules:
            results = tuple(rule.finished(result, use) for result in results)
        return results

    def _renamed(self, variables: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._names.get(variable, variable) for variable in variables)

    def _add(self, op: Op) -> None:
        op = dataclasses.replace(op, inputs=self._renamed(op.inputs))
        key = op.name, op.inputs, op.signature
        if op.primitive is not None and key in self._seen:
            self._names.update(zip(op.outputs, self._renamed(self._seen[key].outputs), strict=True))
            return
        self._seen[key], found = op, None
        if self.varying.intersection(op.inputs):
            op = functools.reduce(lambda op, rule: rule.prepared(op), self._rules, op)
            answers = (rule.replaced(op) for rule in self._rules)
            found = next((each for each in answers if each is not None), None)
        self.append(op)  # if nothing needs it, it is dropped later
        results = [found] if isinstance(found, int) else found or ()
        self._names.update(zip(op.outputs, results, strict=False))

    def append(self, op: Op) -> None:
        self.ops.append(op)
        self.makers.update(dict.fromkeys(op.outputs, op))
        for dependents in (self.varying, self.per_record):
            dependents.update(op.reached(dependents))

    def write(self, fn: Callable[..., Any], *inputs: int) -> int:
        """Append the operations of `fn` as they are, and return its result."""
        ops, result = self.writer.written(fn, *inputs)
        for op in ops:
            self.append(op)
        return result

    def rewrite(self, fn: Callable[..., Any], *inputs: int) -> int:
        """The same, with the rules applied to them."""
        ops, result = self.writer.written(fn, *inputs)
        return self.run(Body((), tuple(ops), (result,)), ())[0]

    def kink(self, kink: Kink, like: ArrayType, *inputs: int) -> int:
        for taken in self._taken:
            inputs = tuple(self._if_taken(kink, taken, *pair) for pair in enumerate(inputs))
        result = self.writer.variable(like)
        self.append(Op(KINK, inputs, (result,), kink))
        return result

    def _if_taken(self, kink: Kink, taken: int, place: int, variable: int) -> int:
        """In a branch that is not taken, an input might be NaN. It gets a value off the corner."""

        def masked(taken: Any, z: Any) -> Any:
            other = lax.full_like(z, place + 1)
            if kink.shape is Shape.DETERMINANT:
                unit = jnp.eye(math.isqrt(z.shape[-1]), dtype=z.dtype)
                other = jnp.broadcast_to(unit.reshape(-1), z.shape)
            return lax.select(taken, z, other)

        return self.write(masked, taken, variable) if is_float(self.types[variable]) else variable

    @contextlib.contextmanager
    def branch(self, taken: int) -> Iterator[None]:
        """For operations whose results count only if this flag is set."""
        seen, self._seen = self._seen, dict(self._seen)
        self._taken.append(taken)
        yield
        self._taken.pop()
        self._seen = seen

    @contextlib.contextmanager
    def loop(self, length: int) -> Iterator[list[Op]]:
        """For the operations of a loop's body, which are collected apart."""
        outer = self.ops, self._seen, self.repeats
        self.ops, self._seen, self.repeats = [], {}, self.repeats * length
        yield self.ops
        self.ops, self._seen, self.repeats = outer


def last(axes: Sequence[int], array: Any) -> Any:
    """The array with these axes joined into a last one."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: array.ndim - len(axes)], -1)
