"""Small arithmetic, in few kernels: XLA builds one for each sum while the first call waits."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

# An array with an entry for each corner, leaf or part.
Arrays = list[Any]

# Adding more float32 numbers than this one after another loses digits that the tolerance needs.
_LONGEST_FLOAT32_SUM = 1024
# XLA cuts a longer reduction into several kernels, unless it has several results.
_LONGEST_PLAIN_REDUCTION = 32
# A kernel with several results saves compiling, but on larger arrays may run ten times as long.
_LONGEST_JOINED = 4096
_LEAST = {"b": False, "i": -(2**31), "f": -np.inf}


def where(condition: Any, a: Any, b: Any) -> Array:
    """`jnp.where` would be a call of its own in the program, which is slow to trace and lower."""
    dtype = a.dtype if hasattr(a, "dtype") else b.dtype
    shape = np.broadcast_shapes(*map(np.shape, (condition, a, b)))

    def spread(value: Any, dtype: Any) -> Any:
        value = value if isinstance(value, Array) else np.asarray(value, dtype)
        return value if value.shape == shape else jnp.broadcast_to(value, shape)

    condition = spread(condition, bool) if np.ndim(condition) else condition
    return lax.select(condition, spread(a, dtype), spread(b, dtype))


def positive(a: Array, otherwise: Any = 1) -> Array:
    """For a divisor that may be 0."""
    return where(a > 0, a, otherwise)


def finite_part(a: Array) -> Array:
    return where(lax.is_finite(a), a, 0)


def change_in(a: Array) -> Array:
    """0, with the derivative of `a`."""
    return a - lax.stop_gradient(a)


def total(parts: Iterable[Any], empty: Any = None) -> Any:
    return functools.reduce(operator.add, list(parts) or [empty])


def largest(parts: Iterable[Any], empty: Any = None) -> Any:
    return functools.reduce(lax.max, list(parts) or [empty])


def any_of(flags: Iterable[Any]) -> Any:
    return functools.reduce(operator.or_, list(flags) or [np.False_])


def reduced(sums: Sequence[Any] = (), peaks: Sequence[Any] = (), sharded: bool = False) -> Any:
    """The sum of each of `sums`, then the maximum of each of `peaks`, from one kernel.

    They all have one shape.
    """
    if sharded:
        return [*map(jnp.sum, sums), *map(jnp.max, peaks)]
    parts = [*sums, *peaks]
    dtype, size = parts[0].dtype, parts[0].size
    if len(parts) == 1 and size > _LONGEST_PLAIN_REDUCTION:
        if sums:
            return [operator.sub(*reduced([sums[0] / 2, sums[0] / -2]))]
        return [lax.max(*reduced(peaks=[peaks[0], lax.min(peaks[0], dtype.type(0))]))]
    neutral = [dtype.type(0)] * len(sums) + [dtype.type(-np.inf)] * len(peaks)
    count = len(sums)  # the jaxpr keeps `join`, which must therefore close over no tracer

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [lax.add(*pair) if i < count else lax.max(*pair) for i, pair in pairs]

    if dtype == np.float32 and size > _LONGEST_FLOAT32_SUM and sums:
        width = max(int(size**0.5), _LONGEST_FLOAT32_SUM // 4)
        padding = [(0, -size % width, 0)]
        tables = [
            lax.pad(part.reshape(-1), fill, padding).reshape(-1, width)
            for part, fill in zip(parts, neutral, strict=True)
        ]
        parts = lax.reduce(tables, neutral, join, (1,))
    return lax.reduce(parts, neutral, join, tuple(range(parts[0].ndim)))


def together(tree: T, scalars_only: bool = False) -> T:
    """The same values, with all those of one shape from one kernel. Its floats have one dtype.

    On a CPU, XLA builds a kernel for each value that is kept, and for each quotient or root that
    two of those need. Only a reduction may have several results, so each is padded and reduced.
    Do not differentiate it.
    """
    groups = dict[tuple[int, ...], dict[int, Array]]()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and not (scalars_only and leaf.ndim):
            groups.setdefault(leaf.shape, {})[id(leaf)] = leaf
    found = dict[int, Array]()
    for shape, group in groups.items():
        if len(group) > 1 and math.prod(shape) <= _LONGEST_JOINED:
            least = [a.dtype.type(_LEAST[a.dtype.kind]) for a in group.values()]
            padding = [(0, 1, 0)] + [(0, 0, 0)] * len(shape)
            pairs = zip(group.values(), least, strict=True)
            padded = [lax.pad(lax.reshape(a, (1, *shape)), low, padding) for a, low in pairs]
            found.update(zip(group, lax.reduce(padded, least, _larger, (0,)), strict=True))
    return jax.tree.map(lambda leaf: found.get(id(leaf), leaf), tree)


def _larger(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return list(map(lax.max, left, right))


def vector_sum(a: Array, axis: int | None = None) -> Array:
    """XLA computes the summands of a product with vector instructions, but not those of a sum."""
    if a.size <= _LONGEST_PLAIN_REDUCTION:
        return a.sum(axis)
    if axis is None:  # and it would turn a product of two vectors back into a sum
        return vector_sum(jnp.pad(a.reshape(-1), (0, a.size % 2)).reshape(2, -1), 1).sum()
    return jnp.tensordot(a, jnp.ones(a.shape[axis], a.dtype), (axis, 0))


def dot(a: Array, b: Array) -> Array:
    return reduced([a * b])[0]


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))
