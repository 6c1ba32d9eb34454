"""Units for rows and variables, from the norms of the Jacobian and the costs' curvature."""

import functools
import math

import numpy as np

from . import constants, kink_survey, leaps
from .arrays import (
    Array,
    clip,
    exp,
    isfinite,
    log,
    maximum,
    norm,
    reduced,
    sign,
    sqrt,
    total,
    where,
    zeros_like,
)
from .curvature import cost_diagonal, refreshed
from .derivatives import secants
from .flow import choose, when, while_loop
from .jacobians import Jacobian, balanced
from .lagrangian import Lagrangian
from .phases import Phase, is_in
from .state import Groups, Point, Scales, Sizes, State, Subproblem


def unknown_scales(lagrangian: Lagrangian, x: Array, slope: Array) -> Scales:
    zero, one = lagrangian.number(0), lagrangian.number(1)
    rows = [lagrangian.full(group.shape, 1) for group in lagrangian.groups]
    ones, zeros = lagrangian.full(x.shape, 1), lagrangian.full(x.shape, 0)
    kinks = [kink_survey.unknown(term, lagrangian) for term in lagrangian.kinked]
    pairs, sweeps = zip(lagrangian.terms, rows, strict=False), np.int32(constants.FIRST_SWEEPS)
    rarities = [each if group.owner in lagrangian.capacities else None for group, each in pairs]
    return Scales(ones, rows, zeros, x, zero, one, slope, sweeps, kinks, rarities)


def in_current_units(
    lagrangian: Lagrangian, state: State, jacobians: list[Jacobian], live: Array
) -> State:
    """The state with the costs' Hessian and the scales brought up to date, if they are due."""
    point, units = state.point, (state.scales, state.subproblem)
    # ψ must stay the same while a step is being shortened.
    due = live & (state.scales.sweeps_due > 0) & (state.proposal.failures == 0)
    stepping = ~is_in(state.course.phase, Phase.AIRIG, Phase.CHECK)
    stepping &= ~leaps.is_due(lagrangian, state)
    wanted = (due & (state.scales.distance == 0)) | (live & stepping)
    curvature = refreshed(lagrangian, state.curvature, point.x, wanted)

    def rescale() -> tuple[Scales, Subproblem, Array]:
        curving = cost_diagonal(lagrangian, curvature, point.x)
        # Until there is a Newton step, this is all that is known of the Hessian.
        known = where(state.scales.distance == 0, curving, curvature.diagonal)
        return *_rescaled(lagrangian, point, jacobians, curving, *units), known

    scales, subproblem, diagonal = when(due, rescale, (*units, curvature.diagonal))
    curvature = curvature._replace(diagonal=diagonal)
    return state._replace(scales=scales, curvature=curvature, subproblem=subproblem)


def _rescaled(
    lagrangian: Lagrangian,
    point: Point,
    jacobians: list[Jacobian],
    curving: Array,
    scales: Scales,
    subproblem: Subproblem,
) -> tuple[Scales, Subproblem]:
    """The scales after the sweeps that are due; the first time, with the ρ that they imply.

    `curving` is the diagonal of the costs' Hessian.
    """
    first = scales.distance == 0
    guess = functools.partial(_guessed_units, lagrangian, point, curving)
    scales = scales._replace(variables=choose(first, guess, scales.variables))

    def sweep(carry: tuple[Scales, Groups]) -> tuple[Scales, Groups]:
        scales = _with_rows_balanced(lagrangian, point, jacobians, carry[0])
        scales, sizes, sides = _with_kinks_measured(lagrangian, point, scales)
        scales = choose(
            first, lambda: _with_sizes(lagrangian, point, curving, scales, sizes), scales
        )
        # A column that few rows touch never comes into balance, and each sweep steepens those rows.
        parts = zip(scales.rarities, carry[0].rows, scales.rows, strict=False)
        rarities = [r if r is None else where(first, old / new, r) for r, old, new in parts]
        last = scales._replace(sweeps_due=np.int32(0), rarities=rarities)
        more = scales.sweeps_due > 1
        return choose(more, lambda: _with_units(lagrangian, point, curving, scales), last), sides

    multipliers = list(subproblem.multipliers)
    kinks = [i for i, holder in enumerate(lagrangian.holders) if holder.is_kink]
    start = scales, [multipliers[i] for i in kinks]
    scales, sides = while_loop(lambda carry: carry[0].sweeps_due > 0, sweep, start)
    # With a subgradient for its multiplier, a kink is smoothed only on the far side of its corner.
    # Those that are sampled are smoothed on both, for the reason in `lifecycle._centred`.
    for i, side in zip(kinks, sides, strict=True):
        unset = first & (multipliers[i] == 0).all(axis=-1, keepdims=True)
        if lagrangian.holders[i].owner not in lagrangian.capacities:
            multipliers[i] = where(unset, side, multipliers[i])
    warm = scales.rho * sqrt(clip(subproblem.rho / scales.rho, 1, constants.MOST_WARM_RATIO))
    rho = where(first, warm, subproblem.rho)
    return scales, subproblem._replace(multipliers=multipliers, rho=rho)


