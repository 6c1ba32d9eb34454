"""Units for variables and corners, and the problem's own length and force."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.noise import noise
from .. import constants
from ..arrays import Arrays, finite_part, largest, norm, positive, reduced, total, where
from ..corners.kind import Kind, length
from ..corners.matrices import trace
from ..flow import choose, while_loop
from ..state import Scales, State, Survey, is_in
from .directions import column_squares, probed
from .expansion import Expansion
from .merit import Merit
from .terms import TermPart


class _Sweep(NamedTuple):
    units: Array
    steepness: Arrays  # 0 for a flat z
    columns: Array
    curvature: Array
    left: Array


def surveyed(merit: Merit, state: State, leaves: list[Arrays]) -> Scales:
    x, old, survey = state.x, state.scales, state.course.survey
    first, signs = is_in(survey, Survey.WARM, Survey.COLD), list(old.signs)
    expansions = []
    for (part, u), own, places in zip(
        merit.by_part(state.multipliers), leaves, merit.places, strict=True
    ):
        if isinstance(part, TermPart):
            signs[places] = signs_of(part, x, own, old.units)
        sites = zip(part.sites, u, part.exact(own, signs[places]).arguments, strict=True)
        slopes = [y if s.kind.is_constraint else s.kind.typical_slope(z) for s, y, z in sites]
        excess = [jnp.zeros(site.scalars, x.dtype) for site in part.sites]
        given = slopes, excess, signs[places], merit.cost_weight(state)
        expansions.append(Expansion(part, x, own, *given))
    costs = (each.gradient() for each in expansions if not each.part.is_constraint)
    pull = finite_part(total(costs, jnp.zeros_like(x)))

    start = _Sweep(
        old.units,
        old.steepness,
        old.columns,
        old.curvature,
        where(first, 2 * constants.MOST_SWEEPS, np.int32(1)),
    )
    found = while_loop(
        lambda now: now.left > 0, lambda now: _swept(expansions, pull, now), start, x
    )
    units, arguments = found.units, [z for each in expansions for z in each.arguments]

    # A typical distance from x to a corner, or to the minimum of the costs.
    peak = positive(reduced(peaks=[abs(pull * units)])[0])
    sums = (pull * units / peak) ** 2, found.curvature * units**2, (x / units) ** 2
    *sums, travelled, slope = reduced([*sums, ((x - state.course.start) / units) ** 2], [abs(pull)])
    strength, bend, size = peak * jnp.sqrt(sums[0]), sums[1] / merit.n, jnp.sqrt(sums[2])
    distance = _typical_distance(merit, state, arguments, found.steepness, strength / bend, size)
    distance = where(first, distance, old.distance)

    extent, steepness = distance + jnp.sqrt(travelled), []
    affine = [all(f.affine for f in part.fronts) for part in merit.parts for _ in part.sites]
    for site, z, steep, is_affine in zip(
        merit.sites, arguments, found.steepness, affine, strict=True
    ):
        # A curved z can be flat here, as x·x − 1 is at 0, and steep where it matters.
        if site.kind.is_constraint or not is_affine:
            steep += _finite_distance(site.kind, z) / extent
        steepness.append(positive(steep))
    force = positive(strength + distance * bend) / merit.sharing
    slope = where(first, jnp.maximum(old.slope, slope), old.slope)
    return Scales(
        units, steepness, signs, found.columns, found.curvature, x, distance, force, slope
    )


def _finite_distance(kind: Kind, z: Array) -> Array:
    distance = kind.distance(z)
    return where(distance < constants.Precision.of(z.dtype).remote, distance, 0)


def _swept(expansions: list[Expansion], pull: Array, now: _Sweep) -> _Sweep:
    """Measure in these units, and then even out the variables' shares of what was measured.

    Each corner has one vote, the costs' gradient one, and their Hessian one for each variable.
    """
    units, n, zeros = now.units, len(now.units), jnp.zeros_like(now.units)
    steepness, columns, bent = [], [], []
    for each in expansions:
        own, squares = probed(each, units, now.left)
        steepness += own
        bent += [squares] * (not each.part.straight)
        if each.part.term and own:
            columns.append(column_squares(each, [1 / positive(a, np.inf) for a in own], now.left))
    column, rows = total(columns, zeros), jnp.sqrt(total(bent, zeros)) * units

    pulls = abs(pull * units)
    whole, strongest = reduced([rows], [pulls])
    of_costs = n * rows / positive(whole) + (pulls / positive(strongest)) ** 2
    (faintest,) = reduced(peaks=[-of_costs])
    alone = (
        (faintest < 0)
        & (faintest > -(constants.UNITS_APART**-2))
        & (now.left > constants.MOST_SWEEPS)
    )
    shares = of_costs + where(alone, 0, column * units**2)
    known = (shares > 0) & (shares < np.inf)
    logs = jnp.log(where(known, shares, 1))
    count, summed_logs = reduced([known.astype(units.dtype), logs])
    change = where(known, summed_logs / positive(count) - logs, 0) / 2
    limit = -math.log(constants.Precision.of(units.dtype).eps)
    # Of n estimates, the worst is off by about n to the power of one over the probes.
    balanced = constants.BALANCED + math.log(n) / constants.PROBES
    going = (now.left > 1) & (reduced(peaks=[abs(change)])[0] > balanced)
    better = choose(going, units * jnp.exp(jnp.clip(change, -limit, limit)), units)
    left = where(going, where(alone, now.left, jnp.minimum(now.left, constants.MOST_SWEEPS)) - 1, 0)
    return _Sweep(better, steepness, column, rows / units**2, left)


def _typical_distance(
    merit: Merit, state: State, arguments: Arrays, steepness: Arrays, newton: Array, size: Array
) -> Array:
    """The geometric mean, unless some row is violated by more."""
    warm, limit = is_in(state.course.survey, Survey.WARM), merit.precision.eps**-1.5

    def counted(distances: Array) -> list[Array]:
        useful = (distances > merit.precision.eps * finite_part(newton)) & (
            distances < limit * (1 + size)
        )
        return [useful.astype(merit.dtype), jnp.log(where(useful, distances, 1))]

    sums, outside = [counted(newton)], []
    for site, z, steep, u in zip(merit.sites, arguments, steepness, state.multipliers, strict=True):
        kind, steep = site.kind, positive(steep, np.inf)
        # A solution lies on the corners that hold it, which says nothing of the problem's size.
        distances = where(warm & kind.holds(u), 0, _finite_distance(kind, z) / steep)
        peaks = [length(kind.violation(z)) / steep] if kind.is_constraint else []
        found = reduced(counted(distances), peaks, site.sharded)
        sums.append(found[:2])
        outside += found[2:]
    count, logs = map(total, zip(*sums, strict=True))
    typical = where(count > 0, jnp.exp(logs / positive(count)), positive(size))
    return largest([typical, *map(finite_part, outside)])


def signs_of(part: TermPart, x: Array, leaves: Arrays, units: Array) -> Arrays:
    """A `where` is a maximum if it picks the larger branch on both sides of x, far off any tie.

    A definite matrix has the sign of its trace.
    """
    if not part.signed:
        return [None] * len(part.sites)
    direction = noise(x.shape, x.dtype) * units * (1 + norm(x / units))
    moves = [front.moves(x, direction) for front in part.fronts]
    signs: Arrays = [
        jnp.ones(s.scalars, x.dtype) if i in part.signed else None for i, s in enumerate(part.sites)
    ]

    def picked(way: Array) -> Arrays:
        _, z, compared = part.exact(
            [a + way * b for a, b in zip(leaves, moves, strict=True)], signs
        )
        return [jnp.sign(z[i]) * jnp.sign(c) for i, c in zip(part.choices, compared, strict=False)]

    picks = jax.vmap(picked)(jnp.array([1, -1], x.dtype)) if part.choices else []
    arguments = part.exact(leaves, signs).arguments if part.determinants else []
    for i, each in zip(part.choices, picks, strict=True):
        signs[i] = jnp.sign(each.sum(axis=0))
    for i in part.determinants:
        signs[i] = jnp.sign(trace(arguments[i]))
    return signs
