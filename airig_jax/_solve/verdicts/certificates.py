"""Measuring a point: how far it is from optimal, and what its multipliers prove.

Each corner is replaced by its multiplier's plane, so nothing here depends on the rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import Arrays, largest, positive, reduced, together, total, where
from ..corners.kind import summed
from ..merit.model import Model, PartModel
from ..state import State


class Farkas(NamedTuple):
    """By convexity, every x' has Σ u·row(x') ≥ `margin` − `force` · ‖x' − x‖, in scaled units."""

    margin: Array
    force: Array
    multiplier_norm: Array
    size: Array
    blur: Array  # of the force, because x is rounded
    price: (
        Array  # of squared violations, in the user's units, at which u would be their multipliers
    )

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


class Certificate(NamedTuple):
    residual: Array  # the Lagrangian's gradient
    violations: Arrays  # as in `Best`
    finite: Array
    # In the user's units.
    objective: Array
    violation: Array
    phi: Array
    multiplier_sum: Array  # Σ |u| over the constraints
    duality_gap: Array
    size: Array  # of what is minimised: a tolerance is a share of it, and at most of 1 + |f|
    noise: Array  # its rounding error
    rounding: Array  # this and the next as in `_Account`
    overshoot: Array
    # Relative.
    gap: Array
    stationarity: Array
    fine_violation: Array  # to the size of x, for an absolute one means nothing in small units
    imbalance: Array  # the largest entry of the residual, to the forces on that variable
    # In scaled units.
    distance: Array  # the largest violation
    room: Array  # the mean distance from the corners, up to that at the start
    norm: Array  # of x
    first_size: Array  # of x, at the start
    travelled: Array  # from the start
    drift: Array  # and since the last survey
    residual_norm: Array
    gross_force: Array  # the same if none of its parts cancelled
    curvature: Array  # the Hessian's trace
    farkas: Farkas

    @property
    def error(self) -> Array:
        """NaN if anything is, so that `error <= tol` cannot pass by accident."""
        return largest([self.violation, self.gap, self.stationarity]) + 0 * self.objective

    def is_feasible(self, tol: Array) -> Array:
        return (self.violation <= tol) & (self.fine_violation <= tol)


class _Account(NamedTuple):
    """What some corners, or the rows of a cost, add up to."""

    cost: Any = 0
    gap: Any = 0
    margin: Any = 0  # Σ u·row over constraints, for Farkas's lemma
    squares: Any = 0  # of the violations
    weight: Any = 0  # Σ |u| over constraints
    culprits: Any = 0  # Σ u² over the violated rows of the terms
    load: Any = 0  # the squared scaled forces of the terms' corners
    pressure: Any = 0  # and of all constraints
    remote: Any = 0  # and of rows at an infinite limit, or so far off that they look like one
    rounding: Any = 0  # what the barrier would add to the gap, if β were 1
    overshoot: Any = 0  # what the violated rows add to it
    corners: Any = 0  # at a finite distance
    away: Any = 0  # the sum of those distances
    violation: Any = 0
    distance: Any = 0


_PEAKS = "violation", "distance"


def _added_up(sharded: bool, **parts: Array) -> _Account:
    """The account of the sums and maxima of these arrays, given the peaks last."""
    sums = [each for name, each in parts.items() if name not in _PEAKS]
    found = reduced(sums, [*parts.values()][len(sums) :], sharded)
    return _Account(**dict(zip(parts, found, strict=True)))


def _accounts(
    own: PartModel, state: State, steepness: Arrays, compliances: Arrays, unit: Array
) -> list[_Account]:
    """Forces are squared as multiples of `unit`, or float32 would overflow."""
    part, accounts = own.part, []
    if not part.is_constraint:
        lifted = {"gap": own.weight * (own.exact - own.rows)} if part.nested else {}
        accounts.append(_added_up(bool(part.term and part.term.sharded), cost=own.exact, **lifted))
        accounts += [_Account(cost=part.tilt.at(state.x))] if part.tilt else []
    for i, (site, corners) in enumerate(zip(part.sites, own.corners, strict=True)):
        z, u = corners.z, corners.multiplier
        kind, weight, steep = site.kind, own.lagrangian.weights[i], steepness[i]
        distance, force = kind.distance(z), summed((weight * steep / unit * u) ** 2)
        counted = distance < constants.Precision.of(z.dtype).remote
        away = where(counted, jnp.minimum(distance / steep, state.scales.distance), 0)
        size = corners.rounding.size
        rounding = where(
            counted, abs(weight) * state.path.width * steep * size * kind.barriers(z.shape[-1]), 0
        )
        sums = {"corners": counted.astype(z.dtype), "away": away, "rounding": rounding}
        sums |= {"load": force} if part.term else {}
        if not kind.is_constraint:
            short = weight * (corners.excess - corners.height)
            sums |= {"gap": short} | ({"margin": -short} if part.is_constraint else {})
            accounts.append(_added_up(site.sharded, **sums))
            continue
        # Its plane lies as far below the rounded rows as the kinks' planes fall short.
        missed, paid = summed(u * (own.exact - z)), corners.height
        slack = paid + missed
        if part.term:  # a penalised row rests where its multiplier is ρz
            slack -= summed(u * (u * compliances[i]))
        excess = kind.violation(own.exact)
        worst = excess if excess.shape[-1] == 1 else excess.max(axis=-1, keepdims=True)
        sums |= {"gap": abs(slack) + missed, "margin": paid, "pressure": force}
        sums |= {"overshoot": jnp.maximum(slack, 0), "remote": where(counted, 0, force)}
        sums |= {"squares": summed(excess**2), "weight": summed(abs(u))}
        sums |= {"culprits": where(worst > 0, summed((u / unit) ** 2), 0)} if part.term else {}
        accounts.append(_added_up(site.sharded, **sums, violation=worst, distance=worst / steep))
    return accounts


