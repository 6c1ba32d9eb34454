"""The group of a term other than a `Cost`."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.passes import Passes
from .._problem.rows import Block
from . import constants, derivatives
from .arrays import Array, clip, is_known, minimum, sqrt, where
from .groups import Account, Group
from .jacobians import Jacobian, PassJacobian
from .penalties import IntervalPenalty
from .state import Sizes

if TYPE_CHECKING:
    from .lagrangian import Lagrangian
    from .merit import Merit

# Gathering this share of the records is quicker than a product with all, once they outgrow a cache.
_FEW_PULL, _LEAST_GATHERED_FROM = 0.35, 2**16


class TermGroup(Group):
    """Its shape is (records, rows of each)."""

    def __init__(
        self, term: Passes, lagrangian: "Lagrangian", owner: "TermGroup | None" = None
    ) -> None:
        rows = term.rows
        self.term, self._idle = term, lagrangian.precision.idle
        self.name, self.owner = term.name, term
        self.shape = rows.records.size, rows.width
        self.affine, self.hard, self.one_sided = rows.affine, rows.is_constraint, rows.one_sided
        self.sharded = term.sharded
        self._sampled = not rows.shared and (owner or self).term in lagrangian.capacities
        self.explicit = lagrangian.dense and not term.sharded and not self._sampled
        self.explicit = self.explicit and _is_small(term, lagrangian.n)
        weight = rows.records.weight
        if lagrangian.on_host and weight is not None:
            weight = np.asarray(weight)[()]
        self.lower, self.upper = rows.interval(Block(None, weight))

    def keep_rows(self, weights: Array) -> None:
        """Stand for some rows of an affine term without data, which are then only ever advanced."""
        self.shape = weights.shape
        self.lower, self.upper = self.lower * weights, self.upper * weights

    def rows(self, x: Array) -> Array:
        _, rows = self.term.map(lambda block: (None, block.masked(self.term.rows(x, block))))
        return jnp.maximum(rows, self._idle) if self.one_sided else rows

    def force(self, x: Array, u: Array) -> Array:
        return self.term.map(lambda block: (self._pulled(x, block), None), u)[0]

    def _pulled(self, x: Array, block: Block) -> Array:
        return self.term.rows.pullback(x, block, lambda _: block.extra)

    def matrix(self, x: Array) -> tuple[Array, Array | None]:
        slopes = derivatives.jacobian(self.term, x)
        finite = jnp.isfinite(slopes)
        broken = ~finite.all(axis=-1) if self.term.rows.singular else None
        return jnp.where(finite, slopes, 0).reshape(-1, len(x)), broken

    def jacobian(self, lagrangian: "Lagrangian", x: Array) -> Jacobian:
        exact = derivatives.has_cheap_jacobian(self.term.rows, lagrangian.n)
        call = functools.partial(lagrangian.on_group, self)
        return PassJacobian(call, x, exact, self._is_worth_gathering)

    def _is_worth_gathering(self, u: Array) -> bool:
        """Few rows of a constraint have a multiplier. Of a `Hinge`'s, only the host can tell."""
        if self.term.rows.sparse:
            return False
        if self.hard:
            return self._sampled or not self.affine
        large = self._sampled and self.term.count >= _LEAST_GATHERED_FROM
        return bool(large and is_known(u) and np.count_nonzero(u != 0) < _FEW_PULL * u.size)

    def penalty(self, merit: "Merit", y: Array, weights: Array) -> IntervalPenalty:
        shift, rho = where(merit.optimising, y, 0), minimum(merit.rho * weights, self._idle**2)
        if self.hard:
            rho = where(merit.in_user_units, merit.rho_in_user_units(), rho)
            if not self.one_sided or (is_known(merit.margin) and merit.margin == 0):
                return IntervalPenalty(shift, rho, self.lower, self.upper, rho.dtype.type(0))
            lift = rho * clip(merit.margin / sqrt(weights) - merit.spare, 0, np.inf)
            return IntervalPenalty(shift + lift, rho, self.lower, self.upper, lift)
        share = merit.cost_weight
        return IntervalPenalty(shift, rho, share * self.lower, share * self.upper)

    def without_padding(self, array: Array) -> Array:
        return self.term.without_padding(array)

    def with_padding(self, array: Array) -> Array:
        return self.term.with_padding(array)

    # The passes behind a `PassJacobian`.

    def slopes(self, x: Array, direction: Array) -> Array:
        return self.term.slopes(x, direction)

    def sparing_force(self, x: Array, u: Array) -> Array:
        """From only the records that have a multiplier."""
        rows = self.term.rows
        size = derivatives.gathered_records(rows)
        pulled, zero = functools.partial(self._pulled, x), jnp.zeros_like(x)
        return self.term.sum_selected(pulled, zero, (u != 0).any(axis=1), u, size)

    def gram(self, x: Array, stiffness: Array) -> Array:
        return derivatives.gram(self.term, x, stiffness)

    def gram_diagonal(self, x: Array, stiffness: Array) -> Array:
        return derivatives.gram_diagonal(self.term, x, stiffness)

    def balanced(self, x: Array, units: Array, floor: Array) -> tuple[Array, Array]:
        return derivatives.balanced(self.term, x, units, floor)

    def squared_rows(self, x: Array, units: Array) -> Array:
        return derivatives.squared_rows(self.term, x, units)


class LeafGroup(TermGroup):
    """Leaves of a term with kinks. They have no penalty of their own; u is the force on them."""

    def __init__(self, front: Passes, owner: TermGroup, lagrangian: "Lagrangian") -> None:
        super().__init__(front, lagrangian, owner)
        self.hard, self.owner = owner.hard, None if front.rows.shared else owner.owner

    def rows(self, x: Array) -> Array:
        _, rows = self.term.map(lambda block: (None, self.term.rows(x, block)))
        # An infinite limit is idle, but a function that overflows is not.
        infinite = jnp.isinf(rows) if self.affine else rows == -jnp.inf
        return jnp.where(infinite, -self._idle * jnp.sign(jax.lax.stop_gradient(rows)), rows)

    def sizes(self, rows: Array, weights: Array) -> Sizes:
        return Sizes(*[rows.dtype.type(0)] * len(Sizes._fields))

    def account(self, rows: Array, u: Array, penalty: Any, weights: Array) -> Account:
        return self.added_up({"load": u * u / weights})


def _is_small(term: Passes, n: int) -> bool:
    rows = term.rows
    entries = term.count * max(rows.width * n, rows.record_entries if rows.sparse else 0)
    if rows.affine and not rows.sparse:
        return entries <= constants.LARGEST_FIXED_JACOBIAN
    # It is evaluated at every step, so it must not take many more passes than its products do.
    passes = min(rows.width, n)
    cheap = rows.affine or rows.shared or passes <= constants.MOST_JACOBIAN_PASSES
    cheap = cheap or term.count * rows.footprint * passes <= constants.LARGEST_JACOBIAN
    return cheap and entries <= constants.LARGEST_JACOBIAN
