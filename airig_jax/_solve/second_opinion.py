"""A second opinion on each verdict, from plain values of the functions as the user wrote them.

A certificate is built from slopes and shares the solver's mistakes. Values do not.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.noise import noise
from .._problem.passes import Passes
from .._problem.result import Doubt
from .._problem.rows import Block
from .._tracing.context import on_this_device
from . import constants
from .arrays import Array, clip, maximum, minimum, reduced, sqrt, total, where
from .certificates import Measurement
from .derivatives import each_direction
from .lagrangian import Lagrangian, compiled_pass
from .merit import Merit
from .phases import code
from .state import Groups, Point


def _terms(lagrangian: Lagrangian) -> list[Passes]:
    return [term for term in lagrangian.bound.all_terms if term.count and term.rows.width]


def _values(term: Passes, points: Array, block: Block) -> Array:
    """At each point, a constraint's rows, or what each row adds to the objective."""

    def at(x: Array) -> Array:
        rows = term.rows(x, block)
        return block.masked(rows) if term.rows.is_constraint else term.rows.costs(rows, block)

    return each_direction(term, at, on_this_device(points))


def doubt_about(
    merit: Merit, point: Point, found: Measurement, curving: Array, tol: Array
) -> Array:
    """The `Doubt` that values cast on `SOLVED` or, in a feasibility test, on `INFEASIBLE`.

    Either rests on a plane that lies below a Lagrangian. Probes on both sides of x look for values
    beneath it. One further out, where x may have been heading, takes the plane for level. Probes
    within rounding of x show how far values can be trusted at all.
    """
    lagrangian, scales, optimising = merit.lagrangian, merit.scales, merit.optimising
    margin = constants.STAKED_MARGIN * found.farkas.margin
    stake = where(optimising, tol * found.fine_size, margin)
    (bend,) = reduced([abs(curving) * scales.variables**2])
    longest = scales.distance * where(optimising, sqrt(tol), 1)
    longest = minimum(longest, sqrt(constants.PROBE_STAKES[0] * stake / bend))
    lengths = np.array(constants.PROBE_STAKES, lagrangian.dtype) * stake / found.gross_force
    steps = where(lengths < longest, lengths, longest)[:, None] * scales.variables[None]
    multipliers = [found.multipliers[i] for i, group in lagrangian.limits.items() if group.hard]
    given = point.x, steps, multipliers, merit.cost_weight, found.slope, found.residual
    objective, dip, blur = _probed(lagrangian, *given)

    size = 1 + abs(found.objective)
    coarse = where(optimising, constants.TRUSTED_BLUR * tol * size, constants.TRUSTED_BLUR * margin)
    differs = optimising & ~(abs(objective - found.objective) <= coarse)
    slack = stake + where(optimising, found.gap * size, 0) + constants.BLUR_MARGIN * blur
    doubt = where(dip > slack, code(Doubt.VALUES), code(Doubt.NONE))
    return where((blur > coarse) | differs, code(Doubt.ROUNDING), doubt)


@compiled_pass
def _probed(
    lagrangian: Lagrangian,
    x: Array,
    steps: Array,
    u: Groups,
    cost_weight: Array,
    slope: Array,
    residual: Array,
) -> tuple[Array, Array, Array]:
    """The objective at x; how far the Lagrangian dips below its plane; and its rounding error."""
    signs = noise((len(steps) + constants.ROUNDING_PROBES, x.size), x.dtype)
    steps, jitter = steps * signs[: len(steps)], lagrangian.precision.eps * signs[len(steps) :]
    # A function need not be convex, or even defined, outside the domain.
    inside = jax.vmap(lambda x: lagrangian.domain.inside(x, 0, None))
    around = inside(x[None] + jnp.concatenate([constants.OUTWARD * x[None], steps, -steps]))
    points, given = jnp.concatenate([x[None], around, x[None] * (1 + jitter)]), iter(u)

    def on_block(term: Passes, block: Block) -> tuple[tuple[Array, Array], None]:
        values = _values(term, points, block)
        weights = on_this_device(cost_weight) if block.extra is None else block.extra[None]
        changes = jnp.where(weights != 0, weights * (values[1:] - values[:1]), 0)
        return (values[0].sum(), changes.sum(axis=(1, 2))), None

    objective, changes = jnp.zeros((), x.dtype), -(points[1:] - x[None]) @ slope
    changes = changes.at[0].add((points[1] - x) @ residual)
    for term in _terms(lagrangian):
        extra = next(given) if term.rows.is_constraint else None
        (value, change), _ = term.map(functools.partial(on_block, term), extra, len(points))
        objective, changes = objective + (0 if term.rows.is_constraint else value), changes + change
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    return objective, -changes[: len(around)].min(), abs(changes[len(around) :]).max()


