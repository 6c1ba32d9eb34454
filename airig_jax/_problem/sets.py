"""Convex sets that are easy to project on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .trees import PyTree, as_floats, concrete, is_plain_list, pytree, require


class Set(ABC):
    """A closed convex set. Calling it projects a pytree, all of whose arrays form one vector."""

    _has_bounds: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, x: PyTree) -> PyTree: ...

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The lower and upper bounds that the set implies, shaped like `x`."""
        return _spread(-np.inf, x, "bound"), _spread(np.inf, x, "bound")

    def _retract(self, x: PyTree) -> PyTree:
        """A member near `x` that is strictly inside `_bounds` if `x` is."""
        return self(x)


def _numbers(value: PyTree, what: str) -> PyTree:
    """Floats throughout; a list of plain numbers is one array."""
    numbers = jax.tree.map(lambda leaf: as_floats(leaf, what), value, is_leaf=is_plain_list)
    for leaf in jax.tree.leaves(numbers):
        require(leaf, lambda array: ~np.isnan(array), f"{what} must not be NaN")
    return numbers


def _spread(value: PyTree, x: PyTree, what: str) -> PyTree:
    """Broadcast a number, an array or a pytree prefix of them to the structure and shapes of x."""

    def to_part(entry: Any, part: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(
                jnp.asarray(entry, jnp.result_type(leaf)), jnp.shape(leaf)
            ),
            part,
        )

    try:
        return jax.tree.map(to_part, value, x)
    except ValueError as error:
        raise ValueError(
            f"{what} has shape {jax.tree.map(jnp.shape, value)}, which does not fit its part of "
            f"x, of shape {jax.tree.map(jnp.shape, x)}"
        ) from error


def _size(value: Any, what: str) -> Any:
    number = as_floats(value, what)
    if np.ndim(number):
        raise ValueError(f"{what} must be a scalar, but has shape {np.shape(number)}")
    require(number, lambda array: array >= 0, f"{what} must be at least 0")
    return number


@pytree
@dataclass(frozen=True, eq=False)
class Box(Set):
    """lower ≤ x ≤ upper. Bounds are numbers, arrays or pytrees of them, and may be infinite."""

    lower: PyTree = -np.inf
    upper: PyTree = np.inf

    _has_bounds = True

    def __post_init__(self) -> None:
        lower = _numbers(-np.inf if self.lower is None else self.lower, "Box's lower bound")
        upper = _numbers(np.inf if self.upper is None else self.upper, "Box's upper bound")
        vars(self).update(lower=lower, upper=upper)
        lowers, uppers = jax.tree.leaves(lower), jax.tree.leaves(upper)
        if len(lowers) == 1:
            lowers *= len(uppers)
        if len(uppers) == 1:
            uppers *= len(lowers)
        for pair in zip(lowers, uppers, strict=False):
            _check_order(*map(concrete, pair))

    def __call__(self, x: PyTree) -> PyTree:
        def clip(leaf: Array, lower: Array, upper: Array) -> Array:
            # Unlike jnp.clip, this keeps a full slope for a point exactly on a bound.
            return jnp.where(leaf < lower, lower, jnp.where(leaf > upper, upper, leaf))

        return jax.tree.map(clip, x, *self._bounds(x))

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        lower = _spread(self.lower, x, "Box's lower bound")
        return lower, _spread(self.upper, x, "Box's upper bound")


def _check_order(lower: np.ndarray | None, upper: np.ndarray | None) -> None:
    if lower is None or upper is None:
        return
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise ValueError(f"Box's bounds have shapes {lower.shape} and {upper.shape}") from None
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        at = crossed[0]
        raise ValueError(
            f"Box has crossed bounds: no number lies between lower {lower.flat[at]} and upper "
            f"{upper.flat[at]}" + (f" (entry {at})" if lower.ndim else "")
        )


@pytree
@dataclass(frozen=True, eq=False, init=False)
class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)


