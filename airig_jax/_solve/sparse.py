"""The Newton system as a sparse matrix, found by a product for each colour, with its factor.

Dense rows and variables are a border, which a small dense system takes care of.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import curvature as curving
from .arrays import Array, is_known, joined
from .bands import band_of
from .dense import least_diagonal, least_shifted
from .domain_groups import PlanesGroup
from .jacobians import Jacobian
from .kinked_term import KinkedTerm, Model
from .lagrangian import Lagrangian, compiled_pass
from .merit import Merit
from .orderings import Pattern
from .state import Curvature, Groups, Point
from .stiffness import Stiffness

# Bounds the entries of the products that are taken at once.
_BATCH_ENTRIES = 2**21


class _Matrix(NamedTuple):
    entries: Array  # of the pattern
    border: Array  # a row for each dense variable, then each dense row; in the factor's order
    corner: Array


class SparseSystem:
    def __init__(
        self,
        merit: Merit,
        x: Array,
        jacobians: list[Jacobian],
        response: tuple[Groups, Stiffness],
        damping: Array,
        curvature: Curvature,
    ) -> None:
        self._lagrangian, self._curvature = merit.lagrangian, curvature
        self._pattern = _pattern_of(merit.lagrangian)
        self._point = x, merit.cost_weight, response[0]
        given = *self._point, response[1], damping, merit.scales.variables
        entries, self._border, corner = _assembled(merit.lagrangian, *given)
        self._solved = (_by_qdldl if is_known(entries) else _by_band)(merit.lagrangian, entries)
        if len(corner):
            self._answers = self._solved(self._border)
            self._schur = corner - self._border @ self._answers.T

    @property
    def curvature(self) -> Curvature:
        diagonal = curving.estimated_diagonal(self._lagrangian, *self._point)
        return self._curvature._replace(diagonal=diagonal)

    def bend(self, direction: Array) -> Array:
        return curving.bend(self._lagrangian, *self._point, direction)

    def solve(self, b: Array) -> Array:
        pattern = self._pattern
        x = self._solved(b[pattern.order][None])[0]
        if not len(self._border):
            return x[pattern.places]
        zeros = np.zeros(len(self._border) - len(pattern.border), b.dtype)  # for the dense rows
        given = joined([b[pattern.border], zeros])
        z = _dense_solve(self._schur, given - self._border @ x)
        x = joined([x - z @ self._answers, z])
        places = pattern.places.copy()
        places[pattern.border] = len(b) + np.arange(len(pattern.border))
        return x[places]

    def direction(
        self, point: Point, gradient: Array, radius: Array, passes: Array
    ) -> tuple[Array, Array]:
        return self.solve(-gradient), np.int32(1)


def _dense_solve(matrix: Array, b: Array) -> Array:
    if not is_known(b):
        return jnp.linalg.solve(matrix, b)
    try:
        return np.linalg.solve(matrix, b)
    except np.linalg.LinAlgError:
        return np.nan * b


def _pattern_of(lagrangian: Lagrangian) -> Pattern:
    assert lagrangian.system.pattern is not None
    return lagrangian.system.pattern


@compiled_pass
def _assembled(
    lagrangian: Lagrangian,
    x: Array,
    cost_weight: Array,
    multipliers: Groups,
    stiffness: Stiffness,
    damping: Array,
    units: Array,
) -> _Matrix:
    pattern, n = _pattern_of(lagrangian), lagrangian.n
    jacobians = lagrangian.jacobians(x)
    stiffness, dense = _without_dense_rows(lagrangian, x, stiffness)

    def times(colour: Array) -> Array:
        p = (pattern.colours == colour).astype(x.dtype)
        forces = stiffness.forces(lagrangian, jacobians, p)
        return sum(forces, curving.bend(lagrangian, x, cost_weight, multipliers, p) + damping * p)

    colours = np.arange(pattern.colours.max() + 1, dtype=np.int32)
    batches = -(-len(colours) * n // _BATCH_ENTRIES)
    size = -(-len(colours) // batches)
    products = lax.map(times, np.resize(colours, batches * size), batch_size=size)
    rows, columns = pattern.order[pattern.rows], pattern.order[pattern.columns]
    entries = products.reshape(-1)[pattern.colours[columns] * n + rows]

    squares = units[pattern.order] ** 2
    floor = least_diagonal(lagrangian, entries[:n] * squares)
    inner = ~np.isin(pattern.order, pattern.border)
    diagonal = jnp.where(inner, jnp.maximum(entries[:n], floor / squares), 1)

    border = jnp.concatenate([products[pattern.colours[pattern.border]], dense])
    across = dense[:, pattern.border]
    top = jnp.concatenate([border[: len(pattern.border), pattern.border], across.T], axis=1)
    bottom = jnp.concatenate([across, -jnp.eye(len(dense), dtype=x.dtype)], axis=1)
    border = jnp.where(inner[None], border[:, pattern.order], 0)
    return _Matrix(jnp.concatenate([diagonal, entries[n:]]), border, jnp.concatenate([top, bottom]))


def _without_dense_rows(
    lagrangian: Lagrangian, x: Array, stiffness: Stiffness
) -> tuple[Stiffness, Array]:
    """The stiffness of the other rows; and each dense one's gradient times the root of its own."""
    dense = dict(zip(lagrangian.bound.terms, _pattern_of(lagrangian).dense_rows, strict=True))
    gradients = [jnp.zeros((0, len(x)), x.dtype)]

    def without(own: Array, places: Array, force: Callable[[Array], Array]) -> Array:
        if not len(places):
            return own
        chosen = jnp.arange(own.size).reshape(1, -1) == places[:, None]
        pulls = jnp.where(chosen, jnp.sqrt(own).reshape(1, -1), 0).reshape(-1, *own.shape)
        gradients.append(lax.map(force, pulls))
        return jnp.where(chosen.any(axis=0).reshape(own.shape), 0, own)

    def through_kinks(term: KinkedTerm, model: Model, u: Array) -> Array:
        (forces,) = jax.vjp(lambda leaves: term.modelled(leaves, model.kinks), model.leaves)[1](u)
        return sum(group.force(x, f) for group, f in zip(term.groups, forces, strict=True))

    groups = dict(stiffness.groups)
    for i, own in stiffness.groups.items():
        group = lagrangian.groups[i]
        is_planes = isinstance(group, PlanesGroup)
        places = np.arange(own.size) if is_planes else dense.get(group.owner, ())
        groups[i] = without(own, places, functools.partial(group.force, x))
    models = []
    for term, model in zip(lagrangian.kinked, stiffness.models, strict=True):
        force = functools.partial(through_kinks, term, model)
        rest = without(model.stiffness, dense[term.output.term], force)
        models.append(model._replace(stiffness=rest))
    return Stiffness(groups, models), jnp.concatenate(gradients)


