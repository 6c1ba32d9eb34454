"""The one interface through which `solve` sees terms' rows, bounds and the rest of the domain.

A group is an array of rows, which are functions of x, with a multiplier for each.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, clip, largest, reduced, sqrt, total, where
from .constants import AS_GOOD_AS_INFINITE
from .jacobians import Jacobian
from .penalties import IntervalPenalty, Penalty
from .state import Sizes

if TYPE_CHECKING:
    from .lagrangian import Lagrangian
    from .merit import Merit


class Account(NamedTuple):
    """What a group's rows and multipliers u add up to."""

    cost: Array  # its part of the objective
    gap: Array  # and of the duality gap
    violation: Array  # the largest
    distance: Array  # and the largest in scaled units
    squares: Array  # of the violations, summed
    rows: Array  # how many constraint rows are at a finite distance
    away: Array  # the sum of those scaled distances
    margin: Array  # Σ u·row over constraints, for Farkas's lemma
    weight: Array  # Σ |u| over constraints
    load: Array  # the scaled Σ u²
    change: Array  # the scaled Σ (u − y)²
    bend: Array  # the trace of a scaled Hessian that no Newton system reports

    @classmethod
    def of(cls, dtype: np.dtype, **parts: Array) -> "Account":
        """With 0 for the parts that are not given."""
        return cls(**dict.fromkeys(cls._fields, dtype.type(0)) | parts)

    @classmethod
    def joined(cls, accounts: list["Account"], dtype: np.dtype) -> "Account":
        if len(accounts) <= 1:
            return accounts[0] if accounts else cls.of(dtype)
        columns = zip(cls._fields, zip(*accounts, strict=True), strict=True)
        peaks = "violation", "distance"
        return cls(*((largest if name in peaks else total)(column) for name, column in columns))


class Holder:
    """An array of multipliers."""

    name: str | None  # in checkpoints and warm starts; None if they follow from others
    shape: tuple[int, ...]
    lower: Array = 0.0  # the multipliers' interval
    upper: Array = np.inf
    is_kink = False
    owner: Any = None  # the term whose records its first axis counts, if any

    def without_padding(self, array: Array) -> Array:
        """Without the entries that only fill up the devices of a sharded problem."""
        return array

    def with_padding(self, array: Array) -> Array:
        return array


class Group(Holder, ABC):
    """The defaults are those of affine inequalities that belong to the domain."""

    one_sided = True
    affine = True
    hard = True  # it is a constraint, and no part of the objective
    explicit = False  # its Jacobian is held as a matrix
    sharded = False
    projected = False  # the returned x is projected onto it, which leaves a rounding error

    # These evaluate functions, and run only inside a program.

    @abstractmethod
    def rows(self, x: Array) -> Array: ...

    def force(self, x: Array, u: Array) -> Array:
        """Σ u·∇row, in a form that can be differentiated."""
        return jax.vjp(self.rows, x)[1](u)[0]

    def matrix(self, x: Array) -> tuple[Array, Array | None]:
        """If it is `explicit`, the arrays of its `MatrixJacobian`."""
        return jax.jacrev(self.rows)(x).reshape(-1, len(x)), None

    # These also run on the host.

    def jacobian(self, lagrangian: "Lagrangian", x: Array) -> Jacobian:
        """Unless it is `explicit`."""
        raise NotImplementedError

    def penalty(self, merit: "Merit", y: Array, weights: Array) -> Penalty:
        """Its part of the merit function, given its multipliers and its rows' scales."""
        shift = where(merit.holds_domain, y, 0)
        return IntervalPenalty(shift, merit.rho * weights, self.lower, self.upper)

    def stiffen(self, stiffness: Any, slopes: Array) -> Array:
        """How u changes when the rows change by `slopes`."""
        return stiffness * slopes

    def excess(self, rows: Array) -> Array:
        """The signed part of each row that a constraint forbids, or that a weight multiplies."""
        return clip(rows, 0, np.inf) if self.one_sided else rows

    def distances(self, rows: Array) -> Array:
        """How far each row is from its zero; 0 where that says nothing about the problem's size."""
        return where(rows > -AS_GOOD_AS_INFINITE, abs(rows), 0)

    def sizes(self, rows: Array, weights: Array) -> Sizes:
        strength = 0 if self.hard else self.upper**2 / weights
        excess = self.excess(rows) ** 2 * weights
        return Sizes.of(self.distances(rows) * sqrt(weights), excess, strength, self.sharded)

    def reduced(self, sums: Any = (), peaks: Any = ()) -> Any:
        return reduced(sums, peaks, self.sharded)

    def account(self, rows: Array, u: Array, penalty: Any, weights: Array) -> Account:
        excess, paid, moved = abs(self.excess(rows)), u * rows, u - penalty.y
        scaled = {"load": u * u / weights, "change": moved * moved / weights}
        if not self.hard:
            costs = self.upper * excess
            return self.added_up({"cost": costs, "gap": costs - paid, **scaled})
        away = self.distances(rows) * sqrt(weights)
        sums = {"gap": abs(paid), "squares": excess * excess, "rows": (away > 0).astype(rows.dtype)}
        sums |= {"away": away, "margin": paid, "weight": abs(u), **scaled}
        return self.added_up(sums, violation=excess, distance=excess * sqrt(weights))

    def added_up(self, sums: dict[str, Array], **peaks: Array) -> Account:
        """The account whose parts are the sums and the maxima of these arrays."""
        found = self.reduced([*sums.values()], [*peaks.values()])
        return Account.of(found[0].dtype, **dict(zip([*sums, *peaks], found, strict=True)))

    def pressure(self, u: Array) -> Array:
        """The force on x whose rounding error reaches ψ; rows that are advanced have none."""
        return 0

    def blur(self, x: Array, penalty: Any, u: Array) -> Array:
        """How much its force changes, for each share by which x is rounded."""
        return 0

    # Around a solution, for its derivatives. These run only inside a program.

    def is_free(self, u: Array) -> Array:
        """Whether each multiplier is strictly inside its interval."""
        return (self.lower < u) & (u < self.upper)

    def aligned(self, x: Array, u: Array, rho: Array) -> tuple[Array, Array]:
        """x and u, moved so that u is exactly a multiplier at x."""
        return x, u

    def active(self, rows: Array, u: Array, rho: Array, barrier: Array) -> Array:
        """Which rows stay at their zero when the parameters change."""
        return self.is_free(u)

    def pressed(self, rows: Array, y: Array, rho: Array, active: Array) -> Array:
        """u as a function of the rows and y, with the active rows held fixed."""
        moved = jnp.where(active, rows - jax.lax.stop_gradient(rows), 0)
        held = 0 if self.hard else jnp.where(rows > 0, self.upper, self.lower)
        return jnp.where(active, y + rho * moved, held)

    def held_stiffness(self, x: Array, y: Array, rho: Array, active: Array) -> Any:
        """The stiffness of `pressed`."""
        return jnp.where(active, rho, 0)

    def worth(self, rows: Array, y: Array, rho: Array, active: Array) -> Array:
        """The summands of its part of the Lagrangian."""
        idle = 0 if self.hard else self.upper * jnp.abs(self.excess(rows))
        return jnp.where(active, y * jnp.where(active, rows, 0), idle)
