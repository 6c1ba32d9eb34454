"""A term that is cut at its kinks: passes over its front, and the evaluation of its back.

Arrays here have a leading axis of records, which has length 1 for what all records share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.context import on_this_device
from .._tracing.evaluation import ImplicitVector, Scope, apply, constants_of
from .._tracing.form import Op, is_float
from .._tracing.kinks import KINK
from .._tracing.reading import Traced
from .._tracing.splitting import SWITCH, Split
from .passes import Passes
from .rows import Block
from .terms import Equality

# The value of the kink with this number, given its inputs.
Rule = Callable[[int, list[Array]], Array]


class SplitTerm:
    """`fronts` has the passes for each array of leaves."""

    def __init__(self, term: Passes, split: Split) -> None:
        self.term, self.split, fn = term, split, term.rows.fn
        self._constants = fn.arrays, (*fn.numbers, *split.numbers)
        # Leaves, like the rows of an equality, count whatever their sign.
        self.fronts = [
            term.of(
                Equality(Traced(*self._constants, form), None if shared else term.rows.records.data)
            )
            for form, _, shared in split.fronts
        ]

    def is_shared(self, op: Op) -> bool:
        return self.split.per_record.isdisjoint(op.inputs)

    def shape_of(self, op: Op) -> tuple[int, ...]:
        """Of a kink's value, or of what a switch compares."""
        records = 1 if self.is_shared(op) else self.term.rows.records.size
        shapes = (self.split.whole.types[variable].shape for variable in op.outputs or op.inputs)
        return records, *jnp.broadcast_shapes(*shapes)

    def rows(
        self,
        leaves: Sequence[Array],
        rule: Rule,
        block: Block | None = None,
        on_switch: Callable[[Array], None] | None = None,
    ) -> Array:
        """The rows of all the records, or of a block. `on_switch` sees what each one compares."""
        run, kinks = _Run(self, leaves, block), 0
        for op in self.split.whole.body.ops:
            if op.name == KINK:
                run.keep(op.outputs[0], rule(kinks, run.fetch(op.inputs)))
                kinks += 1
            elif op.name != SWITCH:
                run.apply(op)
            elif on_switch is not None:
                left, *right = run.fetch(op.inputs)
                on_switch(left - right[0] if right else left)
        (rows,) = run.fetch(self.split.whole.body.outputs)
        records = self.term.rows.records.size if block is None else block.size
        rows = jnp.broadcast_to(rows.reshape(len(rows), -1), (records, self.term.rows.width))
        if block is not None:
            return block.masked(rows)
        return (
            rows if self.term.count == records else jnp.where(self.term.valid()[:, None], rows, 0)
        )


class _Run:
    """Operations on records are put off until a kink needs their results, then run together."""

    def __init__(self, term: SplitTerm, leaves: Sequence[Array], block: Block | None) -> None:
        self._term, self._split, self._block = term.term, term.split, block
        self._types, self._dtype = term.split.whole.types, term.term.rows.dtype
        self._shared = constants_of(term.split.whole, *term._constants)
        self._stacked: Scope = {}
        self._pending: list[Op] = []
        for front, array in zip(term.split.fronts, leaves, strict=True):
            start = 0
            for leaf in front.leaves:
                shape = self._types[leaf].shape
                end = start + math.prod(shape)
                self.keep(leaf, array[:, start:end].reshape(len(array), *shape))
                start = end

    def keep(self, variable: int, value: Array) -> None:
        value = value.astype(self._types[variable].dtype)
        if variable in self._split.per_record:
            self._stacked[variable] = value
        else:
            self._shared[variable] = value[0]

    def apply(self, op: Op) -> None:
        if self._split.per_record.isdisjoint(op.inputs):
            self._shared.update(zip(op.outputs, self._applied(op, self._shared), strict=True))
        else:
            self._pending.append(op)

    def _applied(self, op: Op, scope: Scope) -> Sequence[Array]:
        if op.name == "pow" and op.inputs[0] in self._split.varying:
            # A rounded |z| may dip below 0, where such a power would be undefined and is flat.
            base, power = (scope[variable] for variable in op.inputs)
            flat = (base < 0) & (power >= 1) & (power != jnp.round(power))
            scope = scope | {op.inputs[0]: jnp.where(flat, 0, base)}
        return apply(op, scope)

    def fetch(self, variables: Sequence[int]) -> list[Array]:
        """Their values, with equally many axes and in the dtype of x."""
        missing = self._split.per_record.intersection(variables) - self._stacked.keys()
        if missing:
            self._run_pending(missing)
        values = [
            self._stacked[v] if v in self._stacked else self._shared[v][None] for v in variables
        ]
        values = [value.astype(self._dtype) if is_float(value) else value for value in values]
        rank = max(value.ndim for value in values)
        return [value.reshape(value.shape + (1,) * (rank - value.ndim)) for value in values]

    def _run_pending(self, wanted: frozenset[int]) -> None:
        ops, self._pending = self._pending, []
        results = sorted({*wanted, *(variable for op in ops for variable in op.outputs)})

        def on_record(record: Any, stacked: Scope) -> list[Array]:
            parts = jax.tree.leaves(record, is_leaf=lambda node: isinstance(node, ImplicitVector))
            scope = on_this_device(self._shared) | stacked
            scope.update(zip(self._split.whole.body.inputs, parts, strict=True))
            for op in ops:
                scope.update(zip(op.outputs, self._applied(op, scope), strict=True))
            return [scope[variable] for variable in results]

        def on_block(block: Block) -> tuple[None, list[Array]]:
            return None, block.each_record(on_record, block.extra)

        if self._block is None and self._term.sharded:
            found = self._term.map(on_block, self._stacked)[1]
        else:
            found = (self._block or self._term.records()).each_record(on_record, self._stacked)
        self._stacked.update(zip(results, found, strict=True))
