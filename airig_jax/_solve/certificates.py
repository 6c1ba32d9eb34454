"""Measuring a point: how far it is from optimal, and what its multipliers prove."""

from typing import NamedTuple

from . import constants
from .arrays import Array, isfinite, largest, maximum, minimum, reduced, sqrt, total, where
from .domain_groups import CouplingGroup
from .groups import Account
from .jacobians import Jacobian, forces_of
from .merit import Merit
from .state import Groups, Point


class Farkas(NamedTuple):
    """By convexity, every x' has Σ u·row(x') ≥ `margin` − `force` · ‖x' − x‖, in scaled units."""

    margin: Array
    force: Array
    multiplier_norm: Array
    size: Array

    def excludes(self, sizes: float) -> Array:
        """Whether no feasible point lies within so many times the size of x."""
        return self.margin > sizes * self.size * self.force

    def proves_infeasibility(self, precision: constants.Precision) -> Array:
        rounding = precision.long_sum * self.multiplier_norm
        # Rows that cancel to the last digit leave nothing more to ask for.
        cancelled = (self.force <= rounding) & self.excludes(constants.EXCLUDED_IF_CANCELLED)
        return (self.margin > rounding * self.size) & (
            cancelled | self.excludes(precision.excluded)
        )


class Measurement(NamedTuple):
    multipliers: Groups  # u
    dips: list[Groups]  # as in `Calibration`
    gradient: Array  # of ψ
    finite: Array
    # In the user's units.
    objective: Array
    violation: Array
    phi: Array
    multiplier_sum: Array  # Σ |u| over the constraints
    # Relative, and within the tolerance at a solution.
    gap: Array
    stationarity: Array
    # In scaled units.
    gradient_norm: Array
    change: Array  # ‖u − y‖, which is ρ times the infeasibility
    norm: Array  # of x
    convex: Array  # the Lagrangian curves down along no axis, when stationarity proves nothing
    farkas: Farkas

    @property
    def primal(self) -> Array:
        return maximum(self.violation, self.gap)

    @property
    def error(self) -> Array:
        """NaN if anything is, so that `error <= tol` cannot pass by accident."""
        return maximum(self.primal, self.stationarity) + 0 * self.objective


def measure(
    merit: Merit, point: Point, jacobians: list[Jacobian], curving: Array, tol: Array
) -> Measurement:
    """One pass at a point. `curving` is the diagonal of the Lagrangian's Hessian."""
    lagrangian, scales, x = merit.lagrangian, merit.scales, point.x
    groups, precision, units = lagrangian.groups, lagrangian.precision, scales.variables
    u, accounts, dips = merit.assess(point.rows)
    forces = forces_of(jacobians, u)
    whole = _joined(accounts, lagrangian.number(0))
    gradient = sum(forces, merit.cost_weight * point.cost_gradient)
    residual, gap = _balanced(merit, point, gradient, forces)

    # A gradient is a sum, and cannot be smaller than the rounding error of what it sums.
    load = lagrangian.total(account.load for account in accounts[: len(lagrangian.terms)])
    row_sums, sizes = sqrt(scales.columns * load), abs(curving)
    cost_sums = sizes * abs(x) + sqrt(sizes * abs(point.cost))
    rounding = minimum(precision.short_sum, tol) * row_sums
    rounding += minimum(precision.long_sum * cost_sums, tol * scales.slope)
    left = maximum(abs(residual) - rounding, 0)

    pulls = [point.cost_gradient, *(f for f, g in zip(forces, groups, strict=True) if not g.hard)]
    push = sum((f for f, g in zip(forces, groups, strict=True) if g.hard), 0 * x)
    bends = curving * units**2
    *squares, drift, worst, slope, steepest, up, down = reduced(
        [(units * gradient) ** 2, (x / units) ** 2, (units * push) ** 2, left * abs(x)],
        [left, largest(map(abs, pulls)), abs(gradient), bends, -bends],
    )
    gradient_norm, norm, push_norm = map(sqrt, squares)
    objective = point.cost + whole.cost
    size = 1 + abs(objective)
    owners = *groups, *(term.output for term in lagrangian.kinked)
    held = lagrangian.total(a.load for a, group in zip(accounts, owners, strict=True) if group.hard)
    return Measurement(
        multipliers=u,
        dips=dips,
        gradient=gradient,
        finite=isfinite(objective) & isfinite(whole.violation) & isfinite(steepest),
        objective=objective,
        violation=whole.violation,
        phi=whole.phi,
        multiplier_sum=whole.weight,
        gap=(whole.gap + gap + precision.eps * abs(objective)) / size,
        stationarity=maximum(worst / (1 + slope), drift / size),
        gradient_norm=gradient_norm,
        change=sqrt(whole.change),
        norm=norm,
        convex=down <= precision.loose * (up + scales.rho),
        farkas=Farkas(whole.margin, push_norm, sqrt(held), scales.distance + norm),
    )


def _joined(accounts: list[Account], zero: Array) -> Account:
    if len(accounts) == 1:
        return accounts[0]
    columns = zip(*accounts or [Account(*[zero] * len(Account._fields))], strict=True)
    named = zip(Account._fields, columns, strict=True)
    return Account(*((largest if name == "violation" else total)(c) for name, c in named))


def _balanced(merit: Merit, point: Point, gradient: Array, forces: Groups) -> tuple[Array, Array]:
    """The Lagrangian's gradient after each group has had its say, and what that adds to the gap."""
    lagrangian, units, gap = merit.lagrangian, merit.scales.variables, 0
    for i, group in enumerate(lagrangian.groups):
        if isinstance(group, CouplingGroup):
            rest = sum(forces[:i] + forces[i + 1 :], merit.cost_weight * point.cost_gradient)
            far, strong = reduced(peaks=[abs(point.x / units), abs(rest * units)])
            far += lagrangian.precision.eps * merit.scales.distance
            rate = (
                where(strong > lagrangian.precision.tiny, strong, lagrangian.precision.tiny) / far
            )
            force, gap = group.balance(point.rows[i], rest, rate / units**2)
            gradient = rest + force
    return gradient, gap
