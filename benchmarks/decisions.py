"""Counting the loop tests and branches that a function executes, by adding counters to its jaxpr.

A `while` of k turns makes k + 1 tests. A `scan`, and so a `fori_loop` with fixed limits, makes
none. What XLA later removes, merges or adds is not seen.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

_NONE, _TEST, _BRANCH = np.array([[0, 0], [1, 0], [0, 1]], np.int32)
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
Counted = tuple[Sequence[Any], Any]  # the outputs, and the two counts so far


def counting(fn: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """A function that returns `fn`'s value, and an array of its loop tests and branches."""

    def counted(*args: Any) -> tuple[Any, Any]:
        traced, shape = jax.make_jaxpr(fn, return_shape=True)(*args)
        # The counters would keep alive loops whose results nothing uses.
        live, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
        outputs, counts = _run(traced.replace(jaxpr=live), jax.tree.leaves(args), _NONE)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs), counts

    return counted


def _run(program: Any, inputs: Sequence[Any], counts: Any) -> Counted:
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        outputs, counts = _apply(eqn, read(eqn.invars), counts)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars), counts


def _apply(eqn: JaxprEqn, inputs: list[Any], counts: Any) -> Counted:
    name = eqn.primitive.name
    if name in _CALLS:
        return _run(eqn.params[_CALLS[name]], inputs, counts)
    if not _decides(eqn):
        outputs = eqn.primitive.bind(*inputs, **eqn.params)
        return outputs if eqn.primitive.multiple_results else [outputs], counts
    if name not in _RULES:
        raise NotImplementedError(f"cannot count the loops and branches inside {name}")
    return _RULES[name](eqn, inputs, counts)


def _decides(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name in ("while", "cond") and not eqn.params.get("branches_platforms"):
        return True
    inner = (getattr(leaf, "jaxpr", leaf) for leaf in jax.tree.leaves(eqn.params))
    return any(any(map(_decides, each.eqns)) for each in inner if isinstance(each, Jaxpr))


def _while(eqn: JaxprEqn, inputs: list[Any], counts: Any) -> Counted:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    # The test moves into the body, so that what it executes is counted too.
    def tested(carry: Sequence[Any], counts: Any) -> tuple[Any, ...]:
        (going,), counts = _run(eqn.params["cond_jaxpr"], [*inputs[:first], *carry], counts)
        return going, carry, counts + _TEST

    def turn(now: tuple[Any, ...]) -> tuple[Any, ...]:
        going, old, counts = now
        new, counts = _run(eqn.params["body_jaxpr"], [*inputs[first:second], *old], counts)
        if np.ndim(going):  # under `vmap`, a member that has ended keeps its carry
            masks = (lax.broadcast_in_dim(going, a.shape, range(going.ndim)) for a in old)
            new = [*map(lax.select, masks, new, old)]
        return tested(new, counts)

    return lax.while_loop(lambda now: now[0].any(), turn, tested(inputs[second:], counts))[1:]


def _cond(eqn: JaxprEqn, inputs: list[Any], counts: Any) -> Counted:
    known = isinstance(eqn.invars[0], Literal) or eqn.params.get("branches_platforms")
    branches = [partial(_run, branch) for branch in eqn.params["branches"]]
    return lax.switch(inputs[0], branches, inputs[1:], counts if known else counts + _BRANCH)


def _scan(eqn: JaxprEqn, inputs: list[Any], counts: Any) -> Counted:
    fixed, carried = eqn.params["num_consts"], eqn.params["num_carry"]

    def turn(now: Counted, row: list[Any]) -> tuple[Counted, Any]:
        outputs, counts = _run(eqn.params["jaxpr"], [*inputs[:fixed], *now[0], *row], now[1])
        return (outputs[:carried], counts), outputs[carried:]

    start, rows = (inputs[fixed : fixed + carried], counts), inputs[fixed + carried :]
    length, reverse = eqn.params["length"], eqn.params["reverse"]
    (carry, counts), stacked = lax.scan(turn, start, rows, length, reverse)
    return [*carry, *stacked], counts


_RULES = {"while": _while, "cond": _cond, "scan": _scan}
