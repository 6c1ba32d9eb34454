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
from .arrays import (
    Array,
    clip,
    finite_part,
    is_known,
    joined,
    maximum,
    minimum,
    reduced,
    sqrt,
    total,
    where,
)
from .certificates import Measurement
from .derivatives import each_direction, gathered_records
from .flow import when
from .lagrangian import Lagrangian, compiled_pass
from .merit import Merit
from .phases import code
from .state import Groups, Point


def _terms(lagrangian: Lagrangian) -> list[Passes]:
    """As they were written: `bound.terms` has some of them taken apart."""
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
    objective, dip, blur = _probed(merit, point.x, steps, found)

    size = 1 + abs(found.objective)
    coarse = where(optimising, constants.TRUSTED_BLUR * tol * size, constants.TRUSTED_BLUR * margin)
    differs = optimising & ~(abs(objective - found.objective) <= coarse)
    slack = stake + where(optimising, found.gap * size, 0) + constants.BLUR_MARGIN * blur
    doubt = where(dip > slack, code(Doubt.VALUES), code(Doubt.NONE))
    return where((blur > coarse) | differs, code(Doubt.ROUNDING), doubt)


def _probed(merit: Merit, x: Array, steps: Array, found: Measurement) -> tuple[Array, Array, Array]:
    """The objective at x; how far the Lagrangian dips below its plane; and its rounding error."""
    lagrangian, x = merit.lagrangian, x[None]
    signs = noise((len(steps) + constants.ROUNDING_PROBES, x.size), x.dtype)
    steps, jitter = steps * signs[: len(steps)], lagrangian.precision.eps * signs[len(steps) :]
    around = x + joined([constants.OUTWARD * x, steps, -steps])
    u = [found.multipliers[i] for i, group in lagrangian.limits.items() if group.hard]
    points, objective, pressed = _sums(lagrangian, x, around, x + x * jitter, u)
    values, moves = merit.cost_weight * objective + pressed, points[1:] - x
    plane = joined([moves[:1] @ (found.slope - found.residual), moves[1:] @ found.slope])
    above = finite_part(values[1:] - values[0] - plane)
    return objective[0], -above[: len(around)].min(), abs(above[len(around) :]).max()


@compiled_pass
def _sums(lagrangian: Lagrangian, x: Array, around: Array, near: Array, u: Groups) -> Any:
    """All the points, and at each the objective and Σ u·row over the constraints."""
    if lagrangian.domain.restricts:
        # A function need not be convex, or even defined, outside the domain.
        around = jax.vmap(lagrangian.domain.inside)(around)
    points, given = jnp.concatenate([x, around, near]), iter(u)

    def on_block(term: Passes, block: Block) -> tuple[Array, None]:
        values = _values(term, points, block)
        if block.extra is not None:
            values = jnp.where(block.extra[None] != 0, block.extra[None] * values, 0)
        return values.sum(axis=(1, 2)), None

    def summed(term: Passes, u: Array) -> Array:
        if u is None or term not in lagrangian.capacities or term.rows.sparse:
            return term.map(functools.partial(on_block, term), u, len(points))[0]
        pressed, size = (u != 0).any(axis=1), gathered_records(term.rows)
        return term.sum_selected(lambda block: on_block(term, block)[0], zeros, pressed, u, size)

    zeros = jnp.zeros(len(points), x.dtype)
    sums = [zeros, zeros]
    for term in _terms(lagrangian):
        hard = term.rows.is_constraint
        sums[hard] += summed(term, next(given) if hard else None)
    return points, *sums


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

    def all_the_way() -> Array:
        start, middles, lowest, escapes = _far_values(lagrangian, x, direction, lengths)
        line = start + (middles[0] - start) * (lengths / reach) / 2
        # As far as the digits of x reach, no allowance is made for the direction's error.
        linear = (where(lengths * precision.eps < size, middles, lowest) < line).all()
        earlier_fall = maximum(middles[-5] - middles[-3], 0)
        steady = lowest[-1] < middles[-3] - constants.STEADY_FALL * earlier_fall
        # Along a ray of solutions it is level, and would seem to fall by the direction's error.
        falls = middles[0] + (middles[0] - lowest[0]) < start
        return escapes & falls & (linear | slowly & steady & (lowest < start).all())

    if lagrangian.dense and not is_known(x):
        return all_the_way()  # such a program would pay more to compile a first look than it saves
    # A solution that is merely far off brings every turn here, and the nearest probe shows that.
    return when(_is_lower(lagrangian, x + reach * direction, x), all_the_way, np.False_)


@compiled_pass
def _is_lower(lagrangian: Lagrangian, there: Array, here: Array) -> Array:
    def on_block(term: Passes, block: Block) -> tuple[Array, None]:
        return _values(term, jnp.stack([there, here]), block).sum(axis=(1, 2)), None

    costs = [term for term in _terms(lagrangian) if not term.rows.is_constraint]
    sums = (term.map(functools.partial(on_block, term), None, 2)[0] for term in costs)
    return jnp.less(*sum(sums, jnp.zeros(2, here.dtype)))


@compiled_pass
def _far_values(lagrangian: Lagrangian, x: Array, direction: Array, lengths: Array) -> Any:
    """The objective at x and at each length; its lower bounds there; and whether all are feasible.

    The direction is known only to rounding, so each point comes with some neighbours, and a value
    counts for no more than they all agree on.
    """
    precision = lagrangian.precision
    blurs = noise((2, x.size), x.dtype) * (precision.parallel / constants.FAR_MARGIN / 2)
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
        """A convex row that rises at all will be violated in the end."""
        return (lowest(values) > values[:1] + precision.half_digits * abs(values[:1])).sum()

    def on_block(term: Passes, block: Block) -> tuple[tuple[Array, Array], None]:
        values = _values(term, points, block)
        if not term.rows.is_constraint:
            return (values.sum(axis=(1, 2)), jnp.zeros((), int)), None
        risen = rises(values) + (0 if term.rows.one_sided else rises(-values))
        return (jnp.zeros(len(points), x.dtype), risen), None

    # A projection overflows later than a function does, so the domain is probed further still.
    remote = direction / abs(direction).max() * np.finfo(x.dtype).max ** constants.REMOTE_POWER
    ends = jnp.stack([x, points[-len(directions)], x + remote])
    nearest = jax.vmap(lagrangian.domain.inside)(ends)
    outside = abs(ends - nearest) - precision.parallel * abs(ends)
    leaves = (outside[1:] > 2 * abs(outside[:1])).any()
    found = [
        t.map(functools.partial(on_block, t), None, len(points))[0] for t in _terms(lagrangian)
    ]
    objective, risen = map(total, zip(*found, strict=True))
    escapes = (risen == 0) & ~leaves
    return objective[0], objective[1 :: len(directions)], lowest(objective), escapes
