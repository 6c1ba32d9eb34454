"""Maxima and minima: of two arrays, along axes, and running."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..form import ArrayType, Op
from .rewriter import Replacement, Rule, last
from .shapes import Kink, Shape


class Extremes(Rule):
    def replaced(self, op: Op) -> Replacement:
        to, sign = self._to, -1 if op.name.endswith("min") else 1
        if len(op.outputs) != 1 or not (to.may_be_a_kink(op) and to.is_real(*op.inputs)):
            return None
        like, first = self._types[op.outputs[0]], op.inputs[0]
        if op.name in ("max", "min"):
            return to.kink(Kink(Shape.PAIR, sign), like, *op.inputs)
        if op.name in ("reduce_max", "reduce_min"):
            entries = self._write(functools.partial(last, op.params["axes"]), first)
            return to.kink(Kink(Shape.LARGEST, sign), like, entries)
        if op.name == "clamp":
            return self._clipped(like, op.inputs[1], op.inputs[0], op.inputs[2])
        if op.name in ("relu", "relu6"):
            ends = (0, 6) if op.name == "relu6" else (0,)
            limits = (self._write(lambda end=end: lax.full((), end, like.dtype)) for end in ends)
            return self._clipped(like, first, *limits)
        if op.name in ("cummax", "cummin"):
            extreme = lax.max if sign > 0 else lax.min
            return to.rewrite(functools.partial(_running, extreme, **op.params), first)
        return None

    def _clipped(self, like: ArrayType, value: int, *limits: int) -> int:
        for sign, limit in zip((1, -1), limits, strict=False):
            value = self._to.kink(Kink(Shape.PAIR, sign), like, value, limit)
        return value


def _running(extreme: Any, z: Any, *, axis: int, reverse: bool) -> Any:
    if z.shape[axis] == 1:
        return z
    z = jnp.moveaxis(z, axis, 0)[:: 1 - 2 * reverse]
    _, later = lax.scan(lambda peak, entry: (extreme(peak, entry),) * 2, z[0], z[1:])
    return jnp.moveaxis(jnp.concatenate([z[:1], later])[:: 1 - 2 * reverse], 0, axis)
