"""Kinks inside loops of a fixed length, and inside branches."""

import dataclasses
from typing import Any

from jax import lax

from ..form import Body, Op, is_float, needed
from ..traits import may_be_singular, may_have_kinks
from .rewriter import Replacement, Rule


class Control(Rule):
    def replaced(self, op: Op) -> Replacement:
        if op.name not in ("scan", "cond") or op.primitive is not None:
            return None
        chosen_by_x = op.name == "cond" and op.inputs[0] in self._to.varying
        if not (self._to.may_be_a_kink(op) and (chosen_by_x or may_have_kinks(op))):
            return None
        return self._loop(op) if op.name == "scan" else self._branches(op, chosen_by_x)

    def _loop(self, op: Op) -> list[int]:
        """The loop stays, and the kinks inside it gain its axis."""
        to, (body,) = self._to, op.bodies
        to.varying.update(op.reached_inputs(to.varying))
        if to.per_record.intersection(op.inputs):
            to.per_record.update(body.inputs)
        with to.loop(op.signature[2]) as ops:
            results = to.run(body, body.inputs)
        outputs = tuple(to.writer.variable(self._types[variable]) for variable in op.outputs)
        inner = Body(body.inputs, tuple(needed(ops, results)), results)
        to.append(dataclasses.replace(op, outputs=outputs, bodies=(inner,)))
        return list(outputs)

    def _branches(self, op: Op, chosen_by_x: bool) -> list[int]:
        """All are computed, and one is selected, as under `vmap`."""
        to, (index, *operands), found = self._to, op.inputs, []
        for place, body in enumerate(op.bodies):
            if chosen_by_x and not any(map(may_be_singular, body.walk())):
                found.append(to.run(body, operands))  # so that branches that meet are recognised
                continue
            taken = self._write(lambda index, place=place: index == place, index)
            with to.branch(taken):
                found.append(to.run(body, [self._guarded(taken, each) for each in operands]))
        return [to.rewrite(lax.select_n, index, *cases) for cases in zip(*found, strict=True)]

    def _guarded(self, taken: int, variable: int) -> int:
        """A slope that is NaN must not flow back from a branch that is not taken."""

        def guarded(taken: Any, value: Any) -> Any:
            return lax.select(taken, value, lax.full_like(value, 1))

        moves = variable in self._to.varying and is_float(self._types[variable])
        return self._write(guarded, taken, variable) if moves else variable
