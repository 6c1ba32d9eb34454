"""Sums of |z| or max(z, 0) that a function only adds up, each with one weight for all its entries.

Such kinks need nothing of the function around them, so they can be terms of their own.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .form import Body, Form, Op, needed, reached
from .kinks import KINK, Shape, is_round, with_kinks_named
from .splitting import form_of, kinks_of, numbers_of

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "convert_element_type": lambda a: a,
}
# These hand every entry on, perhaps several times.
_GATHERING = {"reduce_sum", "reshape", "squeeze", "transpose", "concatenate", "stack"}
_KEPT = 256


class Part(NamedTuple):
    form: Form  # of z
    one_sided: bool  # it adds max(z, 0), and not |z|
    shared: bool  # z does not depend on the record, and the form takes none


class Separated(NamedTuple):
    """Its forms take the original's constants, and then `numbers`."""

    rest: Form  # the function without its parts
    parts: tuple[Part, ...]
    numbers: tuple[np.ndarray, ...]
    kinks: tuple[Op, ...]
    steps: tuple[Op, ...]  # from the kinks and the constants to the result
    result: int

    def weights(self, arrays: Any, numbers: Sequence[Any]) -> list[Any]:
        """Of each part in the sum of the rows."""
        known = self._scalars(arrays, numbers)
        types, shares = self.rest.types, {self.result: 1.0}
        for op in reversed(self.steps):
            for place, variable in enumerate(op.inputs if op.outputs[0] in shares else ()):
                if variable in known:
                    continue
                share, other = shares[op.outputs[0]], known.get(op.inputs[place - 1])
                if op.name not in _GATHERING:
                    share = share * math.prod(types[op.outputs[0]].shape)
                    share = share / math.prod(types[variable].shape)
                if op.name in ("mul", "div"):
                    share = _ARITHMETIC[op.name](share, other)
                elif op.name == "neg" or (op.name, place) == ("sub", 1):
                    share = -share
                shares[variable] = shares.get(variable, 0.0) + share
        return [op.signature.sign * shares[op.outputs[0]] for op in self.kinks]

    def holds(self, arrays: Any, numbers: Sequence[Any]) -> bool:
        """Whether these known constants make each part convex, and put its corner at 0."""
        known = self._scalars(arrays, numbers)
        corners = [known[v] for op in self.kinks for v in op.inputs if v in known]
        return not any(corners) and all(0 <= w < np.inf for w in self.weights(arrays, numbers))

    @property
    def scalar_arrays(self) -> list[int]:
        """The places of the closed-over arrays that the weights and corners depend on."""
        used = {variable for op in (*self.kinks, *self.steps) for variable in op.inputs}
        scalars = (not self.rest.types[v].shape and v in used for v in self.rest.arrays)
        return [place for place, is_scalar in enumerate(scalars) if is_scalar]

    def _scalars(self, arrays: Any, numbers: Sequence[Any]) -> dict[int, Any]:
        known = {self.rest.arrays[place]: arrays[place] for place in self.scalar_arrays}
        used = {variable for op in (*self.kinks, *self.steps) for variable in op.inputs}
        for variables, vector in zip(self.rest.numbers, (*numbers, *self.numbers), strict=True):
            known |= {v: vector[place] for place, v in enumerate(variables) if v in used}
        for op in self.steps:
            if known.keys() >= set(op.inputs) and op.name in _ARITHMETIC:
                known[op.outputs[0]] = _ARITHMETIC[op.name](*(known[v] for v in op.inputs))
        return known


@functools.lru_cache(_KEPT)
def separated(form: Form, variables: int) -> Separated | None:
    """None unless all the recognised kinks are of this kind."""
    split = kinks_of(form, variables).split
    if split is None or split.switches:
        return None
    writer, result, _ = with_kinks_named(form, variables)
    ops, types = needed(writer.ops, [result]), writer.types
    kinks = [op for op in ops if op.name == KINK]
    late = reached(ops, (op.outputs[0] for op in kinks))
    scalars = {v for v in form.arrays if not types[v].shape and types[v].dtype.kind in "fiu"}
    scalars.update(*form.numbers, *writer.numbers.values())
    steps = []
    for op in ops:
        if op.name in _ARITHMETIC and scalars.issuperset(op.inputs):
            if types[op.outputs[0]].dtype.kind == "f":
                scalars.update(op.outputs)
                steps.append(op)
        elif late.intersection(op.inputs):
            if not _is_uniform(op, scalars) or types[op.outputs[0]].dtype.kind != "f":
                return None
            steps.append(op)

    x, per_record = form.body.inputs[:variables], reached(ops, form.body.inputs[variables:])
    dtype, bodies = types[result].dtype, []
    for op in kinks:
        moving = [variable for variable in op.inputs if variable not in scalars]
        if op.signature.shape not in (Shape.NORM, Shape.PAIR) or is_round(types, op) or moving[1:]:
            return None
        z = writer.write(lambda z, sign=op.signature.sign: (sign * z).astype(dtype), *moving)
        shared = moving[0] not in per_record
        body = Body(x if shared else form.body.inputs, tuple(needed(writer.ops, [z])), (z,))
        bodies.append((body, op.signature.shape is Shape.PAIR, shared))

    rest = []
    for op in ops:
        if op.name == KINK:
            zeros = writer.write(functools.partial(jnp.zeros, *types[op.outputs[0]]))
            writer.write(lambda a: lax.add(a, a), zeros)  # an operation to take the kink's place
            rest += [
                *needed(writer.ops, [zeros]),
                dataclasses.replace(writer.ops[-1], outputs=op.outputs),
            ]
        else:
            rest.append(op)
    remainder = Body(form.body.inputs, tuple(needed(rest, [result])), (result,))
    parts = tuple(Part(form_of(form, writer, body), *kind) for body, *kind in bodies)
    wanted = [result, *(variable for op in kinks for variable in op.inputs)]
    steps = needed(steps, wanted)
    return Separated(
        form_of(form, writer, remainder),
        parts,
        numbers_of(writer),
        tuple(kinks),
        tuple(steps),
        result,
    )


def _is_uniform(op: Op, scalars: set[int]) -> bool:
    """Whether every entry of an operand has the same share in the sum of the result."""
    if op.name == "mul":
        return not scalars.isdisjoint(op.inputs)
    if op.name == "div":
        return op.inputs[1] in scalars
    return op.name in _ARITHMETIC or op.name in _GATHERING or op.name == "broadcast_in_dim"
