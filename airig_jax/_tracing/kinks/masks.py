"""A `where`, or a product with a mask, whose affine branches meet where it switches."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import lax

from ..form import KINK, Op, is_float
from ..traits import is_linear
from .rewriter import Replacement, Rewriter, Rule
from .shapes import ORDERS, Kink, Shape, is_round

_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "not", "select_n", "convert_element_type"}


class _Mask(NamedTuple):
    """A variable that depends on x only through one comparison, and its two values."""

    comparison: Op
    if_true: int
    if_false: int


class Masks(Rule):
    def __init__(self, rewriter: Rewriter) -> None:
        super().__init__(rewriter)
        self._masks: dict[int, _Mask] = {}
        self._atoms = functools.cache(self._find_atoms)

    def replaced(self, op: Op) -> Replacement:
        if op.name in (*ORDERS, "sign") and self._to.is_real(op.inputs[0]):
            self._masks[op.outputs[0]] = self._mask(op)
        elif op.name in _ELEMENTWISE and self._masks.keys() & op.inputs:
            return self._masked(op)
        return None

    def _mask(self, op: Op) -> _Mask:
        like, comparison, values = self._types[op.outputs[0]], op, (1, 0)
        if op.name == "sign":
            flag = self._write(lambda a: lax.gt(a, np.zeros((), a.dtype)), op.inputs[0])
            comparison, values = self._to.makers[flag], (1, -1)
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
        if not self._to.varying.intersection((a, b)):
            self._masks[op.outputs[0]] = _Mask(comparison, a, b)
            return None
        left, right = comparison.inputs[:: ORDERS[comparison.name]]
        branches, sides = self._atoms(a) | self._atoms(b), self._atoms(left) | self._atoms(right)
        like, flag = self._types[op.outputs[0]], comparison.outputs[0]
        # Only then can the branches differ by a multiple of what is compared.
        if branches <= sides and self._to.may_be_a_kink(op) and self._to.is_real(op.outputs[0]):
            return self._to.kink(Kink(Shape.CHOICE), like, a, b, left, right, flag)
        return None

    def _branch(self, op: Op, masks: dict[int, _Mask], side: bool) -> int:
        values = {v: mask.if_true if side else mask.if_false for v, mask in masks.items()}
        inputs = tuple(values.get(variable, variable) for variable in op.inputs)
        result = self._to.writer.variable(self._types[op.outputs[0]])
        self._to.append(dataclasses.replace(op, inputs=inputs, outputs=(result,)))
        return result

    def _find_atoms(self, variable: int) -> frozenset[int]:
        """The nonlinear functions of x of which a variable is a piecewise affine function."""
        op, varying = self._to.makers.get(variable), self._to.varying
        if op is None or variable not in varying:
            return frozenset()
        varies = [each in varying for each in op.inputs]
        if op.name == KINK and not is_round(self._types, op):
            return frozenset().union(*map(self._atoms, op.inputs[:2]))
        if is_float(self._types[variable]) and is_linear(self._types, op, varies):
            return frozenset().union(*map(self._atoms, op.inputs))
        return frozenset([variable])
