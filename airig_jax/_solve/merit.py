"""The augmented Lagrangian ψ that a subproblem and a phase define: the cost plus the penalties."""

import functools
from typing import Any

import numpy as np

from .arrays import Array, clip, finite_part, isfinite, largest, norm, reduced, where
from .flow import choose
from .groups import Account
from .kinked_term import KinkedTerm, Response, Smoothing
from .lagrangian import Lagrangian
from .penalties import IntervalPenalty
from .phases import WITHOUT_OBJECTIVE, Phase, is_in
from .state import Calibration, Course, Groups, Point, Scales, Subproblem
from .stiffness import Stiffness
from .term_group import LeafGroup


class Merit:
    """ψ as a function of the rows, which reads no data.

    Attributes:
        optimising: the objective and the rows' multipliers count. The feasibility phases drop them.
        in_user_units: all constraint rows have the same ρ, whatever their scales.
        holds_domain: the domain's multipliers count, so that x ends inside it.
        penalties: of each group but the leaves, by its place.
        smoothings: of each term with kinks.
    """

    def __init__(
        self, lagrangian: Lagrangian, subproblem: Subproblem, scales: Scales, course: Course
    ) -> None:
        self.lagrangian, self.scales, self._start = lagrangian, scales, course.start
        self.parts = subproblem, scales, course  # to build it again inside a pass
        multipliers, self.rho, self.barrier, self.margin, self.spare = subproblem
        self.optimising = ~is_in(course.phase, *WITHOUT_OBJECTIVE)
        self.in_user_units = is_in(course.phase, Phase.LEAST_VIOLATION)
        self.holds_domain = self.optimising | self.in_user_units
        self.cost_weight = self.optimising.astype(lagrangian.dtype)
        self.checking, self._multipliers = is_in(course.phase, Phase.CHECK), multipliers
        self.penalties = {
            i: group.penalty(self, multipliers[i], scales.rows[i])
            for i, group in enumerate(lagrangian.groups)
            if not isinstance(group, LeafGroup)
        }
        pairs = zip(lagrangian.kinked, scales.kinks, strict=True)
        self.smoothings = [self._smoothing(term, calibration) for term, calibration in pairs]

    def _smoothing(self, term: KinkedTerm, calibration: Calibration) -> Smoothing:
        y = self._multipliers[term.holder_places]
        scales, number, share = self.scales, self.lagrangian.number, self.cost_weight
        if term.is_cost:
            force = share * term.output.upper
            penalty = IntervalPenalty(force, number(1), force, force)
        else:
            penalty = term.output.penalty(self, y[-1], calibration.rows)
        penalty = IntervalPenalty(
            *(number(0) + part if np.ndim(part) == 0 else part for part in penalty)
        )
        # At the natural ρ, a kink is spread over the distance from one to the next.
        width = scales.distance / term.crowding * scales.rho / self.rho
        size = self.lagrangian.precision.half_digits * scales.distance
        size += norm(scales.measured_at / scales.variables)
        nudge = self.lagrangian.precision.off_ties * size
        return Smoothing(
            y[: len(term.kinks)], 1 / width, penalty, self.checking, nudge, calibration
        )

    def row_penalties(self) -> list[Any]:
        """Those of `Lagrangian.limits`."""
        of_kinked = [smoothing.penalty for smoothing in self.smoothings]
        return [*self.lagrangian.at_limits(self.penalties, of_kinked).values()]

    def rho_in_user_units(self) -> Array:
        """The natural ρ of the steepest constraint row."""
        return choose(self.in_user_units, lambda: self.scales.rho * self._lightest, self.rho)

    @functools.cached_property
    def _lightest(self) -> Array:
        lagrangian, scales = self.lagrangian, self.scales
        weights = lagrangian.at_limits(scales.rows, [known.rows for known in scales.kinks])
        hard = ((i, group) for i, group in lagrangian.limits.items() if group.hard)
        return -largest(group.reduced(peaks=[-weights[i]])[0] for i, group in hard)

    def barrier_reach(self) -> Array:
        """Beyond this slack the barrier is flat, or it would push x away for ever."""
        return abs(self._start) + self.scales.distance * self.scales.variables

    def responses(self, rows: Groups, guesses: Groups | None = None) -> list[Response]:
        """Of the terms with kinks."""
        lagrangian, guesses = self.lagrangian, guesses or self._multipliers
        own = [guesses[term.holder_places] for term in lagrangian.kinked]
        leaves = lagrangian.leaves_of(rows)
        return lagrangian.on_kinked(KinkedTerm.respond, leaves, self.smoothings, own)

    def _joined(self, own: dict[int, Array], responses: list[Response]) -> Groups:
        """A list of multipliers, from the penalties' and those of the terms with kinks."""
        multipliers = [own.get(place) for place in range(len(self.lagrangian.holders))]
        for term, response in zip(self.lagrangian.kinked, responses, strict=True):
            multipliers[term.group_places] = response.forces
            multipliers[term.holder_places] = response.multipliers
        return multipliers

    def multipliers(self, rows: Groups) -> Groups:
        """Each holder's u."""
        own = {i: penalty.force(rows[i]) for i, penalty in self.penalties.items()}
        return self._joined(own, self.responses(rows))

    def assess(self, rows: Groups) -> tuple[Groups, list[Account], list[Groups]]:
        """The multipliers, which a check takes as they are, the accounts, and the kinks' dips.

        There is an account for each group, and then for each term with kinks.
        """
        responses, y = self.responses(rows), self._multipliers
        own = {i: where(self.checking, y[i], p.force(rows[i])) for i, p in self.penalties.items()}
        u = self._joined(own, responses)
        accounts = [
            group.account(rows[i], u[i], self.penalties.get(i), self.scales.rows[i])
            for i, group in enumerate(self.lagrangian.groups)
        ]
        dips = [[local.dip for local in response.model.kinks] for response in responses]
        return u, [*accounts, *(response.account for response in responses)], dips

    def respond(self, rows: Groups, guesses: Groups) -> tuple[Groups, Stiffness]:
        """The multipliers, and how they change with the rows."""
        pairs = {i: penalty.respond(rows[i], guesses[i]) for i, penalty in self.penalties.items()}
        responses = self.responses(rows, guesses)
        own = {i: stiffness for i, (_, stiffness) in pairs.items()}
        stiffness = Stiffness(own, [response.model for response in responses])
        return self._joined({i: u for i, (u, _) in pairs.items()}, responses), stiffness

    def aims(self, multipliers: Groups, stiffness: Stiffness, slopes: Groups) -> Groups:
        """The guesses after a Newton direction along which the rows have these slopes."""
        lagrangian, aims = self.lagrangian, list(multipliers)
        for i, penalty in self.penalties.items():
            aims[i] = penalty.aim(multipliers[i], stiffness.groups[i], slopes[i])
        found = lagrangian.on_kinked(KinkedTerm.aim, stiffness.models, lagrangian.leaves_of(slopes))
        for term, own in zip(lagrangian.kinked, found, strict=True):
            aims[term.holder_places] = own
        return aims

    def along(self, rows: Groups, slopes: Groups, length: Array) -> tuple[Array, Array]:
        """The penalties' first and second derivative, after the rows have moved `length` along."""
        sums = [
            self.lagrangian.groups[i].reduced(p.along(rows[i] + length * slopes[i], slopes[i]))
            for i, p in self.penalties.items()
        ]
        sums += self._kinked_along(rows, slopes, length)
        return self.lagrangian.total(s[0] for s in sums), self.lagrangian.total(s[1] for s in sums)

    def _kinked_along(self, rows: Groups, slopes: Groups, length: Array) -> list[Array]:
        lagrangian = self.lagrangian
        own = lagrangian.leaves_of(rows), lagrangian.leaves_of(slopes), self.smoothings
        return lagrangian.on_kinked(KinkedTerm.along, *own, common=(length,))

    def change(self, old: Point, new: Point, moves: Groups) -> tuple[Array, Array, Array]:
        """ψ(new) − ψ(old) as the rows change by `moves`, ψ's rounding, and whether it is finite."""
        lagrangian, precision = self.lagrangian, self.lagrangian.precision
        step, measured = new.x - old.x, new.cost - old.cost
        first, last = reduced([old.cost_gradient * step, new.cost_gradient * step])
        # Convexity puts the change between two slopes, which rounding disturbs far less.
        bracketed = clip(measured, first, last)
        agrees = abs(bracketed - measured) <= precision.half_digits * (1 + abs(old.cost))
        change = self.cost_weight * where(agrees, bracketed, measured)
        finite = isfinite(new.cost) & isfinite(last)
        for i, penalty in self.penalties.items():
            parts = [penalty.change(old.rows[i], moves[i])], [abs(new.rows[i])]
            part, peak = lagrangian.groups[i].reduced(*parts)
            change, finite = change + part, finite & isfinite(peak)
        noise = precision.eps * abs(self.cost_weight * old.cost)
        ends = (self._kinked_along(old.rows, moves, lagrangian.number(t)) for t in (0, 1))
        for before, after in zip(*ends, strict=True):
            # The difference of the values or, within its rounding error, the mean of the slopes.
            measured, error = after[2] - before[2], precision.short_sum * before[3]
            part = clip((before[0] + after[0]) / 2, measured - error, measured + error)
            change, noise = change + part, noise + finite_part(error)
            finite &= isfinite(part)
        return change, noise, finite
