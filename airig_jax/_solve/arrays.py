"""Arithmetic that runs in NumPy on the host, and is traced by JAX inside a program.

The stages are written once, with these functions. On the host they therefore compile nothing. In a
program XLA builds a kernel for every result, and that is what the first call waits for, so
`reduced` gives many sums and maxima from one kernel.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._tracing.context import on_host

# A NumPy array or scalar on the host, and a tracer in a program.
Array = Any

_PYTHON_NUMBERS, _FLOATS = {int, float}, {np.float32, np.float64}
_HOST_TYPES = {np.ndarray, *_FLOATS, np.int32, np.bool_, float, int, bool}
# Adding more float32 numbers than this one after another loses digits that the tolerance needs.
_LONGEST_FLOAT32_SUM = 1024
# XLA cuts a longer reduction into several kernels, unless it has several results.
_LONGEST_PLAIN_REDUCTION = 32
# Up to this size, the host stacks arrays to reduce them with one call.
_LARGEST_STACKED = 512


def is_known(value: Array) -> bool:
    """Whether Python can read the value now."""
    return type(value) in _HOST_TYPES


def _either(name: str) -> Callable[..., Array]:
    known, traced = getattr(np, name), getattr(jnp, name)
    if known.nin == 1:
        return lambda a: known(a) if type(a) in _HOST_TYPES else traced(a)
    return lambda a, b: (known if {type(a), type(b)} <= _HOST_TYPES else traced)(a, b)


def _extreme(name: str, wins: Callable[[Any, Any], Any]) -> Callable[[Array, Array], Array]:
    """Most calls are on two scalars, for which NumPy's own takes ten times as long."""
    general = _either(name)

    def extreme(a: Array, b: Array) -> Array:
        if type(a) in _FLOATS and type(b) in (type(a), int, float):
            return a if wins(a, b) or a != a else type(a)(b)
        return general(a, b)

    return extreme


maximum, minimum = _extreme("maximum", operator.ge), _extreme("minimum", operator.le)
fmax = _either("fmax")
sqrt, exp, log, log1p = _either("sqrt"), _either("exp"), _either("log"), _either("log1p")
sign, isfinite = _either("sign"), _either("isfinite")


def clip(a: Array, lower: Array, upper: Array) -> Array:
    if type(a) is np.ndarray and {type(lower), type(upper)} <= _HOST_TYPES:
        return a.clip(lower, upper)
    return minimum(maximum(a, lower), upper)


def masked(a: Array, keep: Array) -> Array:
    """A finite `a` where `keep`, and 0 elsewhere."""
    return a * keep if is_known(a) and is_known(keep) else where(keep, a, 0)


def stack(parts: Sequence[Array]) -> Array:
    return np.array(parts) if all(map(is_known, parts)) else jnp.stack(parts)


def joined(parts: Sequence[Array]) -> Array:
    return (np if all(map(is_known, parts)) else jnp).concatenate(parts)


def where(condition: Array, a: Array, b: Array) -> Array:
    """As in NumPy. At least one of `a` and `b` must have a dtype."""
    if type(condition) is np.bool_:
        if not condition:
            a, b = b, a
        return b.dtype.type(a) if type(a) in _PYTHON_NUMBERS else a
    if {type(condition), type(a), type(b)} <= _HOST_TYPES:
        return np.where(condition, a, b)
    # `jnp.where` would be a call of its own in the program, which is slow to trace and to lower.
    dtype = a.dtype if hasattr(a, "dtype") else b.dtype
    shape = np.broadcast_shapes(*map(np.shape, (condition, a, b)))
    condition = condition if np.shape(condition) in ((), shape) else _spread(condition, shape, bool)
    return lax.select(condition, _spread(a, shape, dtype), _spread(b, shape, dtype))


