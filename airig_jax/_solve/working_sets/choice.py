"""Which of a term's records a working set holds, and for how many each of them stands."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.noise import evenly_spread
from .. import constants
from ..arrays import Arrays, positive, total, where
from ..constants import Precision
from ..merit.set_sizes import has_curvature
from ..state import Fold, State, Survey, is_in
from .whole import Whole, by_record


def chosen(whole: Whole, size: int, state: State, fold: Fold) -> tuple[Array, Array]:
    """Their places and counts, by priority sampling: the highest scores, each over its luck."""
    scores = _scores(whole, size, state)[:, 0]
    if whole.part.is_constraint:
        # Scattered rows need no luck, and are done before it counts. It keeps rows from all along a
        # fine grid and, as it never changes, forgets none by chance.
        power = constants.LUCK_GROWTH * (fold.rounds + 1).astype(scores.dtype)
        luck = evenly_spread(len(scores), scores.dtype) ** jnp.minimum(power, constants.MOST_LUCK)
        return _highest(scores / luck, size)[1], jnp.ones(size, scores.dtype)

    # Once no kink that was left out has crossed, the nearest stand only for themselves.
    sampled = (fold.contraction > constants.LEAST_CONTRACTION) | has_curvature(whole.part)
    luck = where(sampled, evenly_spread(len(scores), scores.dtype, fold.rounds), 1)
    threshold, places = _highest(scores / luck, size)
    others = jnp.maximum(threshold / scores[places] - 1, 0)
    # The inverse of a sample's curvature is too large on average, by about this factor.
    caution = 1 + jnp.minimum(fold.contraction, 1) ** 2
    return places, 1 + where(sampled, caution * others, 0)


def _highest(priorities: Array, size: int) -> tuple[Array, Array]:
    """The highest of the rest, and their places."""
    # XLA's CPU code is ten times quicker in float32, and if it cannot see the slices below.
    found = lax.top_k(priorities.astype(np.float32), size + 1)
    highest, places = map(lax.optimization_barrier, found)
    return highest[size].astype(priorities.dtype), places[:size]


def _scores(whole: Whole, size: int, state: State) -> Array:
    """How much each record may matter to the next move. Each reason adds up to about 1."""
    part, term, reasons = whole.part, whole.part.term, Arrays()
    real = jnp.ones_like(whole.memory.surprise)
    real = real * term.valid()[:, None] if term.count < len(real) else real
    even = real / term.count
    if whole.watched:
        reach = where(whole.first, 0, constants.NEAR_WIDTHS * state.path.barrier)
        near = total(_nearness(whole, i, reach, size / term.count) for i in whole.watched)
        near *= 1 if part.is_constraint else part.weight
        reasons.append(whole.shares(where(whole.memory.varies, near * real, 0)))
    if part.is_constraint:
        forces = by_record(whole.multipliers[-1] * whole.steepness[-1])
        reasons += [whole.shares(where(whole.memory.varies, forces, 0)), constants.EVEN_ROWS * even]
    reasons.append(where(whole.first | has_curvature(part), even, 0))
    scores = where(is_in(state.course.survey, Survey.COLD), even, total(reasons))
    least = real * Precision.of(np.dtype(np.float32)).tiny  # so a device's padding comes last
    return scores + constants.SURPRISE_WEIGHT * whole.memory.surprise + least


def _nearness(whole: Whole, index: int, reach: Array, share: float) -> Array:
    """Near 1 within `reach` of a corner, and for some of that `share` of all in any case."""
    z, kind = whole.arguments[index], whole.part.sites[index].kind
    gaps = jnp.maximum(-z, 0) if kind.is_constraint else kind.clearance(z)
    distances, precision = gaps / whole.steepness[index], Precision.of(z.dtype)
    finite, logs = gaps < precision.remote, jnp.log(jnp.maximum(distances, reach + precision.tiny))
    count, logs = whole.sums(finite.astype(z.dtype), where(finite, logs, 0))
    reach += constants.NEAR_SHARE * share * jnp.exp(logs / positive(count))
    return by_record((reach / (reach + distances)) ** 2)
