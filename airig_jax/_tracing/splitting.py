"""Cutting a function at its kinks, into a smooth front and a back that holds them.

The front's results are the *leaves*. It does nearly all the reading of data, and a solver can
linearise it. The back turns leaves into rows, and is cheap to evaluate many times.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .form import KINK, SWITCH, Body, Form, Op, is_float, needed, reached
from .kinks.control import Control
from .kinks.determinants import Determinants
from .kinks.extremes import Extremes
from .kinks.masks import Masks
from .kinks.norms import Norms
from .kinks.orders import Orders
from .kinks.rewriter import MatrixRows, Rewriter, Setting
from .kinks.shapes import ORDERS, Shape
from .reading import Writer
from .traits import Analysis, Trait, traits_of

_RULES = Orders, Control, Determinants, Masks, Norms, Extremes
_KEPT = 256


class Front(NamedTuple):
    """Some leaves, as one function that returns them end to end."""

    form: Form
    leaves: tuple[int, ...]
    shared: bool  # they are the same for every record, and the form takes none


class Place(NamedTuple):
    """A kink or a switch, and where it stands."""

    op: Op
    turns: tuple[int, ...]  # of the loops around it
    per_record: bool


@dataclass(frozen=True, eq=False)
class Split:
    """Its forms take the original's constants, and then `numbers`."""

    whole: Form  # whose operations are the back's
    fronts: tuple[Front, ...]
    numbers: tuple[np.ndarray, ...]
    varying: frozenset[int]  # the variables that depend on x
    per_record: frozenset[int]  # and on the record
    curved: bool  # the back is, apart from its kinks
    curved_kinks: bool  # some kink's argument is
    entrywise: frozenset[int]  # the kinks' inputs that are not `Trait.MIXED`
    folds_rows: bool  # this and the next as in `Rewriter`
    matrix_rows: MatrixRows | None

    @property
    def adds_its_kinks(self) -> bool:
        """Whether it is affine in its kinks, none of which holds another."""
        return not (self.curved or self.switches or _nests(self.whole.body.ops, set()))

    @functools.cached_property
    def kinks(self) -> list[Place]:
        return self._places(KINK)

    @functools.cached_property
    def switches(self) -> list[Place]:
        return self._places(SWITCH)

    def _places(self, name: str) -> list[Place]:
        return [
            Place(op, turns, not self.per_record.isdisjoint(outer.inputs))
            for outer in self.whole.body.ops
            for op, turns in within_loops([outer])
            if op.name == name
        ]


class Kinks(NamedTuple):
    split: Split | None  # None if none is recognised
    unrecognised: tuple[str, ...]  # the operations that may have others
    refusals: tuple[str, ...] = ()  # as in `Rewriter`


def within_loops(ops: Sequence[Op], turns: tuple[int, ...] = ()) -> Iterator[tuple[Op, Any]]:
    """The operations, with each loop that holds kinks opened; and the turns around each."""
    for op in ops:
        if op.name == "scan" and holds_kinks(op):
            yield from within_loops(op.bodies[0].ops, (*turns, op.signature[2]))
        else:
            yield op, turns


def holds_kinks(op: Op) -> bool:
    return op.name == KINK or any(each.name == KINK for body in op.bodies for each in body.walk())


def _nests(ops: Sequence[Op], late: set[int]) -> bool:
    """Whether some kink's input depends on a kink, or on these variables."""
    late = set(late)
    for op in ops:
        if op.name == KINK and late.intersection(op.inputs):
            return True
        if op.name == "scan" and holds_kinks(op):
            (body,), carried = op.bodies, op.signature[1]
            own = reached(body.ops, (o.outputs[0] for o in body.ops if holds_kinks(o)))
            carries = zip(op.inputs[op.signature[0] :], body.outputs[:carried], strict=False)
            given = late | {first for first, result in carries if result in own}
            if _nests(body.ops, op.reached_inputs(given)):
                return True
        late.update(op.outputs if holds_kinks(op) else op.reached(late))
    return False


@functools.lru_cache(_KEPT)
def kinks_of(form: Form, setting: Setting) -> Kinks:
    """The kinks of a function of one result."""
    if Trait.KINKED not in traits_of(form, setting.variables):
        return Kinks(None, ())
    found = Rewriter(form, setting, _RULES)
    body = Body(form.body.inputs, tuple(needed(found.ops, [found.result])), (found.result,))
    analysis = Analysis(_form_of(form, found.writer, body), setting.variables)
    names = set[str]()

    def with_switches(body: Body) -> Body:
        """It also notes what may have kinks that were not recognised."""
        sloped = needed([*map(_without_flag, body.ops)], body.outputs, "stop_gradient")
        others = [o for o in sloped if not holds_kinks(o) and found.harmless.isdisjoint(o.outputs)]
        names.update(name for op in others for name in analysis.kinks_in(op))
        compared = (op for op in others if op.name in (*ORDERS, "sign"))
        switches = (
            Op(SWITCH, op.inputs, (), None)
            for op in compared
            if found.is_real(op.inputs[0]) and any(analysis.of(op.inputs))
        )
        ops = (
            dataclasses.replace(op, bodies=(with_switches(op.bodies[0]),))
            if op.name == "scan" and holds_kinks(op)
            else op
            for op in body.ops
        )
        return body._replace(ops=(*ops, *switches))

    body = with_switches(body)
    has_corners = found.matrix_rows or any(map(holds_kinks, body.ops))
    split = _split(form, found, body, analysis) if has_corners else None
    return Kinks(split, tuple(sorted(names)), tuple(dict.fromkeys(found.refusals)))