def _spread(value: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if is_known(value):
        value = np.asarray(value, dtype)
    elif value.dtype != dtype:
        value = lax.convert_element_type(value, dtype)
    return value if value.shape == shape else jnp.broadcast_to(value, shape)


def full(shape: tuple[int, ...], value: Any, dtype: Any) -> Array:
    """In a program an array is computed, so as not to be stored in it."""
    if not shape:
        return np.dtype(dtype).type(value)
    return np.full(shape, value, dtype) if on_host() else lax.full(shape, value, dtype)


def zeros_like(a: Array) -> Array:
    return np.zeros_like(a) if is_known(a) else jnp.zeros_like(a)


def with_value(a: Array, place: Array, value: Array) -> Array:
    """A vector with one entry replaced."""
    if is_known(a):
        a = a.copy()
        a[place] = value
        return a
    return where(jnp.arange(len(a), dtype=np.int32) == place, value, a)


def finite_part(a: Array) -> Array:
    return where(isfinite(a), a, 0)


def total(parts: Iterable[Array]) -> Array:
    """The sum of at least one part."""
    return functools.reduce(operator.add, parts)


def largest(parts: Iterable[Array]) -> Array:
    return functools.reduce(maximum, parts)


def merged(first: list[Any], second: list[Any]) -> list[Any]:
    """The first list, with the second's entries where it has None."""
    return [b if a is None else a for a, b in zip(first, second, strict=True)]


def any_of(flags: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, flags, np.False_)


def reduced(sums: Sequence[Array] = (), peaks: Sequence[Array] = (), sharded: bool = False) -> Any:
    """The sum of each of `sums`, then the maximum of each of `peaks`, which all have one shape."""
    parts = [*sums, *peaks]
    if set(map(type, parts)) == {np.ndarray}:
        return _on_host(np.add, sums) + (_on_host(np.maximum, peaks) if peaks else [])
    if sharded:
        return [*map(jnp.sum, sums), *map(jnp.max, peaks)]
    dtype, size = parts[0].dtype, parts[0].size
    if len(parts) == 1 and size > _LONGEST_PLAIN_REDUCTION:
        if sums:
            return [operator.sub(*reduced([sums[0] / 2, sums[0] / -2]))]
        return [lax.max(*reduced(peaks=[peaks[0], lax.min(peaks[0], dtype.type(0))]))]
    neutral = [dtype.type(0)] * len(sums) + [dtype.type(-np.inf)] * len(peaks)

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [lax.add(*pair) if i < len(sums) else lax.max(*pair) for i, pair in pairs]

    if dtype == np.float32 and size > _LONGEST_FLOAT32_SUM and sums:
        width = max(int(size**0.5), _LONGEST_FLOAT32_SUM // 4)
        padding = [(0, -size % width, 0)]
        tables = [
            lax.pad(part.reshape(-1), fill, padding).reshape(-1, width)
            for part, fill in zip(parts, neutral, strict=True)
        ]
        parts = lax.reduce(tables, neutral, join, (1,))
    return lax.reduce(parts, neutral, join, tuple(range(parts[0].ndim)))


def _on_host(operation: np.ufunc, parts: Sequence[np.ndarray]) -> list[Array]:
    if len(parts) > 2 and parts[0].size <= _LARGEST_STACKED:
        return list(operation.reduce(np.array(parts).reshape(len(parts), -1), 1))
    return [operation.reduce(part, None) for part in parts]


def dot(a: Array, b: Array) -> Array:
    return reduced([a * b])[0]


def norm(a: Array) -> Array:
    return sqrt(dot(a, a))


def diagonal(matrix: Array) -> Array:
    if is_known(matrix):
        return matrix.diagonal()
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(entries: Array) -> Array:
    if is_known(entries):
        return np.diag(entries)
    return where(jnp.eye(len(entries), dtype=bool), entries[None], 0)


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    """`entries` is a vector, or a scalar for all of the diagonal."""
    if is_known(matrix):
        matrix = matrix.copy()
        matrix.reshape(-1)[:: len(matrix) + 1] += entries
        return matrix
    on = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(on, matrix + jnp.reshape(entries, (1, -1)), matrix)
