"""Whether the objective falls without limit, by plain values far along a direction."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.noise import noise
from ..._problem.passes import Passes
from ..._problem.rows import Block
from .. import constants
from ..arrays import reduced, total, vector_sum, where
from ..merit.merit import Merit
from ..state import Scales
from .second_opinion import plain_values, within_walls


def falls_for_ever(
    merit: Merit,
    x: Array,
    scales: Scales,
    direction: Array,
    size: Array,
    stake: Array,
    slowly: Array,
) -> Array:
    """`size` is the problem's, and `stake` the work of all the forces on x over its length.

    The objective must keep half of its slope or, if it may fall `slowly`, keep falling by as much
    for each factor in the distance.
    """
    precision, units = merit.precision, scales.units
    scaled = abs(direction / units)
    extent, longest, reach = reduced(peaks=[scaled, abs(direction), abs(x / units)])
    direction = where(scaled > precision.parallel * extent, direction, 0) / extent
    # A start next to a corner makes the problem seem tiny, so the user's own unit counts too.
    farthest = precision.farthest * jnp.maximum(size, extent / longest)
    growth = jnp.maximum(farthest / reach, constants.LONGEST_STEP)
    lengths = reach * growth ** np.linspace(0, 1, constants.FAR_PROBES, dtype=x.dtype)

    start, middles, lowest, escapes = _far_values(merit, x, direction, lengths)
    # Much further out, the direction's error alone might cross a wall.
    escapes &= within_walls(
        merit, scales, (x + constants.FAR_ON_A_RAY * reach * direction)[None]
    ).all()
    line = start + (middles[0] - start) * (lengths / reach) / 2
    # As far as the digits of x reach, no allowance is made for the direction's error.
    linear = (where(lengths * precision.eps < size, middles, lowest) < line).all()
    earlier_fall = jnp.maximum(middles[-5] - middles[-3], 0)
    steady = lowest[-1] < middles[-3] - constants.STEADY_FALL * earlier_fall
    # Along a ray of solutions it is level, and would seem to fall by the direction's error.
    # So it would if rows rose by less than that error hides, times their multipliers.
    hidden = constants.FAR_MARGIN * precision.parallel * stake
    falls = middles[0] + (middles[0] - lowest[0]) + hidden < start
    return escapes & falls & (linear | slowly & steady & (lowest < start).all())


def _far_values(merit: Merit, x: Array, direction: Array, lengths: Array) -> Any:
    """The objective at x and at each length; its lower bounds there; and whether all are feasible.

    The direction is known only to rounding, so each point comes with some neighbours, and a value
    counts for no more than they all agree on.
    """
    precision = merit.precision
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
        values = plain_values(term, points, block)
        if not term.rows.is_constraint:
            return (jax.vmap(vector_sum)(values), jnp.zeros((), int)), None
        risen = rises(values) + (0 if term.rows.one_sided else rises(-values))
        return (jnp.zeros(len(points), x.dtype), risen), None

    found = [t.map(functools.partial(on_block, t), None, len(points))[0] for t in merit.bound.terms]
    objective, risen = map(total, zip(*found, strict=True))
    escapes = risen == 0
    if merit.domain.restricts:
        # A projection overflows later than a function does, so the domain is probed further still.
        remote = direction / abs(direction).max() * np.finfo(x.dtype).max ** constants.REMOTE_POWER
        ends = jnp.stack([x, points[-len(directions)], x + remote])
        outside = abs(ends - jax.vmap(merit.domain.inside)(ends)) - precision.parallel * abs(ends)
        escapes &= ~(outside[1:] > 2 * abs(outside[:1])).any()
    return objective[0], objective[1 :: len(directions)], lowest(objective), escapes
