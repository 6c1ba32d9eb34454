"""Finding a traced function's kinks, however they are spelled, and writing each as one `Op`."""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .form import ArrayType, Form, Op, is_float, needed, reached
from .reading import Writer
from .traits import SUMS, is_linear, squares_entries, squares_vectors

KINK = "kink"
ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Shape(enum.Enum):
    """What a kink computes from its inputs. Vectors lie along a last axis."""

    NORM = enum.auto()  # (z,): its length; or (z, signs): the root of Σ signs · z²
    LENGTH = enum.auto()  # (norm,): a norm that has been computed plainly, as a vector of one entry
    PAIR = enum.auto()  # (a, b): the larger
    LARGEST = enum.auto()  # (z,): its largest entry
    CHOICE = enum.auto()  # (a, b, left, right, flag): a if flag, which says that left > right


class Kink(NamedTuple):
    """The signature of an operation named `KINK`."""

    shape: Shape
    sign: int = 1  # −1 makes a maximum a minimum


class _Mask(NamedTuple):
    """A variable that depends on x only through one comparison, and its two values."""

    comparison: Op
    if_true: int
    if_false: int


class _Squares(NamedTuple):
    """A variable that is Σ signs · z² over the last axis of these."""

    z: int
    signs: int | None  # None if they are all 1


