"""A term as a part of ψ. A `Hinge` or an `Absolute` is a kink on each of its rows."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.passes import Passes
from ..._problem.split_term import SplitTerm
from ..._tracing.form import Op
from ..._tracing.kinks import Shape
from ..._tracing.splitting import Split
from .. import constants
from ..arrays import Arrays, where
from ..corners.equality import Zero
from ..corners.inequality import NonPositive
from ..corners.norm import Norm
from .fronts import TermFront
from .kinks import Operands, kind_of, operands
from .parts import Hook, Part, Site


class TermPart(Part):
    """Its sites are its bare kinks and then, unless it is a `Cost`, its rows."""

    term: Passes

    def __init__(self, term: Passes) -> None:
        rows, self.split = term.rows, _split_of(term)
        self.term, self.is_constraint = term, rows.is_constraint
        self._idle = constants.Precision.of(rows.dtype).idle
        self.fronts, self.sites = [TermFront(term, rows.one_sided)], []
        if split := self.split:
            self._back = SplitTerm(term, split)
            self.fronts = [TermFront(front, True) for front in self._back.fronts]
            self.sites = [self._site(f"{term.name}.kink{i}", k) for i, k in enumerate(split.kinks)]
            self.curved, self.nested = split.curved, not (rows.is_cost and split.adds_its_kinks)
            self.may_cancel = len(split.kinks) > 1 or bool(split.switches or self.choices)
        if not rows.is_cost:
            kind = (NonPositive() if rows.one_sided else Zero()) if rows.is_constraint else Norm()
            shape = rows.records.size, rows.width, 1
            self.sites.append(Site(str(term.name), kind, shape, None if rows.shared else term))

    def _site(self, name: str, op: Op) -> Site:
        back, is_vector = self._back, op.signature.shape in (Shape.NORM, Shape.LARGEST)
        entries = back.split.whole.types[op.inputs[0]].shape[-1] if is_vector else 1
        owner = None if back.is_shared(op) or self.term.rows.shared else self.term
        return Site(name, kind_of(op.signature), (*back.shape_of(op), entries), owner)

    @property
    def choices(self) -> list[int]:
        """The sites that are a `where`."""
        kinks = self.split.kinks if self.split else ()
        return [i for i, op in enumerate(kinks) if op.signature.shape is Shape.CHOICE]

    def rows(
        self,
        leaves: Arrays,
        hook: Hook,
        signs: Arrays,
        compared: Callable[[Array], None] | None = None,
    ) -> Array:
        """`compared` sees what each of the `choices` compares, and then each other comparison."""
        term, rows = self.term, leaves[0]
        if split := self.split:

            def rule(index: int, inputs: list[Array]) -> Array:
                sign = None if signs[index] is None else signs[index][..., 0]
                given = operands(split.kinks[index].signature, inputs, sign)
                if compared and sign is not None:
                    compared(jnp.broadcast_to(inputs[2] - inputs[3], sign.shape)[..., None])
                return given.value(lambda z: hook(index, z))

            rows = self._back.rows(leaves, rule, on_switch=compared)
            rows = where(rows < self._idle, self._idle, rows) if term.rows.one_sided else rows
        if term.count < term.rows.records.size:
            rows = where(term.valid()[:, None], rows, self._idle * term.rows.one_sided)
        if term.rows.is_cost:
            return rows
        if self.is_constraint:
            return rows[..., None]
        given = Operands(rows[..., None], None, 1, lax.abs(rows))
        if term.rows.one_sided:
            given = Operands(given.z / 2, rows / 2, 1, lax.max(rows, rows.dtype.type(0)))
        return self._weight * given.value(lambda z: hook(len(self.sites) - 1, z))

    @property
    def _weight(self) -> Array:
        return self.term.rows.interval(self.term.rows.records)[1]

    def public(self, u: Array) -> Array:
        """The multipliers of its rows as the user sees them, from those of its last site."""
        if self.is_constraint:
            return u[..., 0]
        return self._weight * ((1 + u[..., 0]) / 2 if self.term.rows.one_sided else u[..., 0])

    def private(self, y: Any) -> Any:
        """The inverse of `public`, on the host."""
        if not self.is_constraint:
            weight = np.asarray(self._weight)
            y = y / np.where(weight > 0, weight, 1)
            y = 2 * y - 1 if self.term.rows.one_sided else y
        return y[..., None]


def _split_of(term: Passes) -> Split | None:
    split = term.rows.kinks.split
    if split is None:
        return None
    norms = (op for op in split.kinks if split.is_round(op) and op.outputs[0] in split.per_record)
    shapes = (split.whole.types[op.inputs[0]].shape for op in norms)
    entries = sum(math.prod(shape) for shape in shapes if shape[-1] >= constants.LONG_NORM)
    too_many = term.count * entries > constants.MOST_NORM_ENTRIES
    return term.rows.kinks_with_lengths.split if too_many else split
