"""Absolute values, real or complex, and roots of sums of squares and of quadratic forms."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..form import Op, needed
from ..traits import SUMS, is_linear, squares_entries, squares_vectors
from .quadratics import as_squares
from .rewriter import Replacement, Rewriter, Rule, last
from .shapes import Kink, Shape


class _Squares(NamedTuple):
    """A variable that is Σ signs · z² over the last axis of these."""

    z: int
    signs: int | None  # None if they are all 1


class Norms(Rule):
    def __init__(self, rewriter: Rewriter) -> None:
        super().__init__(rewriter)
        self._makers, self._varying, self._rooted = rewriter.makers, rewriter.varying, set[int]()
        source = rewriter.source
        for body in (source, *(each for op in source.walk() for each in op.bodies)):
            roots = [op.inputs[0] for op in body.ops if op.name == "sqrt" or op.exponent == 0.5]
            self._rooted.update(v for op in needed(body.ops, roots) for v in op.outputs)
        self._is_affine = functools.cache(self._find_affine)

    def replaced(self, op: Op) -> Replacement:
        if op.exponent is None:
            return self._as_kink(op)
        name, power = ("square", lax.square) if op.exponent == 2 else ("sqrt", lax.sqrt)
        root = dataclasses.replace(op, name=name, inputs=op.inputs[:1])
        return self._as_kink(root) or self._write(power, op.inputs[0])

    def _as_kink(self, op: Op) -> int | None:
        to, first = self._to, op.inputs[0]
        if op.name not in ("abs", "sqrt", "hypot", "relu"):
            return None
        if not (to.may_be_a_kink(op) and to.is_real(*op.outputs)):
            return None
        like = self._types[op.outputs[0]]
        if self._is_smoothed_by_a_square(op) or (op.name == "abs" and self._is_positive(first)):
            to.harmless.add(op.outputs[0])
            return op.outputs[0]
        if op.name == "abs":
            return to.kink(Kink(Shape.NORM), like, self._write(_parts, first))
        if op.name == "hypot":
            stack = self._write(lambda *z: jnp.stack(jnp.broadcast_arrays(*z), -1), *op.inputs)
            return to.kink(Kink(Shape.NORM), like, stack)
        if op.name != "sqrt" or not self._is_sum_of_squares(first, forms=True):
            return None
        as_length = to.setting.lengths and first in to.per_record
        if not self._is_sum_of_squares(first, forms=False):
            squares = None if as_length else as_squares(to, first)
            return squares and to.kink(Kink(Shape.NORM), like, *squares)
        if as_length:
            value = self._write(lambda squares: lax.sqrt(squares)[..., None], first)
            to.harmless.update(to.ops[-2].outputs)
            return to.kink(Kink(Shape.LENGTH), like, value)
        z, signs = self._squares(first)
        return to.kink(Kink(Shape.NORM), like, z, *([] if signs is None else [signs]))

    def _is_smoothed_by_a_square(self, op: Op) -> bool:
        """A root further on would bring the kink back, except that a norm ignores signs."""
        squared = self._to.reader_names(op) == {"square"}
        return squared and (op.name == "abs" or op.outputs[0] not in self._rooted)

    def _is_positive(self, variable: int) -> bool:
        op = self._makers.get(variable)
        if op is None or not self._to.is_real(variable):
            return False
        return op.name == "exp" or (op.name in SUMS and all(map(self._is_positive, op.inputs)))

    def _squared(self, op: Op) -> int | None:
        """The z of which the operation takes |z|², entry by entry or summed in a product."""
        if op.name in ("mul", "dot_general"):
            for z, other in (op.inputs, op.inputs[::-1]):
                conjugate = self._makers.get(other, op)
                if conjugate.name == "conj" and conjugate.inputs[0] == z:
                    op = dataclasses.replace(op, inputs=(z, z))
                    return z if op.name == "mul" or squares_vectors(self._types, op) else None
        squares = squares_entries(op) or squares_vectors(self._types, op)
        return op.inputs[0] if squares and self._to.is_real(op.inputs[0]) else None

    def _is_sum_of_squares(self, variable: int, forms: bool, summed: bool = False) -> bool:
        """With weights, or with constants added, whose signs are known only when it runs.

        With `forms`, a sum of products of affine functions counts too, as x·Sx does.
        """
        op = self._makers.get(variable)
        if op is None:
            return False
        if self._squared(op) is not None:
            return True
        moving = [v for v in op.inputs if v in self._varying]
        summed |= op.name in ("reduce_sum", "dot_general")
        if op.name in ("mul", "dot_general") and len(moving) > 1:
            return forms and summed and all(map(self._is_affine, moving))
        weighs = op.name in ("mul", "div") or self._is_weighted_sum(op)
        if op.name in ("div", "select_n") and op.inputs[op.name == "div"] in moving:
            return False
        keeps = op.name in (*SUMS, "real", "select_n") or (forms and op.name == "dot_general")
        return (weighs or keeps) and all(self._is_sum_of_squares(v, forms, summed) for v in moving)

    def _find_affine(self, variable: int) -> bool:
        op = self._makers.get(variable)
        if op is None or variable not in self._varying:
            return True
        linear = is_linear(self._types, op, [each in self._varying for each in op.inputs])
        return linear and all(map(self._is_affine, op.inputs))

    def _is_weighted_sum(self, op: Op) -> bool:
        vectors = all(len(self._types[variable].shape) == 1 for variable in op.inputs)
        return op.name == "dot_general" and vectors and not self._types[op.outputs[0]].shape

    def _squares(self, variable: int) -> _Squares:
        if variable not in self._varying:
            root = self._write(lambda c: jnp.sqrt(jnp.abs(c))[..., None], variable)
            return _Squares(root, self._write(lambda c: jnp.sign(c.real)[..., None], variable))
        op, shape = self._makers[variable], self._types[variable].shape
        if (z := self._squared(op)) is not None:
            inner = self._makers.get(z, op)
            z = self._write(_parts, inner.inputs[0] if inner.name == "abs" else z)
            if op.name != "dot_general":
                return _Squares(z, None)
            (summed, _), (kept, _) = op.params["dimension_numbers"]

            def vectors(z: Any) -> Any:
                return z.transpose(*kept, *summed, z.ndim - 1).reshape(*shape, -1)

            return _Squares(self._write(vectors, z), None)
        if op.name == "select_n":
            return self._joined([self._case(op, i) for i in range(len(op.inputs) - 1)], shape)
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
                return last((*op.params.get("axes", (0,)), z.ndim - 1), z)
            if op.name == "broadcast_in_dim":
                places = *op.params["broadcast_dimensions"], len(shape)
                return lax.broadcast_in_dim(z, (*shape, z.shape[-1]), places)
            return z.reshape(*shape, z.shape[-1])

        z, signs = parts[0]
        return _Squares(self._write(moved, z), signs and self._write(moved, signs))

    def _case(self, op: Op, place: int) -> _Squares:
        """Those of one case of a selection, and zeros where another is chosen."""

        def chosen(index: Any, a: Any) -> Any:
            flags = jnp.broadcast_to(index.astype(int) == place, a.shape[:-1])
            return jnp.where(flags[..., None], a, 0)

        z, signs = self._squares(op.inputs[1 + place])
        write = functools.partial(self._write, chosen, op.inputs[0])
        return _Squares(write(z), signs and write(signs))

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


def _parts(z: Any) -> Any:
    """Each number as a real vector."""
    return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]
