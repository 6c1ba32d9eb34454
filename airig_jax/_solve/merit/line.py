"""ψ along a direction: where it is least, and the multipliers that the direction aims at."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import Arrays, change_in, dot, total, vector_sum, where
from ..corners.kind import summed
from ..flow import while_loop
from .model import Model, PartModel


class Stop(NamedTuple):
    length: Array
    slope: Array  # the size of ψ's slope there, over the first
    blocked: Array  # the search met values that are not finite


class _Bracket(NamedTuple):
    length: Array  # to be tried next, or at the end to be taken
    low: Array
    high: Array
    low_slope: Array  # as shares of the first slope's size
    high_slope: Array
    tries: Array
    going: Array


class Line:
    def __init__(self, model: Model, direction: Array) -> None:
        self._model, self._direction = model, direction
        self._moves = [part.lagrangian.moves(direction) for part in model.parts]
        self._tilts = [dot(part.tilt.slope, direction) for part in model.merit.parts if part.tilt]

    def aimed_multipliers(self, kept: Array) -> Arrays:
        """Each is kept inside its set by itself, so no single corner shortens the step."""
        found = []
        for own, moves in zip(self._model.parts, self._moves, strict=True):
            changes = own.lagrangian.changes(moves)
            for site, corners, dz in zip(own.part.sites, own.corners, changes, strict=True):
                share: Any = constants.KEPT_DISTANCE if site.kind.keeps_barrier else kept
                aimed = corners.slope + corners.bend(dz)
                found.append(site.kind.inside(aimed, corners.multiplier, share))
        return found

    def slope(self, length: Array) -> Array:
        """NaN where anything is not finite."""
        pairs = zip(self._model.parts, self._moves, strict=True)
        slopes = (self._slope_of(own, moves, length) for own, moves in pairs)
        return total([*slopes, *self._tilts], 0 * length)

    def _slope_of(self, own: PartModel, moves: Arrays, length: Array) -> Array:
        part, step = own.part, (self._model.x, self._direction, length)
        given = zip(part.fronts, own.leaves, moves, strict=True)
        leaves, slopes_of_leaves = zip(
            *(f.along(*step, *before) for f, *before in given), strict=True
        )

        hook = own.hook(lambda rounded, z: summed(rounded.slope * change_in(z)) + rounded.excess)

        def summands(*leaves: Array) -> Array:
            return part.summands([*leaves], hook, own.signs)[0]

        values, slopes = jax.jvp(summands, leaves, slopes_of_leaves)
        slope = vector_sum(slopes + 0 * values)
        return slope if part.is_constraint else own.weight * slope

    def minimum(self, gain: Array, longest: Array, fine: Array, wanted: Array) -> Stop:
        """Near the root of ψ's slope, which is −`gain` at 0.

        Values are never compared, so float32 does as well as float64.
        """
        eps = constants.Precision.of(gain.dtype).eps
        share = where(fine, constants.FINE_SEARCH, gain.dtype.type(1))
        narrowest = where(fine, 4 * eps, gain.dtype.type(eps**0.5))

        def narrowed(now: _Bracket) -> _Bracket:
            length, slope = now.length, self.slope(now.length) / gain
            slope = where(jnp.isfinite(slope), slope, np.inf)
            down = slope < 0
            good = slope >= -share * constants.STILL_FALLING
            good &= slope <= share * constants.ALREADY_RISING
            good |= down & (length >= longest)
            low, low_slope = where(down, length, now.low), where(down, slope, now.low_slope)
            high, high_slope = where(down, now.high, length), where(down, now.high_slope, slope)
            # Without a bracket the factor grows at each try, since a step may be wrong by any.
            factor = jnp.minimum(jnp.exp2(now.tries + 1), 256)
            secant = low + (high - low) * jnp.clip(low_slope / (low_slope - high_slope), 0.5, 0.9)
            following = where(high > 4 * low, jnp.sqrt(low) * jnp.sqrt(high), secant)
            following = where(low > 0, following, high / factor)
            # Beyond a stiff corner the slope is a steep line, which leads back to the root.
            back = high - high_slope * (now.high - high) / (now.high_slope - high_slope)
            leads_back = ~down & (low < back) & (back < high) & (high_slope > constants.STEEP)
            following = where(leads_back, back, following)
            following = where(high < np.inf, following, jnp.minimum(length * factor, longest))
            good |= down & (high_slope == np.inf) & (length >= constants.TO_THE_WALL * high)
            going = ~good & (now.tries < constants.MOST_LINE_TRIES) & (high - low > narrowest * low)
            length = where(good, length, where(going, following, low))
            return _Bracket(length, low, high, low_slope, high_slope, now.tries + 1, going)

        zero, one, infinity = (gain.dtype.type(each) for each in (0, 1, np.inf))
        first = _Bracket(
            jnp.minimum(longest, 1), zero, infinity, -one, one, zero, wanted & (gain > 0)
        )
        last = while_loop(lambda now: now.going, narrowed, first, cheap=True)
        slope = where(last.length == last.low, -last.low_slope, last.high_slope)
        return Stop(last.length, slope, last.high_slope == np.inf)