_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "not", "select_n", "convert_element_type"}
_EXTREMES = {"max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}


class Rewritten(NamedTuple):
    writer: Writer  # with the operations
    result: int
    harmless: set[int]  # results of operations that have no kink where they stand


def with_kinks_named(form: Form, variables: int, lengths: bool) -> Rewritten:
    """The form's operations anew, where x is the first `variables` inputs.

    With `lengths`, a norm that depends on the other inputs is a `Shape.LENGTH`.
    """
    rewriter = _Rewriter(form, variables, lengths)
    for op in form.body.ops:
        rewriter.add(op)
    return Rewritten(rewriter.writer, rewriter.renamed(form.body.outputs)[0], rewriter.harmless)


class _Rewriter:
    """Kinks that no slope passes through, such as the shift in a softmax, stay as they are."""

    def __init__(self, form: Form, variables: int, lengths: bool) -> None:
        self.writer, ops = Writer(form), form.body.ops
        self._types, self._write = self.writer.types, self.writer.write
        self._varying = set(form.body.inputs[:variables])
        self._as_lengths = reached(ops, form.body.inputs[variables:]) if lengths else set()
        self._names: dict[int, int] = {}
        self._makers: dict[int, Op] = {}
        self._seen: dict[Any, Op] = {}
        self._masks: dict[int, _Mask] = {}
        self._noted = 0
        self.harmless: set[int] = set()
        self._sloped = {
            v for op in needed(ops, form.body.outputs, "stop_gradient") for v in op.outputs
        }
        roots = [op.inputs[0] for op in ops if op.name == "sqrt" or op.exponent == 0.5]
        self._rooted = {variable for op in needed(ops, roots) for variable in op.outputs}
        self._readers: dict[int, list[Op]] = {}
        for op in ops:
            for variable in op.inputs:
                self._readers.setdefault(variable, []).append(op)
        self._atoms = functools.cache(self._find_atoms)

    def renamed(self, variables: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._names.get(variable, variable) for variable in variables)

    def add(self, op: Op) -> None:
        op = dataclasses.replace(op, inputs=self.renamed(op.inputs))
        key = op.name, op.inputs, op.signature
        if op.primitive is not None and key in self._seen:
            self._names.update(zip(op.outputs, self.renamed(self._seen[key].outputs), strict=True))
            return
        self._seen[key] = op
        result = self._rewritten(op) if self._varying.intersection(op.inputs) else None
        if result is None:
            self.writer.ops.append(op)
        else:
            self._names[op.outputs[0]] = result
        self._note_new_ops()

    def _note_new_ops(self) -> None:
        for op in self.writer.ops[self._noted :]:
            self._makers.update(dict.fromkeys(op.outputs, op))
            if self._varying.intersection(op.inputs):
                self._varying.update(op.outputs)
        self._noted = len(self.writer.ops)

    def _rewritten(self, op: Op) -> int | None:
        """The variable that takes the place of the operation's result, if any does."""
        if op.exponent is not None:
            name, power = ("square", lax.square) if op.exponent == 2 else ("sqrt", lax.sqrt)
            root = dataclasses.replace(op, name=name, inputs=op.inputs[:1])
            return self._as_kink(root) or self._write(power, op.inputs[0])
        if op.name in (*ORDERS, "sign") and _is_real(self._types[op.inputs[0]]):
            self._masks[op.outputs[0]] = self._mask(op)
            return None
        if op.name in _ELEMENTWISE and self._masks.keys() & op.inputs:
            return self._masked(op)
        return self._as_kink(op)

    def _as_kink(self, op: Op) -> int | None:
        if len(op.outputs) != 1 or op.outputs[0] not in self._sloped:
            return None
        like, first, readers = self._types[op.outputs[0]], op.inputs[0], self._readers_of(op)
        sizes = (math.prod(self._types[variable].shape) for variable in op.inputs)
        # A test for equality, as in a mask of the largest entries, needs the exact value.
        if not all(sizes) or {"eq", "ne"} & readers or not self._are_real(op):
            return None
        if self._is_smoothed_by_a_square(op) or (op.name == "abs" and self._is_positive(first)):
            self.harmless.add(op.outputs[0])
            return None
        if op.name == "abs":
            return self._kink(Kink(Shape.NORM), like, self._write(lambda z: z[..., None], first))
        if op.name == "hypot":
            stack = self._write(lambda *z: jnp.stack(jnp.broadcast_arrays(*z), -1), *op.inputs)
            return self._kink(Kink(Shape.NORM), like, stack)
        if op.name == "sqrt" and self._is_sum_of_squares(first):
            if op.outputs[0] in self._as_lengths:
                value = self._write(lambda squares: lax.sqrt(squares)[..., None], first)
                self.harmless.update(self.writer.ops[-2].outputs)
                return self._kink(Kink(Shape.LENGTH), like, value)
            z, signs = self._squares(first)
            return self._kink(Kink(Shape.NORM), like, z, *([] if signs is None else [signs]))
        if op.name in ("max", "min"):
            return self._kink(Kink(Shape.PAIR, _EXTREMES[op.name]), like, *op.inputs)
        if op.name in ("reduce_max", "reduce_min"):
            entries = self._write(functools.partial(_last, op.params["axes"]), first)
            return self._kink(Kink(Shape.LARGEST, _EXTREMES[op.name]), like, entries)
        if op.name == "clamp":
            return self._clipped(like, op.inputs[1], op.inputs[0], op.inputs[2])
        if op.name in ("relu", "relu6"):
            ends = (0, 6) if op.name == "relu6" else (0,)
            limits = (self._write(lambda end=end: lax.full((), end, like.dtype)) for end in ends)
            return self._clipped(like, first, *limits)
        return None

    def _is_smoothed_by_a_square(self, op: Op) -> bool:
        """A root further on would bring the kink back, except that a norm ignores signs."""
        if op.name not in ("abs", "sqrt", "hypot", "relu") or self._readers_of(op) != {"square"}:
            return False
        return op.name == "abs" or op.outputs[0] not in self._rooted

    def _are_real(self, op: Op) -> bool:
        ends = op.outputs if op.name == "hypot" else (*op.inputs, *op.outputs)
        return all(_is_real(self._types[variable]) for variable in ends)

    def _readers_of(self, op: Op) -> set[str]:
        readers = self._readers.get(op.outputs[0], [])
        return {"square" if squares_entries(each) else each.name for each in readers}

    def _kink(self, kink: Kink, like: ArrayType, *inputs: int) -> int:
        result = self.writer.variable(like)
        self.writer.ops.append(Op(KINK, inputs, (result,), kink))
        return result

    def _clipped(self, like: ArrayType, value: int, *limits: int) -> int:
        for sign, limit in zip((1, -1), limits, strict=False):
            value = self._kink(Kink(Shape.PAIR, sign), like, value, limit)
        return value

    def _is_positive(self, variable: int) -> bool:
        op = self._makers.get(variable)
        if op is None:
            return False
        return op.name == "exp" or (op.name in SUMS and all(map(self._is_positive, op.inputs)))

    # Norms.

    def _is_sum_of_squares(self, variable: int) -> bool:
        """With weights, or with constants added, whose signs are known only when it runs."""
        op = self._makers.get(variable)
        if op is None:
            return False
        if squares_entries(op) or squares_vectors(self._types, op):
            return True
        moving = [v for v in op.inputs if v in self._varying]
        weighs = op.name in ("mul", "div") or self._is_weighted_sum(op)
        if weighs and (len(moving) > 1 or (op.name == "div" and moving[0] != op.inputs[0])):
            return False
        return (weighs or op.name in SUMS) and all(map(self._is_sum_of_squares, moving))

    def _is_weighted_sum(self, op: Op) -> bool:
        vectors = all(len(self._types[variable].shape) == 1 for variable in op.inputs)
        return op.name == "dot_general" and vectors and not self._types[op.outputs[0]].shape

    def _squares(self, variable: int) -> _Squares:
        if variable not in self._varying:
            root = self._write(lambda c: jnp.sqrt(jnp.abs(c))[..., None], variable)
            return _Squares(root, self._write(lambda c: jnp.sign(c)[..., None], variable))
        op, shape = self._makers[variable], self._types[variable].shape
        if squares_entries(op):
            inner = self._makers.get(op.inputs[0], op)
            z = inner.inputs[0] if inner.name == "abs" and self._are_real(inner) else op.inputs[0]
            return _Squares(self._write(lambda z: z[..., None], z), None)
        if squares_vectors(self._types, op):
            (summed, _), (kept, _) = op.params["dimension_numbers"]

            def vectors(z: Any) -> Any:
                return z.transpose(*kept, *summed).reshape(*shape, -1)

            return _Squares(self._write(vectors, op.inputs[0]), None)
        parts = [self._squares(each) for each in op.inputs]
        if op.name == "add":
            return self._joined(parts, shape)
        if len(parts) == 2:
            scaled = self._scaled(op, *(parts if op.inputs[0] in self._varying else parts[::-1]))
            if op.name != "dot_general":
                return scaled
            parts = [scaled]

        def moved(z: Any) -> Any:
            if op.name in ("reduce_sum", "dot_general"):
                return _last((*op.params.get("axes", (0,)), z.ndim - 1), z)
            if op.name == "broadcast_in_dim":
                places = *op.params["broadcast_dimensions"], len(shape)
                return lax.broadcast_in_dim(z, (*shape, z.shape[-1]), places)
            return z.reshape(*shape, z.shape[-1])

        z, signs = parts[0]
        return _Squares(self._write(moved, z), signs and self._write(moved, signs))

    def _signs(self, squares: _Squares) -> int:
        like = self._types[squares.z]
        return squares.signs or self._write(lambda: lax.full(like.shape, 1, like.dtype))

    def _joined(self, parts: list[_Squares], shape: tuple[int, ...]) -> _Squares:
        def joined(*arrays: Any) -> Any:
            return jnp.concatenate([jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)

        signed = any(part.signs for part in parts)
        signs = self._write(joined, *map(self._signs, parts)) if signed else None
        return _Squares(self._write(joined, *(part.z for part in parts)), signs)

    def _scaled(self, op: Op, squares: _Squares, factor: _Squares) -> _Squares:
        def scaled(combine: Any, a: Any, b: Any) -> Any:
            return combine(*jnp.broadcast_arrays(a, b))

        combine = jnp.divide if op.name == "div" else jnp.multiply
        z = self._write(functools.partial(scaled, combine), squares.z, factor.z)
        signs = self._signs(squares), self._signs(factor)
        return _Squares(z, self._write(functools.partial(scaled, jnp.multiply), *signs))

    # `where` and masks.

    def _mask(self, op: Op) -> _Mask:
        like, comparison, values = self._types[op.outputs[0]], op, (1, 0)
        if op.name == "sign":
            self._write(lambda a: lax.gt(a, np.zeros((), a.dtype)), op.inputs[0])
            comparison, values = self.writer.ops[-1], (1, -1)
        both = (self._write(lambda v=v: lax.full(like.shape, v, like.dtype)) for v in values)
        return _Mask(comparison, *both)

    def _masked(self, op: Op) -> int | None:
        masks = {v: self._masks[v] for v in op.inputs if v in self._masks}
        comparison, *others = {mask.comparison for mask in masks.values()}
        if others:
            return None
        if op.name == "select_n" and op.inputs[0] == comparison.outputs[0] and len(masks) == 1:
            a, b = op.inputs[2], op.inputs[1]
        else:
            a, b = (self._branch(op, masks, side) for side in (True, False))
        self._note_new_ops()
        if not self._varying.intersection((a, b)):
            self._masks[op.outputs[0]] = _Mask(comparison, a, b)
            return None
        left, right = comparison.inputs[:: ORDERS[comparison.name]]
        branches, sides = self._atoms(a) | self._atoms(b), self._atoms(left) | self._atoms(right)
        like = self._types[op.outputs[0]]
        # Only then can the branches differ by a multiple of what is compared.
        if branches <= sides and op.outputs[0] in self._sloped and is_float(like):
            return self._kink(Kink(Shape.CHOICE), like, a, b, left, right, comparison.outputs[0])
        return None

    def _branch(self, op: Op, masks: dict[int, _Mask], side: bool) -> int:
        values = {v: mask.if_true if side else mask.if_false for v, mask in masks.items()}
        inputs = tuple(values.get(variable, variable) for variable in op.inputs)
        result = self.writer.variable(self._types[op.outputs[0]])
        self.writer.ops.append(dataclasses.replace(op, inputs=inputs, outputs=(result,)))
        return result

    def _find_atoms(self, variable: int) -> frozenset[int]:
        """The nonlinear functions of x of which a variable is a piecewise affine function."""
        op = self._makers.get(variable)
        if op is None or variable not in self._varying:
            return frozenset()
        varies = [each in self._varying for each in op.inputs]
        if op.name == KINK and not is_round(self._types, op):
            return frozenset().union(*map(self._atoms, op.inputs[:2]))
        if is_float(self._types[variable]) and is_linear(self._types, op, varies):
            return frozenset().union(*map(self._atoms, op.inputs))
        return frozenset([variable])


def is_round(types: Sequence[ArrayType], op: Op) -> bool:
    """Whether a kink is the length of a true vector, and so is curved away from its corner."""
    shape = op.signature.shape
    return shape is Shape.LENGTH or (shape is Shape.NORM and types[op.inputs[0]].shape[-1] > 1)


def _is_real(like: ArrayType) -> bool:
    return jnp.issubdtype(like.dtype, jnp.floating)


def _last(axes: Sequence[int], array: Any) -> Any:
    """The array with these axes joined into a last one."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: array.ndim - len(axes)], -1)