def falls_for_ever(merit: Merit, x: Array, direction: Array, size: Array, slowly: Array) -> Array:
    """Whether values far along the direction show `UNBOUNDED`. `size` is the problem's.

    The objective must keep half of its slope or, if it may fall `slowly`, keep falling by as much
    for each factor in the distance.
    """
    lagrangian, units = merit.lagrangian, merit.scales.variables
    precision, scaled = lagrangian.precision, abs(direction / units)
    extent, reach = reduced(peaks=[scaled, abs(x / units)])
    direction = where(scaled > precision.parallel * extent, direction, 0) / extent
    growth = clip(precision.farthest * size / reach, constants.LONGEST_STEP, np.inf)
    lengths = reach * growth ** np.linspace(0, 1, constants.FAR_PROBES, dtype=x.dtype)
    start, middles, lowest, escapes = _far_values(lagrangian, x, direction, lengths)
    line = start + (middles[0] - start) * (lengths / reach) / 2
    # As far as the digits of x reach, no allowance is made for the direction's error.
    linear = (where(lengths * precision.eps < size, middles, lowest) < line).all()
    steady = lowest[-1] < middles[-3] - constants.STEADY_FALL * maximum(
        middles[-5] - middles[-3], 0
    )
    return escapes & (linear & (middles[0] < start) | slowly & steady & (lowest < start).all())


@compiled_pass
def _far_values(lagrangian: Lagrangian, x: Array, direction: Array, lengths: Array) -> Any:
    """The objective at x and at each length; its lower bounds there; and whether all are feasible.

    The direction is known only to rounding, so each point comes with some neighbours, and a value
    counts for no more than they all agree on.
    """
    blurs = noise((2, x.size), x.dtype) * (lagrangian.precision.parallel / constants.FAR_MARGIN / 2)
    alternating = 1 - 2 * (jnp.arange(x.size) % 2).astype(x.dtype)
    blurs = jnp.stack([blurs[0], jnp.copysign(blurs[1], blurs[0]) * alternating])
    directions = direction[None] * (1 + jnp.concatenate([0 * blurs[:1], blurs, -blurs]))
    far = (x[None, None] + lengths[:, None, None] * directions[None]).reshape(-1, x.size)
    points = jnp.concatenate([x[None], far])

    def lowest(values: Array) -> Array:
        near = values[1:].reshape(len(lengths), len(directions), *values.shape[1:])
        near = jnp.where(jnp.isnan(near), np.inf, near)
        least, most = near.min(axis=1), near.max(axis=1)
        return least - jnp.where(least < most, constants.FAR_MARGIN * (most - least), 0)

    def rises(values: Array) -> Array:
        return (lowest(values) > 2 * abs(values[:1])).sum()

    def on_block(term: Passes, block: Block) -> tuple[tuple[Array, Array], None]:
        values = _values(term, points, block)
        if not term.rows.is_constraint:
            return (values.sum(axis=(1, 2)), jnp.zeros((), int)), None
        risen = rises(values) + (0 if term.rows.one_sided else rises(-values))
        return (jnp.zeros(len(points), x.dtype), risen), None

    nearest = jax.vmap(lambda x: lagrangian.domain.inside(x, 0, None))(points)
    outside = abs(points - nearest) - lagrangian.precision.parallel * abs(points)
    found = [
        t.map(functools.partial(on_block, t), None, len(points))[0] for t in _terms(lagrangian)
    ]
    objective, risen = map(total, zip(*found, strict=True))
    return (
        objective[0],
        objective[1 :: len(directions)],
        lowest(objective),
        risen + rises(outside) == 0,
    )
