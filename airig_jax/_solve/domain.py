"""The domain as `solve` sees it: bounds, planes, and sets that couple entries.

x is flat here, and everything runs inside a program.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._problem.bound import BoundProblem
from .._problem.sets import Box, Set, Simplex
from .._problem.trees import PyTree
from .arrays import Array

# Their bounds and planes say all there is to say about these.
_POLYHEDRAL = Box, Simplex, type(None)


class Domain:
    def __init__(self, bound: BoundProblem) -> None:
        self._bound = bound
        sets = jax.tree.leaves(bound.problem.domain, is_leaf=callable)
        self.coupled = not all(isinstance(set_, _POLYHEDRAL) for set_ in sets)
        self.planes = sum(isinstance(set_, Simplex) for set_ in sets)
        self.bounded = bound.problem.nonnegative is not None or any(s._has_bounds for s in sets)
        self.restricts = self.bounded or self.coupled  # a simplex has bounds too

    def limits(self, x: Array) -> tuple[Array, Array]:
        """The lower and upper bounds, those of `nonnegative` included."""

        def limit(side: int, set_: Set | None, part: PyTree) -> PyTree:
            return (Box() if set_ is None else set_)._bounds(part)[side]

        lower, upper = (self._bound.over_domain(functools.partial(limit, i), x) for i in (0, 1))
        mask = self._bound.nonnegative
        return lower if mask is None else jnp.where(mask, jnp.maximum(lower, 0), lower), upper

    def plane_rows(self, x: Array) -> Array:
        rows = []

        def note(set_: Set | None, part: PyTree) -> PyTree:
            if isinstance(set_, Simplex):
                rows.append(ravel_pytree(part)[0].sum() - set_.total)
            return part

        self._bound.over_domain(note, x)
        return jnp.stack(rows)

    def couple(self, x: Array) -> Array:
        """The projection onto the sets that are known only by their projection."""

        def project(set_: Any, part: PyTree) -> PyTree:
            return part if isinstance(set_, _POLYHEDRAL) else set_(part)

        return self._bound.over_domain(project, x)

    def inside(self, x: Array, margin: Array = 0, held: Array | None = None) -> Array:
        """A point of the domain near x.

        It keeps `margin` from every bound where there is room, and lies on those that are `held`.
        """
        lower, upper = self.limits(x)
        if held is not None:
            x = jnp.where(held[0], lower, jnp.where(held[1], upper, x))
        margin = jnp.minimum(margin, (upper - lower) / 4)
        x = jnp.clip(x, lower + margin, upper - margin)
        return self._bound.over_domain(lambda s, part: part if s is None else s._retract(part), x)

    def evened(self, values: Array) -> Array:
        """Positive values, made equal within each coupling set, whose projection is Euclidean."""

        def even(set_: Set | None, part: PyTree) -> PyTree:
            if isinstance(set_, _POLYHEDRAL):
                return part
            flat, unravel = ravel_pytree(part)
            return unravel(jnp.full_like(flat, jnp.exp(jnp.log(flat).mean())))

        return self._bound.over_domain(even, values)