def _without_flag(op: Op) -> Op:
    chooses = op.name == KINK and op.signature.shape is Shape.CHOICE
    return dataclasses.replace(op, inputs=op.inputs[:-1]) if chooses else op


def _form_of(original: Form, writer: Writer, body: Body) -> Form:
    numbers = *original.numbers, *(tuple(values) for values in writer.numbers.values())
    return Form(body, tuple(writer.types), original.arrays, numbers, jax.tree.structure(0))


def _numbers_of(writer: Writer) -> tuple[np.ndarray, ...]:
    """The further constants of the forms that `_form_of` makes."""
    return tuple(np.array(list(values.values()), kind) for kind, values in writer.numbers.items())


def _split(form: Form, found: Rewriter, whole: Body, analysis: Analysis) -> Split:
    writer, ops, result, variables = found.writer, whole.ops, found.result, found.setting.variables
    x, record = form.body.inputs[:variables], form.body.inputs[variables:]
    varying, per_record = reached(ops, x), set(record)
    for op in ops:
        per_record.update(op.outputs if per_record.intersection(op.inputs) else ())
    # A switch may cancel a kink, so both must see the same leaves.
    switches = [op for op in ops if op.name == SWITCH]
    compared = {op.inputs for op in switches}
    late = {op.inputs[-1] for op in ops if op.name == KINK and op.signature.shape is Shape.CHOICE}
    late.update(v for op in ops if holds_kinks(op) for v in op.outputs)
    late.update(
        op.outputs[0] for op in ops if op.name in (*ORDERS, "sign") and op.inputs in compared
    )
    late.update([result] if found.matrix_rows else [])
    while True:
        late = reached(ops, late)
        back = [op for op in ops if late.intersection(op.outputs)]
        late.update(v for op in back for v in op.outputs)
        leaves = dict.fromkeys(
            v for op in back for v in op.inputs if v in varying and v not in late
        )
        # What is not a float has no slope to linearise, so the back computes it from what is.
        whole_numbers = {leaf for leaf in leaves if not is_float(writer.types[leaf])}
        if not whole_numbers and late == reached(ops, late):
            break
        late |= whole_numbers

    classes: dict[tuple[bool, bool], list[int]] = {}
    for leaf in leaves:
        curved = Trait.CURVED in analysis.of([leaf])[0]
        classes.setdefault((leaf not in per_record, curved), []).append(leaf)
    dtype, bodies = writer.types[result].dtype, []
    for (shared, _), members in sorted(classes.items()):
        joined = found.write(functools.partial(_end_to_end, dtype), *members)
        body = Body(x if shared else x + record, tuple(needed(found.ops, [joined])), (joined,))
        bodies.append((body, tuple(members), shared))

    steps = [op for op in ops if late.issuperset(varying.intersection(op.outputs))]
    steps = [*needed(steps, [result]), *switches]
    return Split(
        whole=_form_of(form, writer, Body(record, tuple(steps), (result,))),
        fronts=tuple(
            Front(_form_of(form, writer, body), own, shared) for body, own, shared in bodies
        ),
        numbers=_numbers_of(writer),
        varying=frozenset(found.varying),
        per_record=frozenset(per_record),
        curved=_is_curved(_form_of(form, writer, Body(tuple(leaves), tuple(back), (result,)))),
        curved_kinks=any(
            Trait.CURVED in each for op in ops if holds_kinks(op) for each in analysis.of(op.inputs)
        ),
        entrywise=frozenset(
            op.inputs[0]
            for op in ops
            if op.name == KINK and Trait.MIXED not in analysis.of(op.inputs)[0]
        ),
        folds_rows=found.folds_rows,
        matrix_rows=found.matrix_rows,
    )


def _end_to_end(dtype: np.dtype, *leaves: Any) -> Any:
    return jnp.concatenate([leaf.reshape(-1).astype(dtype) for leaf in leaves])


def _is_curved(back: Form) -> bool:
    kinks = (op for op in back.body.walk() if op.name == KINK)
    ends = *back.body.outputs, *(v for op in kinks for v in op.inputs[:2])
    return any(Trait.CURVED in each for each in Analysis(back, len(back.body.inputs)).of(ends))