def certificate(model: Model, state: State, tol: Array) -> Certificate:
    merit, scales, x = model.merit, state.scales, state.x
    precision, units, zero, unit = merit.precision, scales.units, merit.number(0), state.path.force
    pairs, compliances = zip(model.parts, merit.places, strict=True), merit.compliances(state)
    accounts = [
        a
        for own, at in pairs
        for a in _accounts(own, state, scales.steepness[at], compliances[at], unit)
    ]
    columns = ([getattr(a, name) for a in accounts] for name in _Account._fields)
    whole = _Account(
        *(
            (largest if name in _PEAKS else total)((a for a in column if type(a) is not int), zero)
            for name, column in zip(_Account._fields, columns, strict=True)
        )
    )
    objective, optimising = whole.cost, merit.cost_weight(state) > 0

    # The forces on each variable, and how much of their sum is more than its own rounding error.
    zeros, forces = jnp.zeros_like(x), [own.residual for own in model.parts]
    pulls = [own.residual for own in model.parts if not own.part.is_constraint]
    push = total((own.residual for own in model.parts if own.part.is_constraint), zeros)
    residual = total([*pulls, push])
    row_sums = jnp.sqrt(scales.columns) * (unit * jnp.sqrt(whole.load))
    cost_sums = jnp.sqrt(scales.curvature) * jnp.sqrt(abs(objective))
    beyond_rows = abs(residual) - jnp.minimum(precision.short_sum, tol) * row_sums
    cost_rounding = precision.long_sum * (scales.curvature * abs(x) + cost_sums)
    left = jnp.maximum(beyond_rows - jnp.minimum(cost_rounding, tol * scales.slope), 0)
    gross = total([row_sums, *map(abs, forces)])
    natural = jnp.minimum(scales.force * merit.sharing * scales.distance, 1)
    faint = jnp.sqrt(tol) * (natural + abs(objective)) / (scales.distance * units)
    unbalanced = (beyond_rows - cost_rounding) / (gross + cost_sums + faint)

    # Their norms and largest entries, all from one kernel.
    start = state.course.start
    scaled = [units / unit * each for each in (residual, push, gross, scales.curvature * x)]
    scaled += [each / units for each in (x, start, x - start, x - scales.measured_at)]
    *squares, moment, spread, curvature, worst, slope, steepest, imbalance = reduced(
        [*(each**2 for each in scaled), left * abs(x), gross * abs(x), scales.curvature * units**2],
        [left, largest(map(abs, pulls), zeros), abs(residual), unbalanced],
    )
    residual_norm, push_norm, gross_force, blur = (unit * jnp.sqrt(each) for each in squares[:4])
    norm, first_norm, travelled, drift = map(jnp.sqrt, squares[4:])

    gap, size = (
        abs(whole.gap) + precision.eps * abs(objective) * optimising.astype(x.dtype),
        1 + abs(objective),
    )
    noise = precision.short_sum * spread
    fine_size = abs(objective) + jnp.minimum(
        constants.SMALLEST_OBJECTIVE * natural + noise / tol, 1
    )
    pressure = unit * jnp.sqrt(whole.pressure)
    room = where(whole.corners > 0, whole.away / positive(whole.corners), scales.distance)
    # Where every corner holds, the costs' curvature still gives a length.
    bending = jnp.minimum(gross_force * merit.n / positive(curvature, np.inf), scales.distance)
    room = jnp.maximum(room, bending)
    violations = [
        site.kind.violation(own.exact)[..., 0]
        if site.kind.is_constraint and own.part.term
        else None
        for own in model.parts
        for site in own.part.sites
    ]
    found = Certificate(
        residual=residual,
        violations=violations,
        finite=jnp.isfinite(objective) & jnp.isfinite(whole.violation) & jnp.isfinite(steepest),
        objective=objective,
        violation=whole.violation,
        phi=whole.squares / 2,
        multiplier_sum=whole.weight,
        duality_gap=gap,
        size=where(optimising, fine_size, abs(whole.margin) + noise / tol + precision.tiny),
        rounding=whole.rounding,
        noise=noise,
        overshoot=whole.overshoot,
        gap=gap / size,
        stationarity=jnp.maximum(worst / (1 + slope), moment / size),
        fine_violation=whole.distance / (norm + precision.half_digits * scales.distance),
        imbalance=imbalance,
        distance=whole.distance,
        room=room,
        norm=norm,
        first_size=scales.distance + first_norm,
        travelled=travelled,
        drift=drift,
        residual_norm=residual_norm,
        gross_force=gross_force,
        curvature=curvature,
        farkas=Farkas(
            whole.margin,
            push_norm + unit * jnp.sqrt(whole.remote),
            pressure,
            room + norm,
            precision.short_sum * blur,
            whole.culprits * unit / whole.margin * unit,
        ),
    )
    return together(found, scalars_only=True)
