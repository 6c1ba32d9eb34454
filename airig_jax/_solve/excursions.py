"""An *excursion*: the method of multipliers on a working set. Each *leg* evaluates that once.

The records that are left out count through one linear term, the *tilt*, which makes the gradient
exact at the start. It ends when the gradient is lost in the error that sampling brings.
"""

import math
from typing import NamedTuple

import numpy as np

from . import constants, following, multipliers
from .arrays import (
    Array,
    diagonal,
    finite_part,
    largest,
    maximum,
    minimum,
    norm,
    reduced,
    sqrt,
    where,
)
from .certificates import Measurement
from .curvature import cost_matrix, mended, row_curvature
from .flow import choose, when, while_loop
from .following import LinearModel, Walk
from .groups import Account
from .jacobians import Jacobian, forces_of
from .line import attempted, shortened
from .merit import Merit
from .phases import code
from .sampling import thinned
from .state import Groups, Move, Point, Settings, State, Step, Subproblem
from .working_set import WorkingSet


class _Bending(NamedTuple):
    matrix: Array | None  # the Lagrangian's Hessian, if it is curved and dense
    diagonal: Array
    gradient: Array  # before the walk, with the multipliers that it aimed at


class Leg(NamedTuple):
    point: Point
    walk: Walk  # from there
    length: Array  # of the walk, to be tried next
    multipliers: Groups  # u
    tilt: Array
    subproblem: Subproblem
    bending: _Bending
    infeasibility: Array  # at the last update; infinite if there is none that could be kept
    gain: Array  # of the last leg, if it has led to the working set's solution; else infinite
    blocked: Array  # by values that are not finite
    going: Array
    legs: Array
    steps: Array


class _Decision(NamedTuple):
    update: Array
    end: Array
    arrived: Array
    infeasibility: Array


