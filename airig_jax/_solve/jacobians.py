"""A group's Jacobian J at one point: as a matrix where that is small, or else as passes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from .._problem.selection import sum_over_selected
from .arrays import Array, is_known, reduced, sqrt, where
from .derivatives import gram_of, usable_norms
from .flow import when

# Near a solution about n rows are active, so larger chunks would be mostly padding.
_CHUNK_ROWS = 128
# Up to this many products, taking every row is quicker than finding the active ones.
_FEW_PRODUCTS = 2**18
# Up to this share of the rows, the host gathers those that have a multiplier.
_FEW_PULLED = 0.15


class Jacobian(Protocol):
    def slopes(self, direction: Array) -> Array:
        """J·direction, shaped like the rows."""

    def force(self, u: Array) -> Array:
        """Jᵀu."""

    def gram(self, stiffness: Any) -> Array:
        """Jᵀ·stiffness·J."""

    def gram_diagonal(self, stiffness: Any) -> Array:
        """Its diagonal, or an estimate."""

    def squared_rows(self, units: Array) -> Array:
        """Each row's ‖units · gradient‖², or an estimate."""


class MatrixJacobian(NamedTuple):
    shape: tuple[int, ...]  # of the rows
    matrix: Array  # (rows, n), with zeros for slopes that are not finite
    broken: Array | None  # the rows that had such slopes, if the function can have them

    def slopes(self, direction: Array) -> Array:
        return (self.matrix @ direction).reshape(self.shape)

    def force(self, u: Array) -> Array:
        weights, matrix = u.reshape(-1), self.matrix
        if is_known(u) and matrix.size > _FEW_PRODUCTS:
            pulled = np.flatnonzero(weights != 0)
            if len(pulled) < _FEW_PULLED * len(weights):
                weights, matrix = weights[pulled], matrix[pulled]
        force = weights @ matrix
        if self.broken is None:
            return force
        (pulling,) = reduced(peaks=[where(self.broken, abs(u), 0)])
        return force + where(pulling > 0, np.nan, 0 * pulling)

    def gram(self, stiffness: Array) -> Array:
        weights, (count, n) = stiffness.reshape(-1), self.matrix.shape
        if is_known(weights):
            active = np.flatnonzero(weights != 0)
            scaled = self.matrix[active] * sqrt(weights[active])[:, None]
            return scaled.T @ scaled

        def on_chunk(indices: Array, real: Array) -> Array:
            rows, chosen = (a.at[indices].get(mode="promise_in_bounds") for a in (matrix, weights))
            return gram_of(rows, jnp.where(real, chosen, 0))

        matrix = jnp.asarray(self.matrix)
        if count <= max(_CHUNK_ROWS, 2 * n) or count * n * n <= _FEW_PRODUCTS:
            return gram_of(matrix, weights)
        zero = jnp.zeros((n, n), matrix.dtype)
        return sum_over_selected(on_chunk, zero, weights > 0, _CHUNK_ROWS)

    def of_rows(self, places: Array) -> "MatrixJacobian":
        """Of some rows of a term without data."""
        broken = None if self.broken is None else self.broken[:, places]
        return MatrixJacobian((1, len(places)), self.matrix[places], broken)

    def gram_diagonal(self, stiffness: Array) -> Array:
        return self._weighted_squares("i", stiffness.reshape(-1))

    def squared_rows(self, units: Array) -> Array:
        return self._weighted_squares("j", units**2).reshape(self.shape)

    def _weighted_squares(self, axis: str, weights: Array) -> Array:
        if is_known(weights):  # without a second array as large as the matrix
            kept = "ij".replace(axis, "")
            return np.einsum(f"ij,ij,{axis}->{kept}", self.matrix, self.matrix, weights)
        return weights @ self.matrix**2 if axis == "i" else self.matrix**2 @ weights


class PassJacobian(NamedTuple):
    """`call(name, x, argument)` runs the group's method of that name as a compiled pass."""

    call: Callable[..., Array]
    x: Array
    exact: bool  # its norms come from the records' own gradients, and not from probes
    gathers: Callable[[Array], bool]  # whether to skip the records that have no multiplier

    def slopes(self, direction: Array) -> Array:
        return self.call("slopes", self.x, direction)

    def force(self, u: Array) -> Array:
        return self.call("sparing_force" if self.gathers(u) else "force", self.x, u)

    def gram(self, stiffness: Array) -> Array:
        return self.call("gram", self.x, stiffness)

    def gram_diagonal(self, stiffness: Array) -> Array:
        return self.call("gram_diagonal", self.x, stiffness)

    def squared_rows(self, units: Array) -> Array:
        return self.call("squared_rows", self.x, units)


def balanced(jacobian: Jacobian, units: Array, floor: Array, wanted: Array) -> tuple[Array, Array]:
    """The rows' weights and, at least if they are `wanted`, the columns' weighted squares."""
    if isinstance(jacobian, PassJacobian) and jacobian.exact:
        return jacobian.call("balanced", jacobian.x, units, floor)
    weights = 1 / usable_norms(jacobian.squared_rows(units), floor)
    if isinstance(jacobian, MatrixJacobian):
        return weights, jacobian.gram_diagonal(weights)
    return weights, when(wanted, lambda: jacobian.gram_diagonal(weights), np.nan * units)


def forces_of(jacobians: list[Jacobian], multipliers: list[Array]) -> list[Array]:
    return [jacobian.force(u) for jacobian, u in zip(jacobians, multipliers, strict=False)]
