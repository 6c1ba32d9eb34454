"""Starts and bounds as users of SciPy and pandas write them."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .sets import Box
from .trees import PyTree, as_floats


def as_array(leaf: Any) -> Any:
    """A Series, a DataFrame or the like as a NumPy array. Anything else stays as it is."""
    is_foreign = hasattr(type(leaf), "__array__") and not isinstance(
        leaf, Array | np.ndarray | np.generic
    )
    return np.asarray(leaf) if is_foreign else leaf


def readings(x0: PyTree) -> list[PyTree]:
    """What a start may mean: itself, then its lists of numbers as vectors, then as matrices."""
    found = [x0]
    stackable = {id(leaf): leaf for leaf in jax.tree.leaves(x0) if not leaf.ndim}

    def is_stack(node: Any) -> bool:
        if type(node) not in (list, tuple) or not all(id(entry) in stackable for entry in node):
            return False
        return len({entry.shape for entry in node}) == 1

    def stacked(node: Any) -> Any:
        if not is_stack(node):
            return node
        array = (jnp if any(isinstance(entry, Array) for entry in node) else np).stack(node)
        return stackable.setdefault(id(array), array)

    while stackable and any(map(is_stack, jax.tree.leaves(found[-1], is_leaf=is_stack))):
        found.append(jax.tree.map(stacked, found[-1], is_leaf=is_stack))
    return found


def is_bounds(node: Any) -> bool:
    """Whether it is `bounds` of `scipy.optimize.minimize`: a `Bounds`, or a pair for each entry."""
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(node, optimize.Bounds):
        return True
    if isinstance(node, np.ndarray | Array):
        return node.ndim == 2 and node.shape[1] == 2
    return type(node) in (list, tuple) and len(node) > 0 and all(map(_is_pair, node))


def is_unbounded(node: Any) -> bool:
    """Whether it is pairs of nothing but None, which may also be a pytree of free parts."""
    return is_bounds(node) and not jax.tree.leaves(node)


def box_of(bounds: Any) -> Box:
    """The set that `is_bounds` has found."""
    if type(bounds) is tuple and len(bounds) == 2 and type(bounds[0]) is not tuple:
        raise TypeError(
            "domain could be two (lower, upper) pairs, or all the lower bounds and all the upper "
            "ones; write sets.Box(lower, upper)"
        )
    sides: Any
    if isinstance(bounds, np.ndarray | Array):
        sides = bounds[:, 0], bounds[:, 1]
    else:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)

    def side(values: Any, missing: float) -> Any:
        if not isinstance(values, Array):
            flat = values.ravel().tolist() if isinstance(values, np.ndarray) else values
            filled = as_floats([missing if v is None else v for v in flat], "a bound of domain")
            values = filled.reshape(getattr(values, "shape", -1))
        return values.reshape(()) if values.size == 1 else values

    return Box(*map(side, sides, (-np.inf, np.inf)))


def _is_pair(node: Any) -> bool:
    def is_bound(entry: Any) -> bool:
        return entry is None or isinstance(entry, numbers.Real) or getattr(entry, "ndim", 1) == 0

    is_sequence = type(node) in (list, tuple) or (isinstance(node, np.ndarray) and node.ndim == 1)
    return is_sequence and len(node) == 2 and all(map(is_bound, node))
