"""The solution of the problem whose corners all keep a barrier of weight μ, by the method's steps.

A row then rests where its multiplier times its slack is μ. A kink whose value costs w for each unit
is rounded over μ / w, as it would be if it were written with rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.problem import Problem
from ..._problem.result import Status
from .. import constants
from ..arrays import Arrays, any_of, largest, norm, where
from ..corners.kind import Rounding
from ..flow import while_loop
from ..loop import searched
from ..merit.merit import Merit
from ..merit.model import Model, PartModel
from ..state import Phase, State
from ..systems.plan import SystemPlan
from ..verdicts.certificates import certificate
from .linearisation import Point, Smoothed, Solution, sharpest


class _Search(NamedTuple):
    state: State
    spans: Arrays  # μ / w for each kink; None for rows
    steps: Any
    gain: Any  # of the last one
    settled: Any


def smoothed_point(problem: Problem, plan: SystemPlan, exact: State, mu: Array) -> Point:
    merit = Merit(problem)
    system, zero = plan.system(merit), merit.number(0)
    usable = (exact.course.phase == int(Status.SOLVED)) & (mu >= 0) & (mu < np.inf)
    least = sharpest(system, exact)

    def going(now: _Search) -> Array:
        return usable & ~now.settled & (now.steps < constants.MOST_SMOOTHING_STEPS)

    def stepped(now: _Search) -> _Search:
        state, path = now.state, now.state.path
        before = Model(merit, state, merit.leaves(state.x), _roundings(merit, state, now.spans, mu))
        spans = _spans(before, state, now.spans, mu)
        model = _model(merit, state, spans, before.multipliers, mu)
        found = certificate(model, state, zero)
        step, aimed = searched(system, state, model, found, constants.MOST_PRODUCTS, going(now))
        pairs = (pair for pair in zip(spans, now.spans, strict=True) if pair[0] is not None)
        drifting = any_of((abs(a - b) > constants.SETTLED_SPAN * a).any() for a, b in pairs)
        # Under a barrier the gain over μ is the squared error, as a share of the slacks.
        near = step.gain <= merit.precision.half_digits * mu + merit.precision.faint * found.noise
        near |= step.norm <= merit.precision.long_sum * found.norm
        # Narrow corners would block the steps, so they come only once the steps are Newton's own.
        exact_step = step.misfit < constants.LEFT_BY_A_FULL_STEP
        # As in the solve itself, they pass the system's floor while the centres converge slowly.
        slow = ~near & (step.gain > constants.SUFFICIENT_PROGRESS * now.gain) & (step.passes == 0)
        floor = where(slow, merit.precision.faint * found.norm, least.width)
        narrower = jnp.clip(floor, constants.FASTEST * path.width, path.width)
        width = where(exact_step, narrower, path.width)
        state = state._replace(
            x=state.x + step.length * step.direction,
            multipliers=aimed,
            path=path._replace(centres=aimed, width=width),
            course=state.course._replace(follow=np.False_),
        )
        return _Search(state, spans, now.steps + 1, step.gain, near & ~drifting & (now.steps > 0))

    width = jnp.maximum(where(mu > 0, constants.WARM_WIDTH * exact.scales.distance, 0), least.width)
    force = largest([least.force, exact.scales.force, mu / exact.scales.distance])
    first = exact._replace(
        path=least._replace(width=width, dropped=np.int32(0), force=force),
        course=exact.course._replace(phase=np.int32(Phase.OPTIMISE), follow=np.True_),
    )
    spans = [
        None if site.kind.is_constraint else jnp.zeros(site.scalars, merit.dtype)
        for site in merit.sites
    ]
    last = while_loop(
        going, stepped, _Search(first, spans, np.int32(0), merit.number(np.inf), mu == 0)
    )
    model = _model(merit, last.state, last.spans, last.state.multipliers, mu)
    corners = [each for own in model.parts for each in own.corners]
    weights = [each for own in model.parts for each in own.lagrangian.weights]
    smoothed = Smoothed([c.rounding for c in corners], [c.excess for c in corners], weights)
    return Point(Solution(last.state.x, last.state.multipliers), usable & last.settled, smoothed)


def _roundings(merit: Merit, state: State, spans: Arrays, mu: Array) -> list[Rounding]:
    roundings = merit.roundings(state, merit.number(0))
    for i, (site, span) in enumerate(zip(merit.sites, spans, strict=True)):
        centre, width, size, barrier = roundings[i]
        span = mu / size if span is None else span
        span = jnp.maximum(span, barrier * width) if site.kind.keeps_barrier else span
        width = width if site.kind.is_constraint else width + span
        roundings[i] = Rounding(centre, width, size, span / width)
    return roundings


def _model(merit: Merit, state: State, spans: Arrays, forces: Arrays, mu: Array) -> Model:
    """Where something depends on a kink's rounded value, that must not lag behind the spans.

    `forces` are the multipliers that those were found from.
    """
    roundings, leaves = _roundings(merit, state, spans, mu), merit.leaves(state.x)
    for index, (part, places) in enumerate(zip(merit.parts, merit.places, strict=True)):
        if not part.nested:
            continue
        # The value is measured from the centre, which matters little under a barrier.
        own = PartModel(merit, index, state, leaves[index], roundings)
        for i, corners in enumerate(own.corners, places.start):
            if not merit.sites[i].kind.is_constraint:
                centre, *_, share = roundings[i]
                centre += share * (corners.slope - centre)
                roundings[i] = roundings[i]._replace(centre=centre)
        # Kinks lift their row by about μ over its multiplier. Held still during a step, that lift
        # would make the multiplier swing, so it moves from the row into the row's barrier.
        if part.is_constraint and part.sites[-1].shape[-1] == 1:
            own = PartModel(merit, index, state, leaves[index], roundings)
            centre, width, size, barrier = roundings[places.stop - 1]
            lift = jnp.maximum(own.rows - own.exact, 0) / width
            barrier += lift * forces[places.stop - 1] / size
            roundings[places.stop - 1] = Rounding(centre - size * lift, width, size, barrier)
    return Model(merit, state, leaves, roundings)


def _spans(model: Model, state: State, old: Arrays, mu: Array) -> Arrays:
    found, merit = list(old), model.merit
    extent = state.scales.distance + norm(state.x / state.scales.units)
    for own, places, plain in zip(model.parts, merit.places, state.course.plain, strict=True):
        for i, weight in enumerate(own.lagrangian.weights, places.start):
            if old[i] is not None:
                widest = constants.LONGEST_STEP * extent * state.scales.steepness[i]
                span = jnp.minimum(mu / abs(weight), widest)
                if own.part.curved:  # a wider kink costs more, so the plain rule would swing
                    span = where(old[i] > 0, jnp.sqrt(span) * jnp.sqrt(old[i]), span)
                is_plain = plain is not None and merit.sites[i].is_bare
                found[i] = where(plain, 0, span) if is_plain else span
    return found
