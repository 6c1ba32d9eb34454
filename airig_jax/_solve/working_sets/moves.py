"""What all the records make of a round's move: how much of it to take, and how wide ψ must be."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import Arrays, largest, reduced, total, where
from ..flow import when
from ..state import Memory, State, Survey, is_in
from .folding import Folding
from .whole import Outcome


def moved(
    folding: Folding, state: State, small: State, ceiling: Array, going: Array
) -> tuple[State, Array, list[Memory]]:
    """The next state but for its fold, and then the doubt and the memories for that.

    The objective may rise to the `ceiling`. Unless it is `going` on, the move is taken as it is.
    """
    sets, distance = folding.sets, small.scales.distance
    outcomes = {i: own.whole.outcome(small, own.places, own.all_counts) for i, own in sets.items()}
    found = list(outcomes.values())
    error = largest(each.error for each in found)
    lengths = (each.length for each in found)
    length = functools.reduce(jnp.minimum, lengths, constants.MOST_ERROR * distance / error)
    if any(part.tilt for part in folding.small.terms):
        cold = is_in(state.course.survey, Survey.COLD)
        length = where(cold | (_objective(folding, small, outcomes) <= ceiling), length, 0)
    length = where(~going | (length > constants.NEARLY_ALL), 1, length)
    x = where(length == 1, small.x, state.x + where(length > 0, length * (small.x - state.x), 0))

    def at_x() -> list[Arrays]:
        return [[front.leaves(x) for front in own.whole.part.fronts] for own in sets.values()]

    leaves = when(length < 1, at_x, [each.leaves for each in found])
    given = zip(leaves, sets.values(), found, strict=True)
    memories = [Memory(now, ~own.left_out, each.surprise) for now, own, each in given]

    # A move that is refused may have gone astray because ψ was too wide.
    refused = constants.LEAST_SHARPENING * folding.start.path.barrier
    widest = where(length > 0, constants.COLD_WIDTH * distance, refused)
    width = where(going, jnp.minimum(constants.ERROR_WIDTH * error, widest), 0)
    small = small._replace(course=small.course._replace(placed=small.course.placed & (length == 1)))
    steepness = {i: each.steepness for i, each in outcomes.items()}
    whole = folding.unfolded(_widened(small._replace(x=x), width), steepness)
    return whole, largest(each.doubt for each in found), memories


def _objective(folding: Folding, small: State, outcomes: dict[int, Outcome]) -> Array:
    """Of the whole problem, at the small one's x."""
    found = [each.cost for each in outcomes.values()]
    for i, (part, signs) in enumerate(folding.small.by_part(small.scales.signs)):
        if i not in outcomes and not part.is_constraint:
            leaves = [front.leaves(small.x) for front in part.fronts]
            found += reduced(
                [part.exact(leaves, signs).rows], (), bool(part.term and part.term.sharded)
            )
    return total(found)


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
