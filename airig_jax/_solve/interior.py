"""Interior steps, by Mehrotra's predictor and corrector.

They solve the same systems as the Newton steps on ψ, with another stiffness. Their number hardly
depends on how many rows change sides, and varies little within a batch.
"""

from typing import Any, NamedTuple

import numpy as np

from . import constants
from .arrays import (
    Array,
    dot,
    isfinite,
    largest,
    masked,
    maximum,
    minimum,
    norm,
    reduced,
    sqrt,
    where,
    zeros_like,
)
from .flow import choose, while_loop
from .interior_rows import InteriorRows
from .jacobians import Jacobian, forces_of
from .lagrangian import Lagrangian, compiled_pass
from .merit import Merit
from .newton import NewtonSystem, newton_system
from .state import Curvature, Groups, Point


class _Iterate(NamedTuple):
    """Or a change in one. The last two have a first axis for the ends of u."""

    x: Array
    rows: Array
    u: Array
    room: Array  # from u to that end
    slack: Array  # how far the row is on that end's side


class _Values(NamedTuple):
    cost: Array
    gradient: Array
    curved: Groups  # the rows of the groups that are not affine, and otherwise None


class _Path(NamedTuple):
    iterate: _Iterate
    values: _Values
    error: Array
    left: Array  # the share of the first gradient that the steps have not removed
    idle: Array  # steps in a row that have not cut the error
    steps: Array


class _Direction(NamedTuple):
    change: _Iterate
    longest: Array  # that stays inside
    slopes: Groups
    decrement: Array  # Newton's, squared


class Outcome(NamedTuple):
    x: Array
    multipliers: Groups
    found: Array  # the steps have come close to a solution
    steps: Array


def solved(
    merit: Merit, point: Point, jacobians: list[Jacobian], curvature: Curvature, tol: Array
) -> Outcome:
    lagrangian, pattern = merit.lagrangian, merit.lagrangian.system.pattern
    if pattern and lagrangian.n * (pattern.band + 1 + len(pattern.border)) <= constants.SHORT_CHAIN:
        return _in_one_pass(lagrangian, merit.parts, point, curvature, tol)
    return _Interior(merit, point, jacobians, curvature).solved(tol)


@compiled_pass
def _in_one_pass(
    lagrangian: Lagrangian, parts: Any, point: Point, curvature: Curvature, tol: Array
) -> Outcome:
    jacobians = lagrangian.jacobians(point.x)
    return _Interior(Merit(lagrangian, *parts), point, jacobians, curvature).solved(tol)


