"""The domain as parts of ψ: its bounds, the planes of its simplices, and its other sets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._problem.bound import BoundProblem
from ..._problem.functions import map_domain
from ..._problem.sets import Ball, Box, L1Ball, Set, Simplex
from ..._problem.trees import PyTree
from ..arrays import Arrays, where
from ..constants import Precision
from ..corners.equality import Zero
from ..corners.inequality import NonPositive
from ..corners.kind import Kind, length
from ..corners.norm import Norm
from ..corners.projection import Member
from ..corners.wall import Wall
from .fronts import AffineFront
from .kinks import Operands
from .parts import Hook, Part, Seen, Site

BOUNDS, PLANES = "bounds", "planes"


class _Rows(Part):
    def __init__(
        self, name: str, kind: Kind, shape: tuple[int, ...], fn: Callable[..., Any]
    ) -> None:
        self.fronts, self.sites = [AffineFront(fn)], [Site(name, kind, shape)]

    def seen(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Seen:
        rows = leaves[0].reshape(self.sites[0].shape)
        return Seen(rows, [rows], [])


class _Budget(Part):
    """The norms of some vectors add up to at most a radius."""

    nested = True

    def __init__(
        self, name: str, shape: tuple[int, int], fn: Callable[..., Any], radius: Any
    ) -> None:
        self.fronts, self._radius = [AffineFront(fn)], radius
        self.sites = [Site(f"{name}.kink0", Norm(), shape), Site(name, NonPositive(), (1, 1))]

    def seen(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Seen:
        z = leaves[0].reshape(self.sites[0].shape)
        radius = jnp.minimum(self._radius, -Precision.of(z.dtype).idle)
        norms = Operands(z, None, 1, length(jax.lax.stop_gradient(z))[..., 0])
        rows = (norms.value(lambda z: hook(0, z)).sum() - radius)[None, None]
        return Seen(rows, [z, rows], [])


class Domain:
    """x is flat here.

    Attributes:
        walled: some function may be undefined beyond the bounds, as a log or a root is.
        coupled: it has a set that is not just bounds and planes.
    """

    def __init__(self, bound: BoundProblem) -> None:
        self._bound = bound
        self._sets = [set_ for set_, _ in self._pieces(bound.variables.abstract)]
        self.coupled = not all(isinstance(set_, Box | Simplex) for set_ in self._sets)
        self.bounded = bound.problem.nonnegative is not None
        self.bounded |= any(set_._has_bounds for set_ in self._sets)
        self.restricts = self.bounded or self.coupled  # a simplex has bounds too
        self.walled = self.bounded and any(term.rows.partial for term in bound.terms)

    def _pieces(self, x: PyTree) -> list[tuple[Any, PyTree]]:
        """Each set, with its part of x."""
        found: list[tuple[Any, PyTree]] = []
        map_domain(lambda *pair: found.append(pair), self._bound.problem.domain, x)
        return [pair for pair in found if pair[0] is not None and jax.tree.leaves(pair[1])]

    def _piece(self, index: int, x: Array) -> Array:
        return ravel_pytree(self._pieces(self._bound.unravel(x))[index][1])[0]

    def parts(self, walls: bool) -> list[Part]:
        n, parts = self._bound.variables.size, list[Part]()
        if self.bounded:
            lower, upper = self.limits()
            kind = Wall((lower < upper)[None, :, None]) if walls and self.walled else NonPositive()
            parts.append(
                _Rows(BOUNDS, kind, (2, n, 1), lambda x: jnp.stack([lower - x, x - upper]))
            )
        simplices = [(i, set_) for i, set_ in enumerate(self._sets) if isinstance(set_, Simplex)]

        def sums(x: Array) -> Array:
            return jnp.stack([self._piece(i, x).sum() - set_.total for i, set_ in simplices])

        if simplices:
            parts.append(_Rows(PLANES, Zero(), (len(simplices), 1), sums))
        others = (i for i, set_ in enumerate(self._sets) if not isinstance(set_, Box | Simplex))
        return parts + [self._set(index) for index in others]

    def _set(self, index: int) -> Part:
        zeros = jnp.zeros(self._bound.variables.size, self._bound.dtype)
        (set_, like), name = self._pieces(self._bound.unravel(zeros))[index], f"set{index}"
        (flat, unravel), piece = ravel_pytree(like), functools.partial(self._piece, index)
        if isinstance(set_, L1Ball):
            return _Budget(name, (flat.size, 1), piece, set_.radius)
        if isinstance(set_, Ball):
            centre = set_._flat_center(like)
            return _Budget(name, (1, flat.size), lambda x: piece(x) - centre, set_.radius)
        member = Member(lambda z: ravel_pytree(set_(unravel(z)))[0])
        return _Rows(name, member, (flat.size,), piece)

    def multipliers_of_sets(self, normal: np.ndarray) -> dict[str, np.ndarray]:
        """By their sites' names, given a vector that is normal to the sets which are `coupled`."""
        found = {}
        for index, (set_, part) in enumerate(self._pieces(self._bound.unravel(normal))):
            name, flat = f"set{index}", self._bound.ravel(part)
            found[name] = flat
            if isinstance(set_, Ball | L1Ball):
                size = np.linalg.norm(flat, 2 if isinstance(set_, Ball) else np.inf)
                shape = (1, -1) if isinstance(set_, Ball) else (-1, 1)
                found[f"{name}.kink0"] = (flat / (size or 1)).reshape(shape)
                found[name] = size.reshape(1, 1)
        return found

    def limits(self) -> tuple[Array, Array]:
        """The lower and upper bounds, those of `nonnegative` included."""
        bound = self._bound

        def limit(side: int, set_: Set | None, part: PyTree) -> PyTree:
            return (Box() if set_ is None else set_)._bounds(part)[side]

        like, mask = jnp.zeros(bound.variables.size, bound.dtype), bound.nonnegative
        lower, upper = (bound.over_domain(functools.partial(limit, i), like) for i in (0, 1))
        return lower if mask is None else jnp.where(mask, jnp.maximum(lower, 0), lower), upper

    def inside(self, x: Array, margin: Any = None, held: Array | None = None) -> Array:
        """A point of the domain near x.

        It keeps `margin` from every bound where there is room, and lies on those that are `held`.
        """
        if self.bounded:
            lower, upper = self.limits()
            if held is not None:
                x = where(held[0], lower, where(held[1], upper, x))
            margin = 0 if margin is None else jnp.minimum(margin, (upper - lower) / 4)
            x = jnp.clip(x, lower + margin, upper - margin)
        if not self.restricts:
            return x
        return self._bound.over_domain(lambda s, part: part if s is None else s._retract(part), x)
