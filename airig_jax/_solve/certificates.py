"""Measuring a point: how far it is from optimal, and what its multipliers prove."""

from typing import NamedTuple

import numpy as np

from . import constants
from .arrays import Array, isfinite, largest, maximum, minimum, reduced, sqrt, where
from .domain_groups import CouplingGroup
from .groups import Account
from .jacobians import Jacobian, forces_of
from .lagrangian import Lagrangian
from .merit import Merit
from .state import Groups, Point


class Farkas(NamedTuple):
    """By convexity, every x' has Σ u·row(x') ≥ `margin` − `force` · ‖x' − x‖, in scaled units."""

    margin: Array
    force: Array
    multiplier_norm: Array
    size: Array
    blur: Array  # of the force, because x is rounded

    def excludes(self, sizes: float) -> Array:
        """Whether no feasible point lies within so many times the size of x."""
        return self.margin > sizes * self.size * self.force

    def proves_infeasibility(self, precision: constants.Precision) -> Array:
        rounding = precision.long_sum * self.multiplier_norm
        # Rows that cancel to the last digit leave nothing more to ask for.
        cancelled = self.force <= rounding + self.blur
        cancelled &= self.excludes(constants.EXCLUDED_IF_CANCELLED)
        far = cancelled | self.excludes(precision.excluded)
        return (self.margin > rounding * self.size) & far


class Measurement(NamedTuple):
    multipliers: Groups  # u
    dips: list[Groups]  # as in `Calibration`
    gradient: Array  # of ψ
    slope: Array  # and of the Lagrangian without the domain
    residual: Array  # and with it, which the certificate calls negligible
    finite: Array
    # In the user's units.
    objective: Array
    violation: Array
    phi: Array
    multiplier_sum: Array  # Σ |u| over the constraints
    # Relative to at least 1, and within the tolerance at a solution.
    gap: Array
    stationarity: Array
    # The 1 means nothing in small units, so these do without it.
    fine_size: Array  # of the objective
    fine_gap: Array
    fine_violation: Array  # relative to the size of x
    imbalance: Array  # the largest entry of the gradient, relative to the forces on that variable
    # In scaled units.
    distance: Array  # the largest violation
    room: Array  # the mean distance from the constraints' rows, up to that at the start
    gradient_norm: Array
    gross_force: Array  # the norm of the gradient if none of its parts cancelled
    change: Array  # ‖u − y‖, which is ρ times the infeasibility
    norm: Array  # of x
    convex: Array  # the Lagrangian curves down along no axis, when stationarity proves nothing
    farkas: Farkas

    @property
    def primal(self) -> Array:
        return maximum(self.violation, self.gap)

    @property
    def fine_primal(self) -> Array:
        return largest([self.violation, self.fine_violation, self.fine_gap])

    @property
    def error(self) -> Array:
        """NaN if anything is, so that `error <= tol` cannot pass by accident."""
        return maximum(self.primal, self.stationarity) + 0 * self.objective

    def is_feasible(self, tol: Array) -> Array:
        return (self.violation <= tol) & (self.fine_violation <= tol)


