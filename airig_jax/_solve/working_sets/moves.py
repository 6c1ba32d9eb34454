"""What all the records make of a round's move: how much of it to take, and how wide ψ must be."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import Arrays, largest, reduced, total, where
from ..flow import when, while_loop
from ..state import Memory, State
from .folding import Folding


class _Trial(NamedTuple):
    length: Array  # to be tried next, or at the end to be taken
    leaves: list[Arrays]  # of the terms with sets
    cuts: Any
    going: Any


def moved(
    folding: Folding, small: State, ceiling: Array, going: Array
) -> tuple[State, Array, list[Memory]]:
    """The next state but for its fold, and then the contraction and the memories for that.

    The objective may rise to the `ceiling`. Unless it is `going` on, the move is taken as it is.
    """
    sets, distance = folding.sets.values(), small.scales.distance
    found = [own.whole.outcome(small, own.places, own.all_counts) for own in sets]
    error, lengths = largest(each.error for each in found), (each.length for each in found)
    bearable = where(error < np.inf, distance / error, 1)
    near = constants.FAR_ON_A_RAY / sizes_from(folding.start.x, small)
    length = functools.reduce(jnp.fmin, [*lengths, bearable, near])
    length = where(~going | (length > constants.NEARLY_ALL), 1, length)
    first = _Trial(length, [each.leaves for each in found], np.int32(0), going)
    tried = functools.partial(_tried, folding, small, ceiling)
    taken = while_loop(lambda now: now.going, tried, first)
    given = zip(taken.leaves, sets, found, strict=True)
    memories = [
        Memory(leaves, ~own.left_out, each.varies, each.surprise) for leaves, own, each in given
    ]

    # A move that had to be cut may have gone astray because ψ was too wide.
    narrower = constants.LEAST_SHARPENING * folding.start.path.barrier
    widest = where(taken.cuts > 0, narrower, constants.COLD_WIDTH * distance)
    width = where(going, jnp.minimum(constants.ERROR_WIDTH * error, widest), 0)
    course = small.course._replace(placed=small.course.placed & (taken.length == 1))
    small = small._replace(x=_between(folding.start.x, small.x, taken.length), course=course)
    whole = folding.unfolded(_widened(small, width), [each.steepness for each in found])
    return whole, largest(each.contraction for each in found), memories


def sizes_from(origin: Array, state: State) -> Array:
    """How far x is, over the size of the origin."""
    units = state.scales.units
    squares = reduced([((state.x - origin) / units) ** 2, (origin / units) ** 2])
    return jnp.sqrt(squares[0]) / (state.scales.distance + jnp.sqrt(squares[1]))


def _between(start: Array, end: Array, length: Array) -> Array:
    return where(length == 1, end, start + where(length > 0, length * (end - start), 0))


def _tried(folding: Folding, small: State, ceiling: Array, now: _Trial) -> _Trial:
    """The move is cut if the whole problem is not finite at its end, or is above the ceiling."""
    x = _between(folding.start.x, small.x, now.length)
    wholes = [own.whole for own in folding.sets.values()]

    def at_x() -> list[Arrays]:
        return [[front.leaves(x) for front in whole.part.fronts] for whole in wholes]

    leaves, costs = when(now.length < 1, at_x, now.leaves), []
    for whole, own in zip(wholes, leaves, strict=True):
        rows = whole.part.exact(own, whole.signs).rows
        costs += whole.sums(0 * rows if whole.part.is_constraint else rows)
    if any(part.tilt for part in folding.small.terms):
        for i, (part, signs) in enumerate(folding.small.by_part(small.scales.signs)):
            if i not in folding.sets and not part.is_constraint:
                rows = part.exact([front.leaves(x) for front in part.fronts], signs).rows
                costs += reduced([rows], (), bool(part.term and part.term.sharded))
    else:
        ceiling = ceiling.dtype.type(np.inf)
    cut = ~(total(costs) < ceiling) & (now.length > 0)
    shorter = where(now.cuts < constants.MOST_CUTS, constants.CUT * now.length, 0)
    return _Trial(where(cut, shorter, now.length), leaves, now.cuts + cut, cut)


def _widened(state: State, width: Array) -> State:
    """To at least this width. Without a barrier, a small error is mended as in a warm start."""
    path, course, bare = state.path, state.course, state.path.dropped > 0
    anew = width > where(bare, constants.WARM_WIDTH * state.scales.distance, path.barrier)
    course = course._replace(
        follow=course.follow | anew & bare,
        error=where(anew, np.finfo(width.dtype).max, course.error),
        settling=where(anew, 0, course.settling),
    )
    path = path._replace(
        width=jnp.maximum(width, path.width),
        barrier=where(anew, width, path.barrier),
        dropped=where(anew, 0, path.dropped),
    )
    return state._replace(path=path, course=course)
