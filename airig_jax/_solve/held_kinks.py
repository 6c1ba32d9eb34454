"""A term with kinks around a solution, for its derivatives. It runs only inside a program.

A kink that holds z at its corner goes on holding it when the parameters change, as an active row
stays at 0. Its unknown is the change η in the force on z. Other kinks are differentiated plainly.
"""

import functools

import jax
import jax.numpy as jnp

from . import constants
from .arrays import Array
from .corners import Operands, change_in
from .kinked_term import KinkedTerm, Model, Smoothing
from .state import Groups


def _either(held: Array, a: Array, b: Array) -> Array:
    return jnp.where(held[..., None] if a.ndim > held.ndim else held, a, b)


class HeldKinks:
    """`smoothing` is frozen at the solution's multipliers.

    Attributes:
        weights: the scales of the term's holders, which multiply ρ.
        model: for the Newton system.
    """

    def __init__(
        self, term: KinkedTerm, leaves: Groups, smoothing: Smoothing, rho: Array, natural: Array
    ) -> None:
        calibration = smoothing.calibration
        _, adjoints, _, model = term.adjoints(leaves, smoothing, None)
        kinks, weights, self._held = [], [], []
        parts = term.kinks, model.kinks, term.arguments(model), adjoints, calibration.steepness
        for holder, local, z, adjoint, steepness in zip(*parts, strict=True):
            # Where ψ is flat in k, as in a Huber loss, a free multiplier holds nothing.
            corner = holder.corner
            slack = natural * corner.distance(z) / steepness
            firm = adjoint * steepness > constants.FIRMLY_HELD * slack
            held = corner.is_inside(local.u) & firm
            holding = corner.held(local.u, rho / steepness**2 / jnp.where(held, adjoint, 1))
            sharp = term.sharpest(smoothing) / steepness
            v = local.u + sharp[..., None] * corner.centred(z)
            side = corner.project(v)
            plain = side, corner.stiffness(v, side, side, sharp)
            either = functools.partial(_either, held)
            u, stiffness = jax.tree.map(either, (local.u, holding), plain)
            kinks.append(local._replace(u=u, stiffness=stiffness))
            self._held.append(held)
            weights.append(steepness[..., None] ** -2)
        self._rho, self._active = rho, term.output.is_free(model.force)
        self.weights = term.by_holder(weights, calibration.rows)
        stiffness = jnp.where(self._active, rho * calibration.rows, 0)
        self.model = Model(leaves, kinks, model.force, stiffness)

    def conditions(self, term: KinkedTerm, leaves: Groups, y: Groups) -> tuple[Groups, Groups]:
        """The forces on the leaves, and what each holder adds to the optimality conditions."""

        def rows_of(leaves: Groups, etas: Groups) -> Array:
            def pushed(index: int, given: Operands) -> Array:
                stiffen, local = term.kinks[index].corner.stiffen, self.model.kinks[index]
                moved = stiffen(local.stiffness, change_in(given.z))
                work = (etas[index] * moved / (self._rho * self.weights[index])).sum(axis=-1)
                return jnp.where(self._held[index], work, 0)

            return term.modelled(leaves, self.model.kinks, seen=pushed)

        rows, pull = jax.vjp(rows_of, leaves, y[: len(term.kinks)])
        if term.is_cost:
            return pull(jnp.ones_like(rows))
        rho = self._rho * self.weights[-1]
        u = term.output.pressed(rows, y[-1], rho, self._active)
        forces, gaps = pull(u)
        return forces, [*gaps, (u - y[-1]) / rho]

    def worth(self, term: KinkedTerm, leaves: Groups, y: Groups) -> Array:
        """Its part of the Lagrangian."""
        rows = term.modelled(leaves, self.model.kinks)
        if term.is_cost:
            return rows.sum()
        return term.output.worth(rows, y[-1], self._rho, self._active).sum()
