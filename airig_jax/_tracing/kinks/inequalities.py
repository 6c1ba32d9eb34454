"""A limit on the largest eigenvalue as a matrix inequality, which is far easier to solve."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..form import Op
from .matrices import flat, plus_identity, scaled
from .ranked import Ranked, Sums, check_order
from .rewriter import MatrixRows, Rewriter


class _Top(NamedTuple):
    """A variable that is scale · (the source's largest eigenvalue) + shift."""

    source: int
    scale: int
    shift: int
    sign: int  # of the scale, or 0 if only the run can tell


class Tops:
    """Follows such variables through affine operations."""

    def __init__(self, to: Rewriter, sums: Sums) -> None:
        self._to, self._sums, self._write = to, sums, to.write
        self._tops: dict[int, _Top] = {}

    def note(self, variable: int, view: Ranked, sign: int = 1) -> None:
        """That it is `sign` times the view's largest entry."""
        if (top := self._top_of(view)) is not None:
            self._tops[variable] = top if sign > 0 else self._negated(top)

    def rename(self, variable: int, new: int) -> None:
        if variable in self._tops:
            self._tops[new] = self._tops[variable]

    def _top_of(self, view: Ranked) -> _Top | None:
        if not view.is_matrix or view.size == 1:
            return None
        check_order(view)
        view = self._sums.folded(view) if view.is_complete else view
        if view.ranks == range(view.size - 1, view.size):
            top = self._top_of(self._sums.negated(view))
            return top and self._negated(top)
        if 0 not in view.ranks or (view.scale is not None and len(view.ranks) > 1):
            return None

        def filled(given: int | None, value: float) -> int:
            like = self._to.types[view.source]
            return (
                self._write(lambda: lax.full(like.shape[:-2], value, like.dtype))
                if given is None
                else given
            )

        return _Top(
            view.source, filled(view.scale, 1), filled(view.shift, 0), int(view.scale is None)
        )

    def _negated(self, top: _Top) -> _Top:
        scale, shift = (self._write(jnp.negative, each) for each in (top.scale, top.shift))
        return _Top(top.source, scale, shift, -top.sign)

    def follow(self, op: Op) -> None:
        places = [i for i, variable in enumerate(op.inputs) if variable in self._tops]
        if not places or self._to.types[op.inputs[places[0]]] != self._to.types[op.outputs[0]]:
            return
        top, other = self._tops[op.inputs[places[0]]], op.inputs[places[0] - 1]
        fixed = other not in self._to.varying
        if op.name == "neg":
            top = self._negated(top)
        elif op.name in ("add", "sub"):
            top = self._negated(top) if op.name == "sub" and places[0] else top
            fn = jnp.subtract if op.name == "sub" and not places[0] else jnp.add
            top = top._replace(shift=self._write(fn, top.shift, other))
        elif op.name in ("mul", "div") and fixed and not (op.name == "div" and places[0]):
            write = functools.partial(self._write, jnp.multiply if op.name == "mul" else jnp.divide)
            top = _Top(top.source, write(top.scale, other), write(top.shift, other), 0)
        elif op.name != "convert_element_type" and not is_floor_of_a_norm(op):
            return
        self._tops[op.outputs[0]] = top

    def as_matrix(self, result: int, view: Ranked | None) -> int | None:
        """Z, such that the result is at most 0 if Z ⪯ 0."""
        top, rows = self._tops.get(result), MatrixRows(0, 1, 0)
        if view is not None and view.ordered and (view.scale is None or len(view.ranks) == 1):
            top = self._top_of(view)
            rows = MatrixRows(view.axis, len(view.ranks), view.ranks.index(min(view.ranks)))
        if top is None or top.sign < 0:
            return None

        def matrix(source: Any, scale: Any, shift: Any) -> Any:
            z = flat(plus_identity(scaled(source, scale), shift))
            return z.reshape(-1, z.shape[-1])

        self._to.matrix_rows = rows
        return self._write(matrix, top.source, top.scale, top.shift)


def is_floor_of_a_norm(op: Op) -> bool:
    """JAX takes the larger of a matrix norm and 0, for the sake of empty matrices."""
    return op.name == "max" and op.spelling in ("norm", "matrix_norm")
