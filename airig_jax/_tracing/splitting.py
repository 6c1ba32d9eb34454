"""Cutting a function at its kinks, into a smooth front and a back that holds them.

The front's results are the *leaves*. It does nearly all the reading of data, and a solver can
linearise it. The back turns leaves into rows, and is cheap to evaluate many times.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .form import Body, Form, Op, is_float, needed, reached
from .kinks import KINK, ORDERS, Shape, is_round, with_kinks_named
from .reading import Writer
from .traits import Analysis, Trait, traits_of

# Named in the back for each comparison that is no part of a kink: its operands, with no result.
SWITCH = "switch"
_KEPT = 256


class Front(NamedTuple):
    """Some leaves, as one function that returns them end to end."""

    form: Form
    leaves: tuple[int, ...]
    shared: bool  # they are the same for every record, and the form takes none


@dataclass(frozen=True, eq=False)
class Split:
    """Its forms take the original's constants, and then `numbers`."""

    whole: Form  # whose operations are the back's
    fronts: tuple[Front, ...]
    numbers: tuple[np.ndarray, ...]
    varying: frozenset[int]  # the variables that depend on x
    per_record: frozenset[int]  # and on the record
    curved: bool  # the back is, apart from its kinks

    @property
    def adds_its_kinks(self) -> bool:
        """Whether it is affine in its kinks, none of which holds another."""
        late = reached(self.whole.body.ops, (op.outputs[0] for op in self.kinks))
        flat = all(late.isdisjoint(op.inputs) for op in self.kinks)
        return flat and not self.curved and not self.switches

    def is_round(self, op: Op) -> bool:
        return is_round(self.whole.types, op)

    @functools.cached_property
    def kinks(self) -> list[Op]:
        return [op for op in self.whole.body.ops if op.name == KINK]

    @functools.cached_property
    def switches(self) -> list[Op]:
        return [op for op in self.whole.body.ops if op.name == SWITCH]


class Kinks(NamedTuple):
    split: Split | None  # None if none is recognised
    unrecognised: tuple[str, ...]  # the operations that may have others


@functools.lru_cache(_KEPT)
def kinks_of(form: Form, variables: int, lengths: bool = False) -> Kinks:
    """The kinks of a function of one result, where x is the first `variables` inputs."""
    if Trait.KINKED not in traits_of(form, variables):
        return Kinks(None, ())
    writer, result, harmless = with_kinks_named(form, variables, lengths)
    ops = needed(writer.ops, [result])
    varying = reached(ops, form.body.inputs[:variables])

    # A kink is as good as a new variable to the operations around it.
    kinks = [op for op in ops if op.name == KINK]
    free = *form.body.inputs[:variables], *(op.outputs[0] for op in kinks)
    around = Body(free, tuple(op for op in ops if op.name != KINK), ())
    analysis = Analysis(_form_of(form, writer, around), len(free))
    sloped = needed([_without_flag(op) for op in ops], [result], "stop_gradient")
    others = [op for op in sloped if op.name != KINK and harmless.isdisjoint(op.outputs)]
    names = tuple(sorted({name for op in others for name in analysis.kinks_in(op)}))
    if not kinks:
        return Kinks(None, names)
    switches = [op for op in others if _is_switch(writer, op) and op.outputs[0] in varying]
    return Kinks(_split(form, variables, writer, ops, switches, analysis, result), names)


def _without_flag(op: Op) -> Op:
    chooses = op.name == KINK and op.signature.shape is Shape.CHOICE
    return dataclasses.replace(op, inputs=op.inputs[:-1]) if chooses else op


def _is_switch(writer: Writer, op: Op) -> bool:
    return (op.name in ORDERS or op.name == "sign") and is_float(writer.types[op.inputs[0]])


def _form_of(original: Form, writer: Writer, body: Body) -> Form:
    numbers = *original.numbers, *(tuple(values) for values in writer.numbers.values())
    return Form(body, tuple(writer.types), original.arrays, numbers, jax.tree.structure(0))


def _numbers_of(writer: Writer) -> tuple[np.ndarray, ...]:
    """The further constants of the forms that `_form_of` makes."""
    return tuple(np.array(list(values.values()), kind) for kind, values in writer.numbers.items())


def _split(
    form: Form,
    variables: int,
    writer: Writer,
    ops: list[Op],
    switches: list[Op],
    around: Analysis,
    result: int,
) -> Split:
    x, record = form.body.inputs[:variables], form.body.inputs[variables:]
    varying, per_record = reached(ops, x), reached(ops, record)
    # A switch may cancel a kink, so both must see the same leaves.
    kinks = [op for op in ops if op.name == KINK]
    flags = [op.inputs[-1] for op in kinks if op.signature.shape is Shape.CHOICE]
    late = {*flags, *(op.outputs[0] for op in (*kinks, *switches))}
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
        curved = Trait.CURVED in around.of([leaf])[0]
        classes.setdefault((leaf not in per_record, curved), []).append(leaf)
    dtype, bodies = writer.types[result].dtype, []
    for (shared, _), members in sorted(classes.items()):
        joined = writer.write(functools.partial(_end_to_end, dtype), *members)
        body = Body(x if shared else x + record, tuple(needed(writer.ops, [joined])), (joined,))
        bodies.append((body, tuple(members), shared))

    steps = needed(
        [op for op in ops if late.issuperset(varying.intersection(op.outputs))], [result]
    )
    steps += [Op(SWITCH, op.inputs, (), None) for op in switches]
    return Split(
        whole=_form_of(form, writer, Body(record, tuple(steps), (result,))),
        fronts=tuple(
            Front(_form_of(form, writer, body), own, shared) for body, own, shared in bodies
        ),
        numbers=_numbers_of(writer),
        varying=frozenset(varying),
        per_record=frozenset(per_record),
        curved=_is_curved(form, writer, back, tuple(leaves), result),
    )


def _end_to_end(dtype: np.dtype, *leaves: Any) -> Any:
    return jnp.concatenate([leaf.reshape(-1).astype(dtype) for leaf in leaves])


def _is_curved(
    form: Form, writer: Writer, back: list[Op], leaves: tuple[int, ...], result: int
) -> bool:
    kinks = [op for op in back if op.name == KINK]
    free = *leaves, *(op.outputs[0] for op in kinks)
    ends = result, *(v for op in kinks for v in op.inputs[:2])
    body = Body(free, tuple(op for op in back if op.name != KINK), ends)
    return Trait.CURVED in traits_of(_form_of(form, writer, body), len(free))