class _Interior:
    """From a point, with the Jacobians and the costs' Hessian there."""

    def __init__(
        self, merit: Merit, point: Point, jacobians: list[Jacobian], curvature: Curvature
    ) -> None:
        self._merit, self._point, self._rows = merit, point, InteriorRows(merit, point.rows)
        self._lagrangian = lagrangian = merit.lagrangian
        self._curvature = curvature._replace(secant=None)
        self._fixed = lagrangian.of_affine(jacobians)
        self._pairs = maximum(reduced([self._rows.has.astype(lagrangian.dtype)])[0], 1)
        # These keep the systems solvable, and being proximal do not move the solution.
        precision, one, scales = lagrangian.precision, lagrangian.number(1), merit.scales
        softness = where(self._rows.has[0], precision.eps * one, precision.nearly_exact * one)
        self._softness = softness / (scales.rho * self._rows.weights)
        self._damping = precision.off_ties * scales.rho / scales.variables**2

    def solved(self, tol: Array) -> Outcome:
        lagrangian, point = self._lagrangian, self._point
        one, none = lagrangian.number(1), np.int32(0)
        aim = maximum(constants.INTERIOR_ACCURACY * tol, lagrangian.precision.long_sum)

        def going(now: _Path) -> Array:
            hopeful = now.idle < constants.MOST_IDLE_INTERIOR
            return hopeful & (now.steps < constants.MOST_INTERIOR) & (now.error > aim)

        values = _Values(point.cost, point.cost_gradient, lagrangian.of_curved(point.rows))
        first = _Path(self._first(), values, one * np.inf, one, none, none)
        last = while_loop(going, self._advanced, first)
        y = self._rows.multipliers(last.iterate.u)
        return Outcome(last.iterate.x, y, last.error <= sqrt(tol), last.steps)

    def _first(self) -> _Iterate:
        """Each row a typical distance inside, with a force that is natural or in the middle."""
        scales, rows = self._merit.scales, self._rows
        values, margin = masked(rows.values, rows.live), scales.distance / sqrt(rows.weights)
        slack = masked(maximum(-rows.signs * values[None], 0) + margin[None], rows.has)
        u = masked(scales.objective / maximum(slack[0], margin), rows.has[0])
        if len(rows.ends) > 1:
            lower, upper = rows.ends
            u = where(rows.has[1], (lower + upper) / 2, u)
            u = where(rows.live | (upper == np.inf), u, where(rows.values > 0, upper, lower))
        room = where(rows.has, rows.signs * (u[None] - rows.ends), 1)
        return _Iterate(self._point.x, values, u, room, slack)

    def _advanced(self, path: _Path) -> _Path:
        now, rows, scales = path.iterate, self._rows, self._merit.scales
        jacobians, y = self._lagrangian.jacobians(now.x, self._fixed), rows.multipliers(now.u)
        inverse = masked(1 / now.room, rows.has)
        stiffness = masked(1 / (self._softness + _over_ends(now.slack * inverse)), rows.live)
        given = now.x, jacobians, (y, rows.stiffness(stiffness)), self._damping, self._curvature
        system = newton_system(self._merit, *given)

        def towards(products: Array) -> _Direction:
            """The change that makes room · slack so large."""
            aimed = products * inverse
            residual = now.rows + _over_ends(rows.signs * aimed)
            forces = forces_of(jacobians, rows.multipliers(now.u + stiffness * residual))
            gradient = sum(forces, path.values.gradient)
            step = system.solve(-gradient)
            of_groups = [jacobian.slopes(step) for jacobian in jacobians]
            slopes = rows.slopes(of_groups)
            u = stiffness * (residual + slopes)
            room = masked(rows.signs * u[None], rows.has)
            slack = aimed - now.slack * (1 + room * inverse)
            rates = maximum(-room * inverse, -slack / where(rows.has, now.slack, 1))
            longest = 1 / maximum(reduced(peaks=[rates])[0], np.finfo(step.dtype).tiny)
            change = _Iterate(step, slopes, u, room, slack)
            return _Direction(change, longest, of_groups, -dot(gradient, step))

        # The predictor shows how far the products can fall, and what the corrector must make up.
        guess, first = towards(zeros_like(now.slack)), path.steps == 0
        length, (*_, room, slack) = minimum(guess.longest, 1), guess.change
        after = (now.room + length * room) * (now.slack + length * slack)
        gap, reached = reduced([now.room * now.slack, after])
        centring = (reached / maximum(gap, np.finfo(gap.dtype).tiny)) ** 3
        way = towards(centring * gap / self._pairs - length * room * slack)
        way = choose(first, lambda: guess._replace(longest=guess.longest + np.inf), way)

        length, values, missed, bent = self._moved(path, way, system, y)
        new = _Iterate(*(old + length * each for old, each in zip(now, way.change, strict=True)))
        new = new._replace(rows=new.rows + missed)
        new = choose(first, lambda: self._recentred(now, new), new)
        # What the damping holds back stays in the gradient, as it does along a ray without end.
        held = norm(self._damping * way.change.x * scales.variables)
        held /= scales.rho * scales.distance
        left = where(first, 1, (1 - length) * path.left + length * held)
        error = largest([left, *self._errors(new, values.cost, bent)])
        idle = where(error < constants.STAGNATION * path.error, 0, path.idle + 1)
        further = _Path(new, values, error, left, idle, path.steps + 1)
        failed = path._replace(idle=np.int32(constants.MOST_IDLE_INTERIOR))
        return choose(isfinite(error), lambda: further, failed)

    def _moved(
        self, path: _Path, way: _Direction, system: NewtonSystem, y: Groups
    ) -> tuple[Array, _Values, Array, Array]:
        """The length, the values there, and how far the rows and the Lagrangian have bent away."""
        lagrangian, old, step = self._lagrangian, path.values, way.change.x
        longest, zero = minimum(constants.TO_THE_BOUNDARY * way.longest, 1), lagrangian.number(0)
        if lagrangian.is_quadratic:
            gradient = old.gradient + longest * system.bend(step)
            cost = old.cost + longest * dot(old.gradient + gradient, step) / 2
            return longest, _Values(cost, gradient, old.curved), zero, zero

        def missed(length: Array, new: _Values) -> Groups:
            parts = zip(old.curved, new.curved, way.slopes, strict=True)
            return [0 * slopes if a is None else b - a - length * slopes for a, b, slopes in parts]

        def tried(carry: tuple[Array, _Values, Array]) -> tuple[Array, _Values, Array]:
            length = constants.MOST_BACKTRACK * carry[0]
            new = _Values(*lagrangian.curved_values(path.iterate.x + length * step))
            pulled = (dot(u, each) for u, each in zip(y, missed(length, new), strict=False))
            return length, new, sum(pulled, new.cost - old.cost - length * dot(old.gradient, step))

        def too_far(carry: tuple[Array, _Values, Array]) -> Array:
            """A Lagrangian that is as its Hessian says bends by at most half of this."""
            length, _, bent = carry
            allowed = length * way.decrement + lagrangian.precision.half_digits * scale
            return ~(bent <= allowed) & (length > lagrangian.precision.half_digits)

        scale = abs(old.cost) + self._merit.scales.objective
        untried = longest / constants.MOST_BACKTRACK, old, zero + np.inf
        length, new, bent = while_loop(too_far, tried, untried)
        return length, new, self._rows.slopes(missed(length, new)), abs(bent)

    def _recentred(self, now: _Iterate, whole: _Iterate) -> _Iterate:
        """Mehrotra's start: the whole of a first predictor, and then even shifts to the inside."""
        rows, has, scale = self._rows, self._rows.has, sqrt(self._rows.weights)[None]
        bounded = has[-1] & (len(has) > 1)  # these forces stay in the middle
        slack = where(bounded[None], maximum(-rows.signs * whole.rows[None], 0), whole.slack)
        room = where(bounded[None], now.room, whole.room)
        slack, room = masked(slack * scale, has), masked(room / scale, has)
        lifts = [maximum(each, 0) for each in reduced(peaks=[-slack, -room])]
        slack = masked(slack + lifts[0], has)
        room = masked(where(bounded[None], room, room + lifts[1]), has)
        gap, slacks, rooms = reduced([slack * room, slack, room])
        shift = constants.FIRST_CENTRING * gap
        slack = masked(slack + shift / rooms, has) / scale
        room = where(has & ~bounded[None], (room + shift / slacks) * scale, now.room)
        u = where(bounded | ~rows.live, now.u, where(has[0], room[0], whole.u))
        return whole._replace(u=u, room=room, slack=slack)

    def _errors(self, now: _Iterate, cost: Array, bent: Array) -> tuple[Array, Array]:
        """The duality gap and the rows' residual, both relative."""
        scales, rows = self._merit.scales, self._rows
        residual = abs(now.rows + _over_ends(rows.signs * now.slack)) * sqrt(rows.weights)
        gap, paid, worst = reduced([_over_ends(now.room * now.slack), now.u * now.rows], [residual])
        size = abs(cost + paid) + constants.SMALLEST_INTERIOR * scales.objective
        gone = norm((now.x - self._point.x) / scales.variables)
        return (gap + bent) / size, worst / (scales.distance + gone)


def _over_ends(array: Array) -> Array:
    return array[0] + array[1] if len(array) > 1 else array[0]
