"""K as a sparse matrix, found by a product for each colour, with its factor.

Dense rows and variables are a border, which a small dense system takes care of.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import total, where
from ..merit.directions import each_of, entries_of
from ..merit.domain import PLANES
from ..merit.expansion import Bends
from ..merit.merit import Merit
from ..merit.model import Model, PartModel
from .bands import band_of
from .host_factor import HostFactor
from .orderings import Pattern
from .system import Factor, System, least_shifted


class Sparse(System):
    def __init__(self, merit: Merit, pattern: Pattern, on_host: bool) -> None:
        super().__init__(merit)
        self._pattern, self._inner = pattern, HostFactor(pattern) if on_host else band_of(pattern)

    def factor(self, model: Model, damping: Array, wanted: Any) -> Factor:
        pattern, inner, n = self._pattern, self._inner, self.merit.n
        entries, border, corner = self._assembled(model, damping)

        def attempt(shift: Array) -> tuple[Array, Array]:
            raised = jnp.concatenate([entries[:n] + shift * abs(entries[:n]), entries[n:]])
            factor = inner.factor(raised)
            return factor, jnp.isfinite(factor).all()

        factor, convex = least_shifted(attempt, entries.dtype, wanted)

        def solve(b: Array, budget: Any) -> tuple[Array, int]:
            if not len(border):
                return inner.solve(factor, b[pattern.order])[pattern.places], 0
            sides = jnp.concatenate([b[pattern.order][None], border])
            answers = lax.map(functools.partial(inner.solve, factor), sides)
            given = jnp.pad(b[pattern.border], (0, len(border) - len(pattern.border)))
            z = jnp.linalg.solve(corner - border @ answers[1:].T, given - border @ answers[0])
            places = pattern.places.copy()
            places[pattern.border] = n + np.arange(len(pattern.border))
            return jnp.concatenate([answers[0] - z @ answers[1:], z])[places], 0

        return Factor(solve, convex)

    def _assembled(self, model: Model, damping: Array) -> tuple[Array, Array, Array]:
        """The pattern's entries; a row for each dense variable and dense row; their corner."""
        pattern, n, dtype = self._pattern, self.merit.n, damping.dtype
        places = [*pattern.dense_rows]
        for part in self.merit.parts[len(places) :]:
            places.append(
                np.arange(math.prod(part.sites[-1].shape) * (part.sites[-1].name == PLANES))
            )
        split = [_without_dense_rows(*pair) for pair in zip(model.parts, places, strict=True)]
        dense = jnp.concatenate([jnp.zeros((0, n), dtype), *(rows for _, rows in split)])

        def times(colour: Array) -> Array:
            p = (pattern.colours == colour).astype(dtype)
            pairs = zip(model.parts, split, strict=True)
            found = (own.lagrangian.product(p, bends) for own, (bends, _) in pairs)
            return total([damping * p, *(each for summands in found for each in summands)])

        colours = jnp.arange(pattern.colours.max() + 1, dtype=np.int32)
        products = each_of(times, colours, sum(map(entries_of, self.merit.parts)))
        rows, columns = pattern.order[pattern.rows], pattern.order[pattern.columns]
        entries = products.reshape(-1)[pattern.colours[columns] * n + rows]
        is_inner = ~np.isin(pattern.order, pattern.border)
        entries = jnp.concatenate([where(is_inner, entries[:n], 1), entries[n:]])

        border = jnp.concatenate([products[pattern.colours[pattern.border]], dense])
        across = dense[:, pattern.border]
        top = jnp.concatenate([border[: len(pattern.border), pattern.border], across.T], axis=1)
        bottom = jnp.concatenate([across, -jnp.eye(len(dense), dtype=dtype)], axis=1)
        border = jnp.where(is_inner[None], border[:, pattern.order], 0)
        return entries, border, jnp.concatenate([top, bottom])


def _without_dense_rows(own: PartModel, places: np.ndarray) -> tuple[Bends, Array]:
    """The bends of the other corners; and each dense row's gradient times its stiffness's root."""
    expansion, x = own.lagrangian, own.lagrangian.x
    if not len(places):
        return own.bends, jnp.zeros((0, len(x)), x.dtype)
    *kinks, shape = (site.shape for site in own.part.sites)
    numbers, bend = jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape), own.bends[-1]
    roots = jnp.sqrt(expansion.weights[-1] * bend(jnp.ones(shape, x.dtype)))

    def gradient(place: Array) -> Array:
        zeros = (jnp.zeros(each, x.dtype) for each in kinks)
        return expansion.gradient(expansion.pulled([*zeros, where(numbers == place, roots, 0)]))

    is_dense = np.isin(np.arange(math.prod(shape)), places).reshape(shape)
    rest: Callable[[Array], Array] = lambda dz: where(is_dense, 0, bend(dz))  # noqa: E731
    return [*own.bends[:-1], rest], lax.map(gradient, places.astype(np.int32))