def _guessed_units(lagrangian: Lagrangian, point: Point, curving: Array) -> Array:
    """Ones, unless the costs depend on every variable and show them to be in very different units.

    The sweeps are slow to mend those, since a row with few entries agrees with any units.
    """
    (flat,) = reduced(peaks=[-abs(curving)])
    logs = -log(where(flat < 0, sqrt(abs(curving)), abs(point.cost_gradient)))
    summed, most, least = reduced([logs], [logs, -logs])
    telling = (most + least > math.log(constants.UNITS_APART)) & isfinite(summed)
    return lagrangian.evened(exp(where(telling, logs - summed / lagrangian.n, zeros_like(logs))))


def _with_kinks_measured(
    lagrangian: Lagrangian, point: Point, scales: Scales
) -> tuple[Scales, list[Sizes], Groups]:
    """Also what the terms with kinks say of the problem's size, and a subgradient of each kink."""
    own = lagrangian.leaves_of(point.rows), [old.plain for old in scales.kinks]
    found = lagrangian.on_kinked(kink_survey.calibrated, *own, common=(point.x, scales.variables))
    scales = scales._replace(kinks=[calibration for calibration, _, _ in found])
    return scales, [sizes for _, sizes, _ in found], [u for _, _, sides in found for u in sides]


def _with_rows_balanced(
    lagrangian: Lagrangian, point: Point, jacobians: list[Jacobian], scales: Scales
) -> Scales:
    x, units = point.x, scales.variables
    weights, parts = [], []
    for group, rows, jacobian in zip(lagrangian.terms, point.rows, jacobians, strict=False):
        floor = zeros_like(rows)
        if not group.affine:
            floor = secants(rows, 1 + norm(x / units))
        own, columns = balanced(jacobian, units, floor, scales.sweeps_due > 1)
        weights.append(own)
        parts.append(columns)
    columns = total(parts) if parts else scales.columns
    # Only a sweep that sets the units pays for probing the columns.
    columns = where(columns < np.inf, columns, where(columns > 0, 0, scales.columns))
    if lagrangian.domain.restricts:
        # The domain stands against all the rows, not against one.
        crowd = maximum(reduced([columns * units**2])[0] / lagrangian.n, 1)
        weights += [crowd / jacobian.squared_rows(units) for jacobian in jacobians[len(weights) :]]
    return scales._replace(rows=weights, columns=columns, measured_at=x)


def _with_sizes(
    lagrangian: Lagrangian, point: Point, curving: Array, scales: Scales, kinks: list[Sizes]
) -> Scales:
    """The scales with a typical distance and ρ, from the values at the start."""
    units = scales.variables
    pulls = (units * point.cost_gradient) ** 2
    size, pull, stiff, slope = reduced(
        [(point.x / units) ** 2, pulls, abs(curving) * units**2], [abs(point.cost_gradient)]
    )
    parts = zip(lagrangian.groups, point.rows, scales.rows, strict=True)
    none = Sizes(*[lagrangian.number(0)] * len(Sizes._fields))
    whole = Sizes.summed([none, *kinks, *(group.sizes(g, w) for group, g, w in parts)])
    count, logs, excess, strength = whole

    size, distance = sqrt(size), where(count > 0, exp(logs / maximum(count, 1)), 0)
    # Without rows to go by, the costs' minimum is about a Newton step away.
    newton = sqrt(pull) * lagrangian.n / stiff
    # A loss far from its minimum has hardly any curvature, but its value shows how far that is.
    farthest = constants.LONGEST_STEP * maximum(abs(point.cost) / sqrt(pull), size)
    newton = where((farthest > 0) & (farthest < newton), farthest / constants.LONGEST_STEP, newton)
    fallback = where((newton > 0) & (newton < np.inf), newton, where(size > 0, size, 1))
    distance = where(distance > lagrangian.precision.half_digits * size, distance, fallback)
    directions = min(lagrangian.n, max(sum(math.prod(g.shape) for g in lagrangian.groups), 1))
    force = sqrt(pull + strength)
    if not any(term.rows.kinks != (None, ()) for term in lagrangian.costs):
        # From the costs' minimum, their force is what it takes to reach the rows.
        force = maximum(force, stiff / lagrangian.n * sqrt(excess / maximum(count, 1)))
    rho = where(force > 0, force, 1) / maximum(sqrt(excess), distance * directions**0.5)
    return scales._replace(distance=distance, rho=rho, slope=maximum(scales.slope, slope))


def _with_units(lagrangian: Lagrangian, point: Point, curving: Array, scales: Scales) -> Scales:
    """Units in which the diagonal of ψ's Hessian would be even, if every row were active.

    The costs' gradient counts as one more row, for the variables that nothing else touches.
    """
    slopes, precision = point.cost_gradient**2, lagrangian.precision
    (pull,) = reduced([slopes * scales.variables**2])
    diagonal = scales.columns + abs(curving) / scales.rho + slopes / where(pull > 0, pull, 1)
    known = (diagonal > 0) & (diagonal < np.inf)
    logs = log(where(known, diagonal, 1))
    count, summed = reduced([known.astype(logs.dtype), logs])
    logs = where(known, summed / maximum(count, 1) - logs, 0) / 2
    # Huge differences would overflow when squared.
    logs = sign(logs) * clip(abs(logs) - constants.COLUMN_NOISE, 0, -math.log(precision.eps))
    units = lagrangian.evened(exp(logs))
    even = reduced(peaks=[abs(log(units / scales.variables))])[0] < constants.BALANCED
    return scales._replace(
        variables=where(even, scales.variables, units),
        sweeps_due=where(even, 0, scales.sweeps_due - 1),
    )