def measure(
    merit: Merit, point: Point, jacobians: list[Jacobian], curving: Array, tol: Array
) -> Measurement:
    """One pass at a point. `curving` is the diagonal of the Lagrangian's Hessian."""
    lagrangian, scales, x = merit.lagrangian, merit.scales, point.x
    groups, precision, units = lagrangian.groups, lagrangian.precision, scales.variables
    u, accounts, dips = merit.assess(point.rows)
    whole = Account.joined(accounts, lagrangian.dtype)
    objective = point.cost + whole.cost
    if any(term.split.curved for term in lagrangian.kinked):
        curving = curving + whole.bend / lagrangian.n / units**2

    # The forces on each variable.
    forces, pull = forces_of(jacobians, u), merit.cost_weight * point.cost_gradient
    gradient = sum(forces, pull)
    residual, set_gap = _with_best_normal(merit, point, gradient, forces)
    load = lagrangian.total(account.load for account in accounts[: len(lagrangian.terms)])
    left, unbalanced, gross = _beyond_rounding(
        merit, point, forces, residual, curving, load, objective, tol
    )
    pulls = [point.cost_gradient, *(f for f, g in zip(forces, groups, strict=True) if not g.hard)]
    push = sum((f for f, g in zip(forces, groups, strict=True) if g.hard), 0 * x)
    blurs = (group.blur(x, merit.penalties.get(i), u[i]) for i, group in enumerate(groups))
    resolution = sum(blurs, abs(curving * x))

    # Their norms and largest entries, all from one kernel.
    bends, scaled = curving * units**2, (gradient, x / units**2, push, gross, resolution)
    *squares, drift, spread, worst, slope, steepest, imbalance, up, down = reduced(
        [*((units * each) ** 2 for each in scaled), left * abs(x), gross * abs(x)],
        [left, largest(map(abs, pulls)), abs(gradient), unbalanced, bends, -bends],
    )
    gradient_norm, norm, push_norm, gross_force, blur = map(sqrt, squares)

    size, gap = 1 + abs(objective), whole.gap + set_gap + precision.eps * abs(objective)
    floor = constants.SMALLEST_OBJECTIVE * minimum(scales.objective, 1)
    fine_size = abs(objective) + minimum(floor + precision.short_sum * spread / tol, 1)
    room = where(whole.rows > 0, whole.away / maximum(whole.rows, 1), np.inf)
    room = minimum(room, scales.distance)
    violation, multiplier_norm = _of_constraints(lagrangian, accounts, norm)
    return Measurement(
        multipliers=u,
        dips=dips,
        gradient=gradient,
        slope=sum(forces[: len(lagrangian.terms)], pull),
        residual=residual,
        finite=isfinite(objective) & isfinite(whole.violation) & isfinite(steepest),
        objective=objective,
        violation=violation,
        phi=whole.squares / 2,
        multiplier_sum=whole.weight,
        gap=gap / size,
        stationarity=maximum(worst / (1 + slope), drift / size),
        fine_size=fine_size,
        fine_gap=gap / fine_size,
        fine_violation=whole.distance / (norm + precision.half_digits * scales.distance),
        imbalance=imbalance,
        distance=whole.distance,
        room=room,
        gradient_norm=gradient_norm,
        gross_force=gross_force,
        change=sqrt(whole.change),
        norm=norm,
        convex=down <= precision.loose * (up + scales.rho),
        farkas=Farkas(
            whole.margin, push_norm, multiplier_norm, room + norm, precision.short_sum * blur
        ),
    )


def _beyond_rounding(
    merit: Merit,
    point: Point,
    forces: Groups,
    residual: Array,
    curving: Array,
    load: Array,
    objective: Array,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """Each variable's residual beyond rounding; that relative to the forces on it; and their sum.

    A gradient is a sum, and cannot be smaller than the rounding error of what it sums. `load` is
    that of the terms' accounts.
    """
    scales, precision = merit.scales, merit.lagrangian.precision
    row_sums = sqrt(scales.columns) * sqrt(load)
    cost_sums = sqrt(abs(curving)) * sqrt(abs(point.cost))
    beyond_rows = abs(residual) - minimum(precision.short_sum, tol) * row_sums
    cost_rounding = precision.long_sum * (abs(curving * point.x) + cost_sums)
    left = maximum(beyond_rows - minimum(cost_rounding, tol * scales.slope), 0)

    gross = sum(map(abs, forces), merit.cost_weight * abs(point.cost_gradient) + row_sums)
    natural = (minimum(scales.objective, 1) + abs(objective)) / (scales.distance * scales.variables)
    return left, (beyond_rows - cost_rounding) / (gross + cost_sums + sqrt(tol) * natural), gross


def _of_constraints(
    lagrangian: Lagrangian, accounts: list[Account], norm: Array
) -> tuple[Array, Array]:
    """The violation, but for what a projection's rounding leaves; and the multipliers' norm."""
    owners = *lagrangian.groups, *(term.output for term in lagrangian.kinked)
    pairs, rounding = [*zip(accounts, owners, strict=True)], lagrangian.precision.long_sum * norm
    violations = (where(g.projected & (a.distance <= rounding), 0, a.violation) for a, g in pairs)
    load = lagrangian.total(account.load for account, group in pairs if group.hard)
    return largest([lagrangian.number(0), *violations]), sqrt(load)


def _with_best_normal(
    merit: Merit, point: Point, gradient: Array, forces: Groups
) -> tuple[Array, Array]:
    """The gradient with the best normal to a coupling set, and that one's part of the gap."""
    lagrangian, units = merit.lagrangian, merit.scales.variables
    if not lagrangian.domain.coupled:
        return gradient, 0
    group, precision = lagrangian.groups[-1], lagrangian.precision
    assert isinstance(group, CouplingGroup)
    rest = sum(forces[:-1], merit.cost_weight * point.cost_gradient)
    far, strong = reduced(peaks=[abs(point.x / units), abs(rest * units)])
    far += precision.eps * merit.scales.distance
    rate = where(strong > precision.tiny, strong, precision.tiny) / far
    normal, gap = group.balance(point.rows[-1], rest, rate / units**2)
    return rest + normal, gap
