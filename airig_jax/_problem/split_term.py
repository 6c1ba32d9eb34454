"""A term that is cut at its kinks: passes over its front, and the evaluation of its back.

Arrays that go in or come out have a leading axis of records, which has length 1 for what all
records share. Those of a kink then have an axis for each loop around it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.context import on_this_device
from .._tracing.evaluation import ImplicitVector, Scope, apply, constants_of, dense
from .._tracing.form import KINK, SWITCH, Op, is_float
from .._tracing.reading import Traced
from .._tracing.splitting import Place, Split, holds_kinks, within_loops
from .passes import Passes
from .rows import Block
from .terms import Equality

# (the number of a kink, its inputs, its share of what was given) -> (its value, any arrays)
Rule = Callable[[int, list[Array], Any], tuple[Array, Any]]
# Arrays by the number of a kink. The switches are numbered after the kinks.
Notes = dict[int, Any]


class Evaluated(NamedTuple):
    rows: Array
    kinks: list[Any]  # the rule's arrays
    switches: list[Array]  # the difference of what each compares


class SplitTerm:
    """`fronts` has the passes for each array of leaves."""

    def __init__(self, term: Passes, split: Split) -> None:
        self.term, self.split, fn = term, split, term.rows.fn
        self._constants = fn.arrays, (*fn.numbers, *split.numbers)
        self._numbers = {id(p.op): i for i, p in enumerate([*split.kinks, *split.switches])}
        # Leaves, like the rows of an equality, count whatever their sign.
        self.fronts = [
            term.of(
                Equality(Traced(*self._constants, form), None if shared else term.rows.records.data)
            )
            for form, _, shared in split.fronts
        ]

    def shape_of(self, kink: Place) -> tuple[int, ...]:
        records = self.term.rows.records.size if kink.per_record else 1
        return records, *kink.turns, *self.split.whole.types[kink.op.outputs[0]].shape

    def evaluated(self, leaves: Sequence[Array], rule: Rule, given: Sequence[Any]) -> Evaluated:
        """`given` has a pytree for each kink, whose arrays are scalars or have the kink's axes."""
        term, split, body = self.term, self.split, self.split.whole.body
        scope, stacked = constants_of(split.whole, *self._constants), dict[int, Array]()
        for front, array in zip(split.fronts, leaves, strict=True):
            if front.shared:
                scope |= self._leaves(front.leaves, array[0])
            else:
                stacked |= self._leaves(front.leaves, array)

        once = [op for op in body.ops if split.per_record.isdisjoint(op.inputs)]
        each = [op for op in body.ops if not split.per_record.isdisjoint(op.inputs)]
        arrays, with_scalars = self._apart(once, dict(enumerate(given)))
        notes = self._run(once, scope, rule, with_scalars([array[0] for array in arrays]))
        notes = jax.tree.map(lambda array: array[None], notes)
        arrays, with_scalars = self._apart(each, dict(enumerate(given)))

        def on_record(record: Any, own: tuple[Scope, list[Array]]) -> tuple[Array, Notes]:
            parts = jax.tree.leaves(record, is_leaf=lambda node: isinstance(node, ImplicitVector))
            inner = on_this_device(scope) | own[0] | dict(zip(body.inputs, parts, strict=True))
            notes = self._run(each, inner, rule, with_scalars(own[1]))
            return inner[body.outputs[0]], notes

        def on_block(block: Block) -> tuple[None, tuple[Array, Notes]]:
            return None, block.each_record(on_record, block.extra)

        if not each:
            rows, more = scope[body.outputs[0]][None], {}
        elif term.sharded:
            rows, more = term.map(on_block, (stacked, arrays))[1]
        else:
            rows, more = on_block(term.records((stacked, arrays)))[1]
        shape = term.rows.records.size, rows[0].size
        rows = jnp.broadcast_to(rows.reshape(len(rows), -1).astype(term.rows.dtype), shape)
        rows = rows if term.count == shape[0] else jnp.where(term.valid()[:, None], rows, 0)
        found = [note for _, note in sorted((notes | more).items())]
        return Evaluated(rows, found[: len(split.kinks)], found[len(split.kinks) :])

    def _leaves(self, variables: Sequence[int], array: Array) -> Scope:
        found, start = {}, 0
        for variable in variables:
            shape, dtype = self.split.whole.types[variable]
            part = lax.slice_in_dim(array, start, start + math.prod(shape), axis=array.ndim - 1)
            found[variable] = part.reshape((*array.shape[:-1], *shape)).astype(dtype)
            start += math.prod(shape)
        return found

    def _apart(self, ops: Sequence[Op], given: Notes) -> tuple[list[Array], Callable[..., Notes]]:
        """The arrays that these operations' kinks are given, and how to replace them."""
        numbers = (self._numbers[id(op)] for op, _ in within_loops(ops) if op.name == KINK)
        own = {number: given[number] for number in numbers}

        def with_scalars(arrays: Sequence[Array]) -> Notes:
            parts = iter(arrays)
            return jax.tree.map(lambda a: next(parts) if np.ndim(a) else on_this_device(a), own)

        return [leaf for leaf in jax.tree.leaves(own) if np.ndim(leaf)], with_scalars

    def _run(self, ops: Sequence[Op], scope: Scope, rule: Rule, given: Notes) -> Notes:
        """The operations' results are added to the scope."""
        notes: Notes = {}
        for op in ops:
            results: Sequence[Array] = ()
            if op.name == KINK:
                number = self._numbers[id(op)]
                value, notes[number] = rule(number, self._inputs(op, scope), given[number])
                results = [value.astype(self.split.whole.types[op.outputs[0]].dtype)]
            elif op.name == SWITCH:
                left, *right = self._inputs(op, scope)
                notes[self._numbers[id(op)]] = left - right[0] if right else left
            elif holds_kinks(op):
                results, inner = self._looped(op, scope, rule, given)
                notes |= inner
            else:
                results = self._applied(op, scope)
            scope.update(zip(op.outputs, results, strict=True))
        return notes

    def _inputs(self, op: Op, scope: Scope) -> list[Array]:
        values = (dense(scope[variable]) for variable in op.inputs)
        return [each.astype(self.term.rows.dtype) if is_float(each) else each for each in values]

    def _looped(self, op: Op, scope: Scope, rule: Rule, given: Notes) -> tuple[list[Array], Notes]:
        (body,), (fixed, carried, *layout) = op.bodies, op.signature
        operands = [scope[variable] for variable in op.inputs]
        arrays, with_scalars = self._apart(body.ops, given)

        def turn(carry: list[Array], slices: Any) -> tuple[list[Array], Any]:
            inputs = *operands[:fixed], *carry, *slices[0]
            inner = scope | dict(zip(body.inputs, inputs, strict=True))
            notes = self._run(body.ops, inner, rule, with_scalars(slices[1]))
            results = [dense(inner[variable]) for variable in body.outputs]
            return results[:carried], (results[carried:], notes)

        varying = list(map(dense, operands[fixed:]))
        last, (stacked, notes) = lax.scan(
            turn, varying[:carried], (varying[carried:], arrays), *layout
        )
        return [*last, *stacked], notes

    def _applied(self, op: Op, scope: Scope) -> Sequence[Array]:
        if op.name == "pow" and op.inputs[0] in self.split.varying:
            # A rounded |z| may dip below 0, where such a power would be undefined and is flat.
            base, power = (scope[variable] for variable in op.inputs)
            flat = (base < 0) & (power >= 1) & (power != jnp.round(power))
            scope = scope | {op.inputs[0]: jnp.where(flat, 0, base)}
        return apply(op, scope)
