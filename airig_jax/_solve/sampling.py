"""How many of a term's records a working set holds, and which."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.bound import BoundProblem
from .._problem.noise import uniform
from .._problem.passes import Passes
from .._problem.subsets import Subset, on_each_device
from .._problem.terms import Equality
from .._tracing.context import on_this_device
from . import constants
from .arrays import Array, is_known, masked, maximum, minimum, reduced, total, where
from .system_plan import DENSE, SPARSE, SystemPlan

# So many distances, taken at random, tell the ranks of the others.
_RANKED = 1024
# Each level of priority holds as many records as all those before it.
_LEVELS = 7


class Claims(NamedTuple):
    """Why each record of a term with corners might be drawn."""

    distances: Array  # from being stiff, in scaled units
    rarities: Array  # as in `Scales`


def capacities(bound: BoundProblem, system: SystemPlan) -> dict[Passes, int]:
    """For each term that is worth sampling, how many of its records each device works on.

    A term without data has its rows sampled instead, if they are affine. Smooth costs are sampled
    only alongside others, for Newton's method needs few passes over them alone.
    """
    n, terms = bound.variables.size, () if system.kind == SPARSE else bound.terms
    found = {term: size for term in terms if (size := _capacity(term, n, system.kind == DENSE))}
    return found if any(map(has_corners, found)) else {}


def has_corners(term: Passes) -> bool:
    """Whether its records matter mostly where they are near a kink."""
    split = term.rows.kinks.split
    return not term.rows.is_cost or (split is not None and split.piecewise_affine)


def _capacity(term: Passes, n: int, dense: bool) -> int:
    rows, count, entries = term.rows, term.count, term.rows.record_entries
    if rows.shared:
        held = dense and rows.width * n <= constants.LARGEST_FIXED_JACOBIAN
        count, entries = rows.width * (held and rows.affine and not rows.is_cost), n
    split = rows.kinks.split
    if split is not None and all(front.shared for front in split.fronts):
        return 0  # its records only compare a few values, which no pass would find sooner
    if rows.kind is Equality or count * max(entries, n) < constants.LEAST_DRAWN_ENTRIES:
        return 0
    if dense:
        # A record of many data points says as much as many records do.
        each = n / max(entries / n, 1)
        most = constants.MOST_DRAWN * n if has_corners(term) else constants.DRAWN_FOR_A_COST * each
        wanted = max(count * constants.DRAWN_SHARE, constants.LEAST_DRAWN * each)
        wanted = min(wanted, max(most, constants.FEW_RECORDS))
        wanted = max(wanted, count * constants.LEAST_DRAWN_SHARE, constants.LEAST_SAMPLE)
    else:
        wanted = count / constants.WORTH_DRAWING if has_corners(term) else count
    if wanted * constants.WORTH_DRAWING > count:
        return 0
    return math.ceil(wanted * max(term.counts) / term.count)


def drawn(term: Passes, size: int, claims: Claims | None, spread: Array, salt: Array) -> Subset:
    """A sample of `size` records on each device, with weights that make its sums unbiased.

    It prefers the rare ones and those near a corner, and holds the nearest with weight 1 unless too
    many are stiff. With `spread` a part of it is even, and without `claims` all of it.
    """
    given = spread, salt
    records = term.rows.records.size if claims is None else len(claims.distances)
    chance = uniform((records,), term.rows.dtype, salt)
    if term.count < term.rows.records.size:
        chance = where(term.valid(), chance, np.inf)

    def on_device(chance: Array, claims: Claims | None) -> Subset:
        spread, salt = on_this_device(given)
        if claims is None:
            return _by_priority(chance, None, size)
        distances, rarities = claims
        stiff, summed = reduced([(distances <= 0).astype(chance.dtype), rarities])
        nearest = maximum(constants.STIFF_MARGIN * stiff, constants.NEAREST_SHARE * size)
        counted = spread | (rarities > constants.RARE * summed / len(rarities))
        least = masked(constants.SPREAD_SHARE * maximum(nearest, size) / summed * rarities, counted)
        priority = maximum(_by_rank(distances, nearest, salt), least)
        return _by_priority(chance, priority, size)

    return on_each_device(term, on_device, chance, claims)


def _by_rank(distances: Array, nearest: Array, salt: Array) -> Array:
    """1 for so many of the nearest, and then about the inverse square of the rank."""
    count, dtype, library = len(distances), distances.dtype, _library(distances)
    places = (uniform((_RANKED,), dtype, salt + 1) * (count - 1)).astype(np.int32)
    ranks = nearest * (2.0 ** np.arange(_LEVELS) * _RANKED / count).astype(dtype)
    ranked = library.sort(distances[places])[minimum(ranks, _RANKED - 1).astype(np.int32)]
    limits = where(ranks < _RANKED, ranked, np.inf)
    levels = total((distances > limits[i]).astype(np.int8) for i in range(_LEVELS))
    return library.asarray(0.25 ** np.arange(_LEVELS + 1), dtype)[levels]


def _by_priority(chance: Array, priority: Array | None, size: int) -> Subset:
    """Priority sampling (Duffield, Lund and Thorup); the last key taken sets the bar."""
    keys = chance if priority is None else chance / priority
    places: Array
    if is_known(keys):
        places = np.sort(np.argpartition(keys, size)[:size])
    else:
        places = lax.top_k(-keys.astype(np.float32), size)[1]
    if priority is None:
        (real,) = reduced([(chance < np.inf).astype(keys.dtype)])
        return Subset(places, maximum(real / size, 1) + 0 * places.astype(keys.dtype))
    (bar,) = reduced(peaks=[keys[places]])
    return Subset(places, maximum(1 / (priority[places] * bar), 1))


def thinned(u: Array, strengths: Array, most: int, salt: Array) -> Array:
    """Multipliers with the same mean, of which about `most` records have any: the strongest."""
    count, summed = reduced([(strengths > 0).astype(u.dtype), strengths], sharded=True)
    share = where(count > most, most / summed, np.inf)
    chance = minimum(share * maximum(strengths, np.finfo(u.dtype).tiny), 1)
    kept = uniform(chance.shape, u.dtype, salt) < chance
    return u * where(kept, 1 / chance, 0)[:, None]


def _library(array: Array) -> Any:
    return np if is_known(array) else jnp
