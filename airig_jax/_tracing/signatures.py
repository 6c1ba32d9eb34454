"""Comparing the parameters of a primitive between two traces, which makes some of them anew."""

import dataclasses
import functools
import hashlib
import os
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

_PLAIN = {type(None), bool, int, str}
# How far to look into the wrappers around a callback, which may also refer to themselves.
_DEPTH = 8
# JAX's commonest functions with derivative rules, which need not be read again at each call.
_OWN_RULES = {"relu", "relu6", "logaddexp", "logaddexp2", "_softmax", "_logsumexp_impl"}
_PICKING = {"slice", "dynamic_slice", "squeeze", "convert_element_type"}


def opened(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr and its constants, which JAX 0.10 keeps in two objects and later releases in one."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, list(getattr(jaxpr, "consts", ()))


def jaxs_own_rule(params: dict[str, Any]) -> str | None:
    """The name of the function, if these are the parameters of one of `_OWN_RULES`."""
    if "jvp_jaxpr_fun" not in params:
        return None
    name = jaxs_own_function(params["call_jaxpr"])
    return name if name in _OWN_RULES else None


def jaxs_own_function(jaxpr: Any) -> str | None:
    """The name of the function that was traced, if it is one of JAX's."""
    source = opened(jaxpr)[0].debug_info
    is_jaxs = (source.func_filename or "").startswith(jax.__path__[0] + os.sep)
    return source.func_name if is_jaxs else None


def scan_layout(equation: Any) -> tuple[Any, ...]:
    """How many inputs are constant and carried, which JAX's releases name differently."""
    params, inner = equation.params, opened(equation.params["jaxpr"])[0]

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, inner.outvars)
    constant = unstacked(equation.invars, inner.invars) - carried
    return constant, carried, params["length"], params["reverse"], params["unroll"]


def accumulated(equation: Any) -> Any:
    """A jaxpr with `cummax` or `cummin`, if the `scan` is that of `jnp.maximum.accumulate`."""
    body: Any = opened(equation.params["jaxpr"])[0]
    stacked = equation.outvars[-1].aval
    if jaxs_own_function(body) != "scan_fun" or stacked.dtype.kind != "f":
        return None
    sums = [each for each in body.eqns if each.outvars[0].aval.dtype.kind == "f"]
    sums = [each for each in sums if each.primitive.name not in _PICKING]
    places = [i for i, given in enumerate(equation.invars) if given.aval.shape == stacked.shape]
    if len(sums) != 2 or len(places) != 1 or any(isinstance(v, Literal) for v in sums[0].invars):
        return None
    running = {"max": jax.lax.cummax, "min": jax.lax.cummin}.get(sums[0].primitive.name)

    def plainly(*inputs: Any) -> tuple[Any, ...]:
        found = running(inputs[places[0]])  # type: ignore[misc]
        return inputs[-2], found[-1], found  # nothing reads the count of turns

    return running and jax.make_jaxpr(plainly)(*(given.aval for given in equation.invars))


def primitives_in(params: dict[str, Any]) -> Iterator[str]:
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from primitives_in(equation.params)


class _Identity:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def signature(params: dict[str, Any], owner: Any) -> Hashable:
    """Equal signatures mean equal behaviour. `owner` is the function that was traced."""
    rule = jaxs_own_rule(params)
    if rule is not None:
        params = {**params, "jvp_jaxpr_fun": rule}
    return tuple((name, _frozen(value, owner, _DEPTH)) for name, value in params.items())


def _frozen(value: Any, owner: Any, depth: int) -> Hashable:
    def each(*parts: Any) -> Hashable:
        return tuple(_frozen(part, owner, depth - 1) for part in parts)

    if type(value) in _PLAIN:
        return value
    if not depth:
        return _Identity(value)
    if isinstance(value, tuple):
        return each(*value)
    if hasattr(value, "eqns"):
        return _frozen_jaxpr(*opened(value), owner)
    if isinstance(value, types.FunctionType):
        # A callback is wrapped anew by each trace. Only within one function are equal variables
        # sure to stay equal, since they are then rebound together.
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return _Identity(owner), _Identity(value.__code__), each(*defaults, *cells)
    if type(value) is functools.partial:
        return each(value.func, value.args, tuple(value.keywords.items()))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return _Identity(type(value)), each(
            *(getattr(value, f.name) for f in dataclasses.fields(value))
        )
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _frozen_jaxpr(jaxpr: Jaxpr, constants: list[Any], owner: Any) -> Hashable:
    numbering: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(map(atom, variables))

    def atom(v: Any) -> Hashable:
        name = _digest(v.val) if isinstance(v, Literal) else numbering.setdefault(v, len(numbering))
        aval: Any = v.aval
        return aval.shape, aval.dtype, name

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (eq.primitive, signature(eq.params, owner), atoms(eq.invars), atoms(eq.outvars))
        for eq in jaxpr.eqns
    )
    return tuple(map(_digest, constants)), inputs, equations, atoms(jaxpr.outvars)


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.Array):  # which cannot change
        return _Identity(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()
