"""A term as a part of ψ. A `Hinge` or an `Absolute` is a kink on each of its rows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.passes import Passes
from ..._problem.rows import Block
from ..._problem.split_term import SplitTerm
from ..._tracing.kinks.shapes import Shape
from ..._tracing.splitting import Place
from .. import constants
from ..arrays import Arrays, where
from ..corners.equality import Zero
from ..corners.inequality import NonPositive
from ..corners.matrices import trace
from ..corners.norm import Norm
from ..corners.semidefinite import Semidefinite
from .fronts import TermFront
from .kinks import SIGNED, Operands, kind_of, operands
from .parts import Hook, Part, Seen, Site


class TermPart(Part):
    """Its sites are its bare kinks and then, unless it is a `Cost`, its rows."""

    term: Passes

    def __init__(self, term: Passes, lengths: bool = False) -> None:
        """With `lengths`, the records' norms have no multipliers even if there is room for them."""
        rows, self._lengths = term.rows, lengths or _has_too_many_norms(term)
        self.split = (rows.kinks_with_lengths if self._lengths else rows.kinks).split
        self.term, self.is_constraint = term, rows.is_constraint
        self._idle = constants.Precision.of(rows.dtype).idle
        self.fronts, self.sites = [TermFront(term, rows.one_sided)], []
        if split := self.split:
            self._back = SplitTerm(term, split)
            self.fronts = [TermFront(front, True) for front in self._back.fronts]
            self.sites = [self._site(f"{term.name}.kink{i}", k) for i, k in enumerate(split.kinks)]
            self.curved = split.curved
            self.nested = bool(split.kinks) and not (rows.is_cost and split.adds_its_kinks)
            self.signed = self._with_shapes(*SIGNED)
            self.may_cancel = len(split.kinks) > 1 or bool(split.switches or self.choices)
        self.matrix_rows = split and split.matrix_rows
        if split and self.matrix_rows:
            shape = rows.records.size, *split.whole.types[split.whole.body.outputs[0]].shape
            owner = None if rows.shared else term
            self.sites.append(Site(f"{term.name}.matrix", Semidefinite(), shape, owner))
        elif not rows.is_cost:
            kind = (NonPositive() if rows.one_sided else Zero()) if rows.is_constraint else Norm()
            shape = rows.records.size, rows.width, 1
            self.sites.append(Site(str(term.name), kind, shape, None if rows.shared else term))

    def on(self, records: Block) -> "TermPart":
        """With the same sites on fewer records, whose norms may then have multipliers."""

        def outline(part: TermPart) -> Any:
            sites = [(site.scalars[1:], site.owner is None) for site in part.sites]
            return sites, part.signed, part.may_cancel

        term = Passes(self.term.rows.on(records), 1, None, None, self.term.name)
        own = TermPart(term)
        return own if outline(own) == outline(self) else TermPart(term, self._lengths)

    def _site(self, name: str, place: Place) -> Site:
        kink, types = place.op.signature, self._back.split.whole.types
        is_pair = kink.shape in (Shape.PAIR, Shape.CHOICE)
        entries = 1 if is_pair else types[place.op.inputs[0]].shape[-1]
        shape = *self._back.shape_of(place), entries
        return Site(name, kind_of(kink), shape, self.term if place.per_record else None)

    def _with_shapes(self, *shapes: Shape) -> list[int]:
        kinks = self.split.kinks if self.split else ()
        return [i for i, place in enumerate(kinks) if place.op.signature.shape in shapes]

    @property
    def choices(self) -> list[int]:
        """The sites that are a `where`."""
        return self._with_shapes(Shape.CHOICE)

    @property
    def entrywise(self) -> list[int]:
        """The sites in which each entry of z depends on one variable at most."""
        kinks, known = (self.split.kinks, self.split.entrywise) if self.split else ((), ())
        return [i for i, place in enumerate(kinks) if place.op.inputs[0] in known]

    @property
    def determinants(self) -> list[int]:
        return self._with_shapes(Shape.DETERMINANT)

    @property
    def is_steady(self) -> bool:
        if not self.term.rows.is_cost or self.nested or self.signed or self.curved:
            return super().is_steady
        quadratic = all(front.term and front.term.rows.quadratic for front in self.fronts)
        return quadratic and not (self.split and self.split.curved_kinks)

    @property
    def entries(self) -> int:
        rows, has_loops = self.term.rows, self.split and any(k.turns for k in self.split.kinks)
        return super().entries + (rows.records.size * rows.footprint if has_loops else 0)

    def seen(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Seen:
        term, rows, arguments, compared = self.term, leaves[0], [], []
        if split := self.split:

            def rule(index: int, inputs: list[Array], given: Any) -> tuple[Array, Any]:
                kink, sign = split.kinks[index].op.signature, given[1]
                found = operands(kink, inputs, None if sign is None else sign[..., 0])
                value, sides = found.value(lambda z: hook.added(index, z, given[0])), None
                if kink.shape is Shape.CHOICE:
                    sides = jnp.broadcast_to(inputs[2] - inputs[3], value.shape)[..., None]
                return value, (found.z, sides)

            given = list(zip(hook.given, signs, strict=True))
            rows, kinks, switches = self._back.evaluated(leaves, rule, given)
            arguments, compared = (
                [z for z, _ in kinks],
                [*(kinks[i][1] for i in self.choices), *switches],
            )
            if self.matrix_rows:
                z = self._matrices(rows)
                return Seen(z, [*arguments, z], compared)
            rows = where(rows < self._idle, self._idle, rows) if term.rows.one_sided else rows
        if term.count < term.rows.records.size:
            rows = where(term.valid()[:, None], rows, self._idle * term.rows.one_sided)
        if term.rows.is_cost:
            rows = rows if term.rows.records.weight is None else self.weight * rows
            return Seen(rows, arguments, compared)
        if self.is_constraint:
            return Seen(rows[..., None], [*arguments, rows[..., None]], compared)
        own = Operands(rows[..., None], None, 1, lax.abs(rows))
        if term.rows.one_sided:
            own = Operands(own.z / 2, rows / 2, 1, lax.max(rows, rows.dtype.type(0)))
        rows = self.weight * own.value(lambda z: hook(len(self.sites) - 1, z))
        return Seen(rows, [*arguments, own.z], compared)

    def _matrices(self, rows: Array) -> Array:
        z = rows.reshape(self.sites[-1].shape)
        if self.term.count == len(z):
            return z
        idle = self._idle * Semidefinite().outward(z)
        return where(self.term.valid()[:, None, None], z, idle)

    @property
    def weight(self) -> Array:
        """Of the rows of an objective term."""
        return self.term.rows.interval(self.term.rows.records)[1]

    def public(self, u: Array) -> Array:
        """The multipliers of its rows as the user sees them, from those of its last site."""
        if self.matrix_rows:
            axis, count, top = self.matrix_rows
            before = math.prod(self.term.rows.shape[:axis])
            y = trace(u).reshape(len(u), before, 1, -1)
            return jnp.pad(y, [(0, 0), (0, 0), (top, count - 1 - top), (0, 0)]).reshape(len(u), -1)
        if self.is_constraint:
            return u[..., 0]
        return self.weight * ((1 + u[..., 0]) / 2 if self.term.rows.one_sided else u[..., 0])

    def private(self, y: Any) -> Any:
        """The inverse of `public`, on the host."""
        if not self.is_constraint:
            weight = np.asarray(self.weight)
            y = y / np.where(weight > 0, weight, 1)
            y = 2 * y - 1 if self.term.rows.one_sided else y
        return y[..., None]


def _has_too_many_norms(term: Passes) -> bool:
    split = term.rows.kinks.split
    if split is None:
        return False
    norms = (k for k in split.kinks if k.per_record and k.op.signature.shape is Shape.NORM)
    shapes = ((*k.turns, *split.whole.types[k.op.inputs[0]].shape) for k in norms)
    entries = sum(math.prod(shape) for shape in shapes if shape[-1] >= constants.LONG_NORM)
    return term.count * entries > constants.MOST_NORM_ENTRIES