def _raised(entries: Array, n: int, shift: Array) -> Array:
    return joined([entries[:n] * (1 + shift), entries[n:]])


def _by_band(lagrangian: Lagrangian, entries: Array) -> Callable[[Array], Array]:
    """A solver for several right-hand sides, in a program."""
    band = band_of(_pattern_of(lagrangian))

    def attempt(shift: Array) -> tuple[Array, Array]:
        factor = band.factor(_raised(entries, lagrangian.n, shift))
        return factor, jnp.isfinite(factor).all()

    factor = least_shifted(lagrangian, attempt, jnp.zeros(band.shape, entries.dtype))
    return functools.partial(lax.map, functools.partial(band.solve, factor))


def _by_qdldl(lagrangian: Lagrangian, entries: np.ndarray) -> Callable[[Array], Array]:
    """And on the host, in an order of little fill. It lasts until the next one is made."""
    import qdldl  # slow to import

    pattern, memo = _pattern_of(lagrangian), lagrangian.memo

    def attempt(shift: Array) -> tuple[Any, Array]:
        matrix = copy.copy(pattern.upper)
        matrix.data = _raised(entries.astype(float), lagrangian.n, shift)[matrix.data]
        try:
            if "qdldl" in memo:
                memo["qdldl"].update(matrix, upper=True)
            else:
                memo["qdldl"] = qdldl.Solver(matrix, upper=True)
        except RuntimeError:  # a pivot was exactly 0
            return None, np.False_
        return memo["qdldl"], (memo["qdldl"].factors()[1] > 0).all()

    factor = least_shifted(lagrangian, attempt, None)
    if factor is None:
        return lambda rows: np.nan * rows
    return lambda rows: np.array([factor.solve(row.astype(float)) for row in rows], rows.dtype)
