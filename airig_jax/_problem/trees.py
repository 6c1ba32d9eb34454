"""Pytree helpers and checks on values, that every layer shares."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey, Partial

from .._tracing.context import Tracer
from .._tracing.snapshots import snapshot

PyTree = Any
T = TypeVar("T")

STATIC = {"static": True}


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass as a pytree whose `STATIC` fields are not traced.

    Unflattening skips `__init__`, because JAX rebuilds nodes around arbitrary leaves that
    validation would refuse.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if not field.metadata.get("static")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in dynamic], tuple(getattr(node, n) for n in static)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, metadata = flatten(node)
        return list(zip(map(GetAttrKey, dynamic), children, strict=True)), metadata

    def unflatten(metadata: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(static + dynamic, (*metadata, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """`dataclasses.replace` without validating again."""
    copy = object.__new__(type(node))
    known = vars(node)
    vars(copy).update({name: known[name] for name in node.__dataclass_fields__ if name in known})  # type: ignore[attr-defined]
    vars(copy).update(changes)
    return copy


def is_partial(node: Any) -> TypeGuard[Partial]:
    return type(node) is Partial  # a subclass is not a pytree


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can take it as an array."""
    if isinstance(leaf, np.ndarray | np.generic):
        # To NumPy, bfloat16 and its like are of the kind "V".
        kind = leaf.dtype.kind
        return kind in "biufc" or (kind == "V" and jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, Array) or type(leaf) in (bool, int, float, complex)


def concrete(value: Any) -> np.ndarray | None:
    """The value for checking on the host, or None while it is traced or spread over hosts."""
    if isinstance(value, Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(jax.device_get(value) if isinstance(value, Array) else value)


def is_plain_list(node: Any) -> bool:
    """Whether it is a list of scalars, which as data, a bound or a mask is one array."""
    return isinstance(node, list) and all(np.isscalar(entry) for entry in node)


def as_floats(value: Any, what: str) -> Any:
    """A number or array as floats, so that 1 and 1.0 compile to the same program."""
    if isinstance(value, Array):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if isinstance(value, list | tuple) and any(isinstance(entry, Array) for entry in value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if not is_numeric(array) or np.iscomplexobj(array):
        raise TypeError(f"{what} must be a number or an array of numbers, not {value!r}")
    return float(array) if array.ndim == 0 else snapshot(array, float)


def require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `message` unless `holds` is true of every entry; traced values are let through."""
    array = concrete(value)
    if array is None:
        return
    passed = np.asarray(holds(array))
    if not passed.all():
        raise ValueError(f"{message}, but got {array[~passed].flat[0]}")


def require_count(value: Any, what: str, least: int) -> int:
    """The value as a Python integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{what} must be a Python integer, not {value!r}")
    if value < least:
        raise ValueError(f"{what} must be at least {least}, but got {value}")
    return int(value)


def require_like(tree: PyTree, expected: PyTree, message: str) -> None:
    """Raise `message` unless the trees agree in structure, shapes and dtypes."""
    structure: Any = jax.tree.structure(tree)
    if structure != jax.tree.structure(expected):
        raise ValueError(f"{message}: its structure differs")
    pairs = zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(expected), strict=True)
    for (path, leaf), wanted in pairs:
        if (leaf.shape, leaf.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"{message}: {jax.tree_util.keystr(path)} is {leaf.dtype}{list(leaf.shape)}, "
                f"not {wanted.dtype}{list(wanted.shape)}"
            )


def cast_floats(tree: T, dtype: Any) -> T:
    """Give every float leaf `dtype`, and every complex one its precision, strongly typed.

    A Python number in a `Partial` stays one, since the function may need it as one.
    """

    def cast_argument(leaf: Any) -> Any:
        if isinstance(leaf, np.generic):
            return cast(leaf)[()]
        return cast(leaf) if isinstance(leaf, Array | np.ndarray) else leaf

    def cast(leaf: Any) -> Any:
        if is_partial(leaf):
            return jax.tree.map(cast_argument, leaf)
        kind = jnp.result_type(leaf)
        if not jnp.issubdtype(kind, jnp.inexact):
            return leaf
        own = dtype if jnp.issubdtype(kind, jnp.floating) else np.result_type(dtype, np.complex64)
        if isinstance(leaf, Array):
            return leaf if leaf.dtype == own and not leaf.weak_type else leaf.astype(own)
        with np.errstate(over="ignore"):  # a bound beyond float32 is as good as infinite
            return snapshot(leaf, own) if np.ndim(leaf) else np.array(leaf, own)

    return jax.tree.map(cast, tree, is_leaf=is_partial)


def dtype_of(tree: PyTree) -> np.dtype:
    return jax.tree.leaves(tree)[0].dtype


def tree_add(left: T, right: T) -> T:
    return jax.tree.map(operator.add, left, right)


def tree_where(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def all_finite(tree: PyTree) -> Array:
    flags = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.and_, flags, jnp.asarray(True))


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """The flag or, under `vmap`, whether it holds for some member of the batch."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False


@jax.custom_batching.custom_vmap
def _this_member(flag: Array) -> Array:
    """Given that `any_member(flag)` holds. Outside a batch it is a constant, and folds away."""
    return jnp.ones_like(flag)


@_this_member.def_vmap
def _this_member_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    A batched `lax.cond` always runs both branches, on a copy of the data for each member. This
    shares the data, and skips `update` unless some member needs it.
    """
    return jax.lax.cond(
        any_member(condition),
        lambda: tree_where(_this_member(condition), update(value), value),
        lambda: value,
    )
