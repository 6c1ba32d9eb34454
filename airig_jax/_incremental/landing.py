"""Updates that leave the parameters inside the domain after `optax.apply_updates` has rounded.

From 1, the update to a bound of 1e-8 is −1 in float32, which lands on 0. So wherever the projection
moves an entry, every rounding on the way goes in the direction of that move.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.bound import BoundProblem
from .._problem.functions import map_domain
from .._problem.sets import Box, Set, Simplex
from .._problem.trees import PyTree, dtype_of, replace


def inner_boxes(domain: PyTree, x: PyTree) -> PyTree:
    """The domain's boxes with their bounds rounded inward to x's dtype; None for other sets."""
    dtype = dtype_of(x)

    def inward(bounds: PyTree, side: int) -> PyTree:
        def of_leaf(bound: Any) -> Any:
            xp: Any = jnp if isinstance(bound, Array) else np
            with np.errstate(over="ignore", under="ignore"):
                near = xp.asarray(bound).astype(dtype)
                outside = side * near.astype(xp.result_type(bound)) < side * bound
                inside = _next(near, side) if xp is jnp else np.nextafter(near, side * np.inf)
                near = xp.where(outside, inside, near)
            # XLA reads a subnormal number as 0.
            tiny = np.finfo(dtype).tiny
            return xp.where((side * bound > 0) & (side * near < tiny), side * tiny, near)

        return jax.tree.map(of_leaf, bounds)

    def of_set(set_: Set | None, _: PyTree) -> Box | None:
        if not isinstance(set_, Box):
            return None
        return replace(set_, lower=inward(set_.lower, 1), upper=inward(set_.upper, -1))

    return map_domain(of_set, domain, x)


def projected(bound: BoundProblem, boxes: PyTree, x: PyTree) -> PyTree:
    """The projection. The domain has the last word, since a narrow box may have no inner one."""
    return bound.project(map_domain(lambda box, part: part if box is None else box(part), boxes, x))


def landing(
    bound: BoundProblem, boxes: PyTree, params: PyTree, updates: PyTree
) -> tuple[PyTree, PyTree]:
    """The updates to the projection of where `updates` lead, and that projection."""
    params = jax.tree.map(jnp.asarray, params)
    updates = jax.tree.map(lambda u: _pinned(u, bound.dtype), updates)
    free = jax.tree.map(lambda p, u: _applied(p, u, bound.dtype), params, updates)
    target = projected(bound, boxes, free)

    def is_solid(set_: Set | None, part: PyTree) -> PyTree:
        # A simplex has no inside to round toward: that would only bias its sum.
        return jax.tree.map(lambda _: not isinstance(set_, Simplex), part)

    solid = bound.over_domain(is_solid, target)
    return jax.tree.map(_update_to, target, free, params, updates, solid), target


def _update_to(target: Array, free: Array, param: Array, update: Array, solid: bool) -> Array:
    working = target.dtype
    side = jnp.sign(target - free) if solid else jnp.zeros_like(target)

    goal = _rounded(target, param.dtype)
    short = side * goal.astype(working) < side * target
    goal = jnp.where(short, _next(goal, side), goal).astype(working)
    step = _rounded(goal - param.astype(working), update.dtype)
    short = side * _applied(param, step, working) < side * goal
    step = jnp.where(short, _next(step, side), step)
    if not solid:  # an update that is coarser than its parameter could overshoot 0
        step = jnp.where(_applied(param, step, working) < 0, _next(step, 1), step)
    return jnp.where(target == free, update, step)


def _applied(param: Array, update: Array, working: Any) -> Array:
    """What `optax.apply_updates` gives, in the working dtype."""
    with jax.numpy_dtype_promotion("standard"):
        common = jnp.promote_types(param.dtype, update.dtype)
    total = _rounded(param.astype(working) + update.astype(working), common)
    return _rounded(total, param.dtype).astype(working)


def _rounded(value: Array, dtype: Any) -> Array:
    return _pinned(value.astype(dtype), value.dtype)


def _pinned(value: Array, working: Any) -> Array:
    """XLA may otherwise skip a rounding whose result is widened again."""
    return value if value.dtype == working else lax.optimization_barrier(value)


@jax.custom_jvp
def _next(value: Any, side: Any) -> Any:
    """The neighbouring number, above if `side` is positive, and otherwise below."""
    return jnp.nextafter(value, jnp.where(side > 0, np.inf, -np.inf).astype(value.dtype))


@_next.defjvp
def _next_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    return _next(*primals), tangents[0]