class Excursion:
    """From the state's point, where the whole problem has these `forces`: u and ψ's gradient."""

    def __init__(
        self,
        own: WorkingSet,
        state: State,
        jacobians: list[Jacobian],
        forces: tuple[Groups, Array],
        found: Measurement,
        settings: Settings,
    ) -> None:
        assert state.proposal.leap is not None
        tol, budget = settings.tol, settings.max_epochs - state.epochs
        self._most_passes = minimum(budget, constants.MOST_MODEL_PASSES) * round(1 / own.share)
        self._own, self._lagrangian, self._units = own, own.lagrangian, state.scales.variables
        self._state, self._leap, self._found, self._tol = state, state.proposal.leap, found, tol
        self._fixed = own.fixed_jacobians(state.point.x, jacobians)
        self._first_u, self._first_gradient = own.multipliers(forces[0]), forces[1]
        self._first_rows = own.rows(state.point.rows)
        self._size = state.scales.distance + found.norm
        # Far from the solution a tilt would add more error than it removes.
        self._cold = self._leap.cold
        self._may_update = own.holds_stiff & ~self._cold & (state.subproblem.barrier == 0)
        self._may_update &= state.outer.stagnant == 0
        share = where(self._cold | own.samples_curvature, constants.SAMPLED_ACCURACY, 0 * tol)
        self._vague = share * norm(self._units * forces[1])
        # At this gradient the stationarity residual would be well within the tolerance.
        share = constants.EXCURSION_ACCURACY * tol / maximum(found.stationarity, tol)
        self._flat = share * found.gradient_norm

    def _merit(self, subproblem: Subproblem) -> Merit:
        return Merit(self._lagrangian, subproblem, self._own.scales, self._state.course)

    def last_leg(self, wanted: Array) -> Leg:
        own, state, number = self._own, self._state, self._lagrangian.number
        x, zero, infinity, none = state.point.x, number(0), number(np.inf), np.int32(0)
        still, y = self._lagrangian.full(x.shape, 0), own.multipliers(state.subproblem.multipliers)
        point = Point(x, zero, still, self._first_rows)
        first = Leg(
            point=point,
            walk=following.standing(
                point, own.multipliers(state.proposal.guesses), state.inner.damping
            ),
            length=zero,
            multipliers=y,
            tilt=still,
            subproblem=state.subproblem._replace(multipliers=y),
            bending=_Bending(self._leap.hessian, state.curvature.diagonal, still),
            infeasibility=infinity,
            gain=infinity,
            blocked=np.False_,
            going=wanted,
            legs=none,
            steps=none,
        )
        return while_loop(lambda now: now.going, self._leg, first)

    def _leg(self, now: Leg) -> Leg:
        lagrangian, merit, first = self._lagrangian, self._merit(now.subproblem), now.legs == 0

        # Evaluate where the last walk has led.
        walk, length, pull = now.walk, now.length, now.point.cost_gradient + now.tilt
        tilted, spread = reduced([length * now.tilt * walk.step, abs(pull * now.point.x)])
        rounding, blur = (lagrangian.precision.short_sum * each for each in (spread, self._size))
        allowance = where(first, np.inf, rounding - tilted)
        step = Step(walk.step, length, allowance, walk.moves, walk.descent, blur)
        trial = attempted(merit, now.point, step, code(Move.NEWTON))
        point, gain = trial.point, trial.gain - tilted

        # Differentiate there.
        jacobians = lagrangian.jacobians(point.x, self._fixed)
        u, accounts, _ = merit.assess(point.rows)
        gradient = sum(forces_of(jacobians, u), point.cost_gradient)
        tilt = where(first & ~self._cold, self._first_gradient - gradient, now.tilt)
        scaled = self._units * (gradient + tilt), (point.x - self._state.point.x) / self._units
        steepness, gone = map(sqrt, reduced([each**2 for each in scaled]))

        # End, or update the multipliers, or go on with this subproblem.
        moved, radius = ~first & trial.accepted, constants.LONGEST_STEP * self._size - gone
        idle = gain <= maximum(rounding, trial.noise)
        account = Account.joined(accounts, lagrangian.dtype)
        safe = self._own.endangered(self._first_rows, point.rows) <= constants.MOST_ENDANGERED
        decision = self._decided(now, account, steepness, self._noise(u), gone, gain, idle, safe)
        update, arrived = moved & decision.update, moved & decision.arrived
        end = (moved & decision.end) | (now.legs >= constants.MOST_LEGS) | (gone > radius)
        end |= ~first & ~(walk.descent < 0)
        stiffer = now.subproblem.rho < merit.scales.rho * lagrangian.precision.stiffest
        if not lagrangian.dense:
            stiffer &= multipliers.is_slow(decision.infeasibility, now.infeasibility)
            end |= now.steps >= self._most_passes
        rho = now.subproblem.rho * where(stiffer, lagrangian.number(constants.RHO_GROWTH), 1)
        updated = now.subproblem._replace(multipliers=u, rho=rho)
        after = now._replace(
            point=point,
            length=shortened(step, gain).length,
            multipliers=u,
            tilt=tilt,
            subproblem=choose(update, lambda: updated, now.subproblem),
            infeasibility=where(moved, decision.infeasibility, now.infeasibility),
            gain=where(arrived, abs(gain), np.inf),
            blocked=now.blocked | ~trial.finite,
            going=~end,
            legs=now.legs + 1,
        )
        given = after, jacobians, length * walk.step, radius
        return when(~end & trial.accepted, lambda: self._walked(*given), after)

    def _noise(self, u: Groups) -> Array:
        return where(self._cold, 0, constants.TRUSTED_NOISE * self._own.noise(self._first_u, u))

    def _decided(
        self,
        now: Leg,
        account: Account,
        steepness: Array,
        noise: Array,
        gone: Array,
        gain: Array,
        idle: Array,
        safe: Array,
    ) -> _Decision:
        """After a leg that has moved x, `gone` so far in all."""
        found, tol, rho, scales = self._found, self._tol, now.subproblem.rho, self._own.scales
        room = found.norm + gone + self._lagrangian.precision.half_digits * scales.distance
        errors = [account.violation, account.distance / room, account.gap / found.fine_size]
        short, flat = largest(errors) > constants.EXCURSION_ACCURACY * tol, steepness <= self._flat
        change, floor = sqrt(account.change), maximum(noise, self._vague)
        accuracy = multipliers.inner_accuracy(scales.rho, rho) * change
        over, infeasibility = flat | (steepness <= accuracy), change / rho
        due = over & short & self._may_update & safe & (noise <= accuracy) & (change > floor)
        # Only the whole problem can tell whether it is infeasible.
        stagnant = due & (infeasibility > constants.STAGNATION * now.infeasibility)
        update = due & ~stagnant
        arrived = flat & ~short & (abs(gain) <= tol * found.fine_size)
        end = arrived | (~update & ((over & short) | (idle & ~flat) | (steepness <= floor) & ~flat))
        kept = where(update, infeasibility, where(stagnant, np.inf, now.infeasibility))
        return _Decision(update, end, arrived, kept)

    def _walked(self, now: Leg, jacobians: list[Jacobian], taken: Array, radius: Array) -> Leg:
        """With a walk to the minimum of the model at its point, which the step `taken` led to."""
        lagrangian, merit, bending = self._lagrangian, self._merit(now.subproblem), now.bending
        point = now.point._replace(cost_gradient=now.point.cost_gradient + now.tilt)
        model = LinearModel(point, jacobians, self._size, radius)

        def floor(u: Groups) -> Array:
            return maximum(maximum(self._flat, self._vague) / 2, self._noise(u))

        def pulled(guesses: Groups) -> Array:
            return sum(forces_of(jacobians, guesses), point.cost_gradient)

        if not lagrangian.dense:
            walk, known = following.by_conjugate_gradients(
                merit, model, self._state.curvature, now.walk
            )
            bending = bending._replace(diagonal=known)
        elif bending.matrix is None:
            flat = lagrangian.full((lagrangian.n,) * 2, 0)
            walk = following.by_newton_steps(merit, model, flat, now.walk, floor)
        else:
            change = pulled(now.walk.guesses) - bending.gradient
            matrix, missed = mended(lagrangian, bending.matrix, taken, change)
            outdated = where(now.legs > 1, missed, ~self._leap.made)
            matrix = when(outdated, lambda: self._hessian(point.x, now.multipliers), matrix)
            walk = following.by_newton_steps(merit, model, matrix, now.walk, floor)
            bending = _Bending(matrix, diagonal(matrix), pulled(walk.guesses))
        return now._replace(
            walk=walk, length=lagrangian.number(1), bending=bending, steps=now.steps + walk.steps
        )

    def _hessian(self, x: Array, u: Groups) -> Array:
        lagrangian = self._lagrangian
        matrix = cost_matrix(lagrangian, x, np.int32(0))
        bent = [
            None if g.affine else self._thinned(i, u[i]) for i, g in enumerate(lagrangian.terms)
        ]
        if any(each is not None for each in bent):
            matrix = matrix + row_curvature(lagrangian, x, bent)
        return finite_part(matrix)

    def _thinned(self, place: int, u: Array) -> Array:
        """About n constraints bind at a solution, and so many tell the curvature on the way."""
        group, n = self._lagrangian.terms[place], self._lagrangian.n
        most = min(constants.SAMPLE_ENTRIES * n**2 / max(group.term.rows.record_entries, 1), n)
        most = max(math.ceil(most), constants.LEAST_SAMPLE)
        if not group.hard or group.shape[0] <= most:
            return u
        strengths = (abs(u) / sqrt(self._own.scales.rows[place])).sum(axis=1)
        return thinned(u, strengths, most, self._state.work.polish_epochs)
