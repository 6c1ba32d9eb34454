"""What the next turn begins with: a Newton step, an excursion, or interior steps."""

import numpy as np

from . import constants, interior, leaps, newton
from .arrays import Array, minimum, where
from .certificates import Measurement
from .curvature import with_secant
from .excursions import Excursion
from .flow import choose, when
from .jacobians import Jacobian, forces_of
from .lagrangian import Lagrangian
from .merit import Merit
from .phases import is_in, is_running
from .state import Curvature, Groups, Move, Proposal, Settings, State
from .working_set import WorkingSet, corner_distances, has_room


def with_proposal(
    lagrangian: Lagrangian,
    state: State,
    jacobians: list[Jacobian],
    found: Measurement,
    updated: Array,
    settings: Settings,
    live: Array,
) -> State:
    """The state with a proposal, if that is the next move. `updated` says whether ψ is new."""
    if not settings.polish:
        return state
    wanted = live & is_running(state.course.phase) & is_in(state.course.move, Move.NEWTON)
    wanted &= state.proposal.failures == 0
    state, updated = leaps.before_a_step(state, wanted, updated)
    proposer = _Proposer(lagrangian, state, jacobians, found, updated, settings)
    kept = state.proposal, state.curvature

    leaping = wanted & leaps.is_due(lagrangian, state)
    if lagrangian.starts_inside:
        kept = when(leaping, proposer.from_inside, kept[0]), state.curvature
    elif lagrangian.capacities:
        # A sample of the stiff rows says enough of their Hessian only if there are few variables.
        leaping = leaping if lagrangian.dense else leaping & proposer.has_room()
        kept = when(leaping, lambda: proposer.excursion(leaping), kept)
    stepping = wanted & ~leaping
    proposal, curvature = when(stepping, lambda: proposer.newton_step(stepping), kept)
    return state._replace(proposal=proposal, curvature=curvature)


class _Proposer:
    """In a batch, the members that have not `wanted` a proposal must not prolong its loops."""

    def __init__(
        self,
        lagrangian: Lagrangian,
        state: State,
        jacobians: list[Jacobian],
        found: Measurement,
        updated: Array,
        settings: Settings,
    ) -> None:
        self._lagrangian, self._state, self._jacobians = lagrangian, state, jacobians
        self._found, self._updated, self._settings = found, updated, settings

    def _merit(self) -> Merit:
        state = self._state
        return Merit(self._lagrangian, state.subproblem, state.scales, state.course)

    def _forces(self, merit: Merit) -> tuple[Groups, Array]:
        """u, and the gradient of ψ."""

        def anew() -> tuple[Groups, Array]:
            point = self._state.point
            u = merit.multipliers(point.rows)
            return u, sum(forces_of(self._jacobians, u), merit.cost_weight * point.cost_gradient)

        return when(self._updated, anew, (self._found.multipliers, self._found.gradient))

    def newton_step(self, wanted: Array) -> tuple[Proposal, Curvature]:
        state, merit, last = self._state, self._merit(), self._state.proposal
        u, gradient = self._forces(merit)
        gradient = where(wanted, gradient, 0)
        usable = (state.inner.steps > 0) & (state.inner.null_steps == 0)
        if last.leap is not None:
            usable &= ~last.leap.made
            last = last._replace(leap=last.leap._replace(made=np.False_, cold=np.False_))
        curvature = with_secant(state.curvature, last, gradient, usable)
        # Without a matrix the model itself follows the active rows, and needs no guesses.
        memory = last.guesses if self._lagrangian.direct else u, state.inner.damping, curvature
        budget = self._settings.max_epochs - state.epochs
        return newton.proposed(merit, state.point, self._jacobians, gradient, *memory, budget, last)

    def has_room(self) -> Array:
        return has_room(self._lagrangian, corner_distances(self._merit(), self._state.point.rows))

    def excursion(self, wanted: Array) -> tuple[Proposal, Curvature]:
        lagrangian, state, merit = self._lagrangian, self._state, self._merit()
        (u, gradient), leap = self._forces(merit), state.proposal.leap
        assert leap is not None
        distances = corner_distances(merit, state.point.rows)
        own = WorkingSet(merit, distances, leap.cold, state.work.polish_epochs)
        given = self._jacobians, (u, gradient), self._found, self._settings
        last = Excursion(own, state, *given).last_leg(wanted)

        # Short of its solution, the working set's ρ may be far too stiff for the other records.
        arrived, updated, reached = last.gain < np.inf, last.infeasibility < np.inf, last.subproblem
        y = choose(arrived & updated, lambda: reached.multipliers, last.multipliers)
        milder = minimum(reached.rho, constants.MOST_RHO_LEAP * merit.rho)
        leap = leap._replace(
            steps=last.steps if lagrangian.dense else last.legs - 1,
            gain=last.gain,
            rho=where(updated, where(arrived, reached.rho, milder), 0),
            milder=milder,
            hessian=last.bending.matrix,
        )
        visits = last.legs if lagrangian.dense else last.legs + last.steps
        way = self._jacobians, gradient, last.point.x
        proposal = leaps.proposal_of(lagrangian, state, *way, leap)._replace(
            guesses=own.put_back(u, y),
            damped=last.walk.damped,
            passes=(visits.astype(lagrangian.dtype) * own.share).astype(np.int32) + 1,
            blocked=last.blocked,
        )
        return proposal, state.curvature._replace(diagonal=last.bending.diagonal)

    def from_inside(self) -> Proposal:
        """If the steps fail, it proposes to stay. Either way a Newton step must follow."""
        lagrangian, state, jacobians = self._lagrangian, self._state, self._jacobians
        assert state.proposal.leap is not None
        given = state.point, jacobians, state.curvature, self._settings.tol
        x, y, found, steps = interior.solved(self._merit(), *given)
        x, y = choose(found, lambda: (x, y), (state.point.x, state.proposal.guesses))
        rho = where(found, lagrangian.precision.firm * state.scales.rho, 0)
        leap = state.proposal.leap._replace(steps=steps, gain=rho + np.inf, rho=rho, milder=rho)
        proposal = leaps.proposal_of(lagrangian, state, jacobians, self._found.gradient, x, leap)
        return proposal._replace(guesses=y, passes=steps, solvable=np.False_)
