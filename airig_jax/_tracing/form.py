"""The traced form of a function: what it computes, apart from the numbers that it computes with."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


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
        if found.intersection(op.inputs):
            found.update(op.outputs)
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
