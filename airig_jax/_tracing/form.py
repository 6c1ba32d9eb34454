"""The traced form of a function: what it computes, apart from the numbers that it computes with."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# JAX's functions that are kept as one operation, since their own would not show what they are.
WHOLE_FUNCTIONS = ("hypot", "slogdet", "det")
# The names of a kink, and of a comparison that is no part of one: its operands, with no result.
KINK, SWITCH = "kink", "switch"


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def is_key(array: Any) -> bool:
    """Whether it is a typed PRNG key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


class Body(NamedTuple):
    """Operations on numbered variables. A nested body also sees the variables around it."""

    inputs: tuple[int, ...]
    ops: tuple["Op", ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator["Op"]:
        """Every operation, the nested ones included."""
        for op in self.ops:
            yield op
            for body in op.bodies:
                yield from body.walk()


@dataclass(frozen=True)
class Op:
    """A JAX primitive or, if `primitive` is None, control flow or a user's derivative rule."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    signature: Any  # the parameters, comparable between two traces
    bodies: tuple[Body, ...] = ()
    primitive: Any = field(default=None, compare=False)
    params: dict[str, Any] = field(default_factory=dict, compare=False)
    contains: frozenset[str] = field(default=frozenset(), compare=False)  # primitives in `params`
    exponent: float | None = None  # of a `pow` that is a square or a root by another name
    spelling: str | None = field(default=None, compare=False)  # the function that the user called

    def reached(self, sources: Set[int]) -> tuple[int, ...]:
        """Those of its results that depend on these variables."""
        if sources.isdisjoint(self.inputs):
            return ()
        if self.name != "scan":
            return self.outputs
        (body,) = self.bodies
        inside = reached(body.ops, self.reached_inputs(sources))
        carried = body.inputs[self.signature[0] : sum(self.signature[:2])]
        ends = itertools.zip_longest(self.outputs, body.outputs, carried)
        return tuple(result for result, *own in ends if inside.intersection(own))

    def reached_inputs(self, sources: Set[int]) -> set[int]:
        """Those of a `scan`'s body that do, at some turn."""
        (body,), (fixed, carried, *_) = self.bodies, self.signature
        found = {
            own for own, given in zip(body.inputs, self.inputs, strict=True) if given in sources
        }
        while True:
            inside = reached(body.ops, found)
            pairs = zip(body.inputs[fixed:], body.outputs[:carried], strict=False)
            if (more := {own for own, result in pairs if result in inside}) <= found:
                return found
            found |= more

    def bind(self, *operands: Any) -> list[Any]:
        result = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return result if self.primitive.multiple_results else [result]


def needed(ops: Sequence[Op], wanted: Iterable[int], skipping: str | None = None) -> list[Op]:
    """The operations that the wanted variables depend on, other than through `skipping`."""
    live, kept = set(wanted), []
    for op in reversed(ops):
        if live.intersection(op.outputs) and op.name != skipping:
            live.update(op.inputs)
            kept.append(op)
    return kept[::-1]


def reached(ops: Iterable[Op], sources: Iterable[int]) -> set[int]:
    """The sources, and the variables that depend on them."""
    found = set(sources)
    for op in ops:
        found.update(op.reached(found))
    return found


@dataclass(frozen=True)
class Form:
    """Equal forms compute the same function of their arguments and constants."""

    body: Body
    types: tuple[ArrayType, ...]  # of each variable
    arrays: tuple[int, ...]  # the variables that hold closed-over arrays
    numbers: tuple[tuple[int, ...], ...]  # and plain numbers, which travel as one vector a dtype
    results: Any  # the structure of what the function returns

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """Of all its operations."""
        return frozenset(name for op in self.body.walk() for name in (op.name, *op.contains))

    @property
    def is_reverse_only(self) -> bool:
        return "custom_vjp_call" in self.names

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.body, self.types))