@pytree
@dataclass(frozen=True, eq=False)
class Ball(Set):
    """‖x − center‖₂ ≤ radius."""

    radius: Any = 1.0
    center: PyTree = 0.0

    def __post_init__(self) -> None:
        radius, center = _size(self.radius, "Ball's radius"), _numbers(self.center, "Ball's center")
        vars(self).update(radius=radius, center=center)

    def _flat_center(self, x: PyTree) -> Array:
        return ravel_pytree(_spread(self.center, x, "Ball's center"))[0]

    def __call__(self, x: PyTree) -> PyTree:
        (point, unravel), center = ravel_pytree(x), self._flat_center(x)
        offset = point - center
        radius = jnp.asarray(self.radius, point.dtype)
        # Dividing by the largest entry first keeps the squares from overflowing.
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(offset), initial=0))
        offset = offset / jnp.where(peak > 0, peak, 1)
        length = jnp.sqrt(jnp.where(peak > 0, jnp.sum(offset**2), 1))
        outside = peak * length > radius
        return unravel(
            jnp.where(outside, center + offset * (jnp.where(outside, radius, 0) / length), point)
        )


def _onto_simplex(point: Array, total: Array) -> Array:
    point = point - jax.lax.stop_gradient(point.max())
    # The sort only finds the support, so no derivative has to pass through it.
    ordered = -jnp.sort(-jax.lax.stop_gradient(point))
    counts = jnp.arange(1, point.size + 1, dtype=point.dtype)
    threshold = jnp.max((jnp.cumsum(ordered) - jax.lax.stop_gradient(total)) / counts)
    support = ~(point < threshold)
    shift = (jnp.sum(jnp.where(support, point, 0)) - total) / support.sum().astype(point.dtype)
    return jnp.where(support, jax.nn.relu(point - shift), 0)


@pytree
@dataclass(frozen=True, eq=False)
class L1Ball(Set):
    """‖x‖₁ ≤ radius."""

    radius: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(radius=_size(self.radius, "L1Ball's radius"))

    def __call__(self, x: PyTree) -> PyTree:
        point, unravel = ravel_pytree(x)
        radius = jnp.asarray(self.radius, point.dtype)
        outside = jnp.abs(point).sum() > radius
        shrunk = jnp.sign(point) * _onto_simplex(jnp.abs(point), jnp.where(outside, radius, 1))
        return unravel(jnp.where(outside, shrunk, point))


@pytree
@dataclass(frozen=True, eq=False)
class Simplex(Set):
    """x ≥ 0 with Σ x = total."""

    total: Any = 1.0

    _has_bounds = True

    def __post_init__(self) -> None:
        total = _size(self.total, "Simplex's total")
        require(total, np.isfinite, "Simplex's total must be finite")
        vars(self).update(total=total)

    def __call__(self, x: PyTree) -> PyTree:
        point, unravel = ravel_pytree(x)
        return unravel(_onto_simplex(point, jnp.asarray(self.total, point.dtype)))

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return NonNegative()._bounds(x)

    def _retract(self, x: PyTree) -> PyTree:
        point, unravel = ravel_pytree(x)
        point = jnp.maximum(point, 0)
        point = jnp.where(point.sum() > 0, point, 1)
        return unravel(point * (jnp.asarray(self.total, point.dtype) / point.sum()))


@pytree
@dataclass(frozen=True, eq=False)
class Projection(Set):
    """The set that a user's Euclidean projection function stands for."""

    fn: Callable[[PyTree], PyTree]

    def __call__(self, x: PyTree) -> PyTree:
        return apply_projection(self.fn, x, "domain: the projection function")


def apply_projection(fn: Callable[[PyTree], PyTree], x: PyTree, what: str) -> PyTree:
    """A user's projection of x, with the shapes checked and the dtype kept."""
    projected = fn(x)
    given, returned = (jax.tree.map(jnp.shape, tree) for tree in (x, projected))
    if jax.tree.flatten(given) != jax.tree.flatten(returned):  # a module equals only itself
        raise ValueError(f"{what} was given shape {given} and returned {returned}")
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), projected, x)
