"""The groups of the domain: its bounds, its planes, and what only a projection describes."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import derivatives
from .arrays import Array, diagonal_matrix, is_known, reduced, sqrt, stack, where, zeros_like
from .groups import Account, Group
from .jacobians import Jacobian
from .penalties import BarrierPenalty, DistancePenalty, IntervalPenalty, Penalty, normal

if TYPE_CHECKING:
    from .lagrangian import Lagrangian
    from .merit import Merit


class BoundsGroup(Group):
    """lower − x and x − upper, of shape (2, n)."""

    name = "bounds"

    def __init__(self, lagrangian: "Lagrangian") -> None:
        self.shape = 2, lagrangian.n
        self._domain, self._idle = lagrangian.domain, lagrangian.precision.idle
        self._guarded = lagrangian.guarded

    def rows(self, x: Array) -> Array:
        lower, upper = self._domain.limits(x)
        return jnp.maximum(jnp.stack([lower - x, x - upper]), self._idle)

    def force(self, x: Array, u: Array) -> Array:
        return BoundsJacobian(self.shape[1]).force(u)

    def jacobian(self, lagrangian: "Lagrangian", x: Array) -> Jacobian:
        return BoundsJacobian(self.shape[1])

    def penalty(self, merit: "Merit", y: Array, weights: Array) -> Penalty:
        plain = super().penalty(merit, y, weights)
        assert isinstance(plain, IntervalPenalty)
        if not self._guarded or (is_known(merit.barrier) and merit.barrier == 0):
            return plain
        return BarrierPenalty(plain, merit.barrier, merit.barrier_reach()[None])

    def active(self, rows: Array, u: Array, rho: Array, barrier: Array) -> Array:
        # A barrier gives every bound a multiplier; active ones outweigh their slack.
        return u > jnp.where(barrier > 0, jnp.maximum(-rho * rows, 0), 0)


class BoundsJacobian(NamedTuple):
    n: int

    def slopes(self, direction: Array) -> Array:
        return stack([-direction, direction])

    def force(self, u: Array) -> Array:
        return u[1] - u[0]

    def gram(self, stiffness: Array) -> Array:
        return diagonal_matrix(self.gram_diagonal(stiffness))

    def gram_diagonal(self, stiffness: Array) -> Array:
        return stiffness[0] + stiffness[1]

    def squared_rows(self, units: Array) -> Array:
        return stack([units**2] * 2)


class PlanesGroup(Group):
    """Σ x − total of each simplex."""

    name = "planes"
    lower, one_sided, explicit, projected = -np.inf, False, True, True

    def __init__(self, lagrangian: "Lagrangian") -> None:
        self.shape, self._domain = (lagrangian.domain.planes,), lagrangian.domain

    def rows(self, x: Array) -> Array:
        return self._domain.plane_rows(x)

    def distances(self, rows: Array) -> Array:
        return zeros_like(rows)  # x starts on them


class CouplingGroup(Group):
    """x itself, which must lie in the coupling set. The multiplier is normal to that set."""

    name = "coupling"
    lower, projected = -np.inf, True

    def __init__(self, lagrangian: "Lagrangian") -> None:
        self.shape = (lagrangian.n,)
        self._domain, self._couple = lagrangian.domain, lagrangian.couple

    def rows(self, x: Array) -> Array:
        return x

    def gram(self, stiffness: Any) -> Array:
        basis = jnp.eye(self.shape[0], dtype=stiffness[0].dtype)
        return jax.vmap(lambda e: self.stiffen(stiffness, e))(basis)

    def gram_diagonal(self, stiffness: Any) -> Array:
        dtype = stiffness[0].dtype
        response = self.stiffen(stiffness, derivatives.signs(self.shape, dtype))
        return self._domain.evened(jnp.abs(response) + np.finfo(dtype).tiny)

    def jacobian(self, lagrangian: "Lagrangian", x: Array) -> Jacobian:
        return _IdentityJacobian(lagrangian, self)

    def penalty(self, merit: "Merit", y: Array, weights: Array) -> Penalty:
        shift = where(merit.holds_domain, y, 0)
        return DistancePenalty(shift, merit.rho * weights, self._couple)

    def stiffen(self, stiffness: Any, slopes: Array) -> Array:
        return normal(self._couple, stiffness[0], stiffness[1], slopes)[1]

    def excess(self, rows: Array) -> Array:
        return rows - self._couple(rows, rows)[0]

    def distances(self, rows: Array) -> Array:
        return zeros_like(rows)

    def account(self, rows: Array, u: Array, penalty: Any, weights: Array) -> Account:
        excess, moved = abs(self.excess(rows)), u - penalty.y
        # u is normal to the set at x − (u − y)/ρ.
        sums = {"squares": excess * excess, "margin": u * moved / penalty.rho, "weight": abs(u)}
        sums |= {"load": u * u / weights, "change": moved * moved / weights}
        return self.added_up(sums, violation=excess, distance=excess * sqrt(weights))

    def pressure(self, u: Array) -> Array:
        return u

    def blur(self, x: Array, penalty: Any, u: Array) -> Array:
        return where(u != 0, penalty.rho * abs(x), 0)

    def balance(self, rows: Array, rest: Array, rate: Array) -> tuple[Array, Array]:
        """The normal vector that best answers the `rest` of the gradient, and its part of the gap.

        It comes from a projection at the moderate distance rest / rate, free of ρ's rounding error.
        """
        pushed = rows - rest / rate
        nearest = self._couple(pushed, rows)[0]
        answer = rate * (pushed - nearest)
        return answer, abs(reduced([answer * (nearest - rows)])[0])

    def aligned(self, x: Array, u: Array, rho: Array) -> tuple[Array, Array]:
        shifted = x + u / rho
        nearest = self._couple(shifted, x)[0]
        return nearest, rho * (shifted - nearest)

    def pressed(self, rows: Array, y: Array, rho: Array, active: Array) -> Array:
        return DistancePenalty(y, rho, self._couple).force(rows)

    def held_stiffness(self, x: Array, y: Array, rho: Array, active: Array) -> Any:
        return x + y / rho, rho

    def worth(self, rows: Array, y: Array, rho: Array, active: Array) -> Array:
        return self.pressed(rows, y, rho, active) ** 2 / (2 * rho)


class _IdentityJacobian:
    def __init__(self, lagrangian: "Lagrangian", group: CouplingGroup) -> None:
        self._lagrangian, self._group = lagrangian, group

    def slopes(self, direction: Array) -> Array:
        return direction

    def force(self, u: Array) -> Array:
        return u

    def gram(self, stiffness: Any) -> Array:
        return self._lagrangian.on_group(self._group, "gram", stiffness)

    def gram_diagonal(self, stiffness: Any) -> Array:
        return self._lagrangian.on_group(self._group, "gram_diagonal", stiffness)

    def squared_rows(self, units: Array) -> Array:
        return units**2
