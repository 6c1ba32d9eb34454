"""aIR-IG in the scaled variables, in restarted rounds that find their own step size.

It runs before the Newton steps or instead of them, and is judged by the same certificate.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._incremental.step import agent_step, averaged
from .._problem.agents import Agent, sweep
from .._problem.result import Doubt, Status
from .._problem.rows import Block, Rows
from .._problem.trees import replace
from .._tracing.context import on_this_device
from . import constants
from .arrays import Arrays, norm, where
from .merit.merit import Merit
from .merit.model import Model
from .state import Phase, Settings, State, Stride, Survey, is_in
from .verdicts.certificates import certificate
from .verdicts.logbook import noted
from .verdicts.verdict import is_accurate, reviewed

# A round is long enough to creep along the floor of a kinked valley, and grows as steps shorten.
_ROUND_STEPS, _LEAST_ROUND_EPOCHS, _ROUND_GROWTH = 600, 6, 1.2
# Even a small budget must hold enough rounds for the step to shrink.
_LEAST_ROUNDS = 12
# Within a round the step falls as 1/√k, by this factor in all.
_ROUND_DECAY = 3.0
# No step is longer than this many typical ones.
_LONGEST_STRIDE = 2.0
# The weights of the average grow as k to this power, which forgets the first, long steps.
_AVERAGE_POWER = 3
# The share of each epoch in the running norm of a typical direction.
_NORM_UPDATE = 0.1
# The step doubles if the average moved by this share of all the steps laid end to end.
_STRAIGHT_PATH = 0.15
# While the average still moves, the step shrinks by this share of a halving in each round.
_SLOW_HALVING = 0.25
# ρ = 1/η first holds a typical force this many times nearer than a typical distance. It grows by a
# factor for each halving of the step: more slowly, as in the published schedules.
_FIRST_RHO, _RHO_PER_HALVING = 30.0, 1.5
# After this many halvings the step is lost in the tolerance.
_MOST_HALVINGS = 22
# After Newton steps it also stops once so many rounds gain less than so many tolerances.
_MOST_IDLE_ROUNDS, _IDLE_GAIN = 2, 10.0


def airig_round(merit: Merit, state: State, settings: Settings, live: Array) -> State:
    """Judge the state's point, and then move to the average of a round of epochs from there."""
    tol, stride, warming_up = settings.tol, state.stride, is_in(state.course.phase, Phase.WARM_UP)
    state = _penalties(state)
    model = Model(merit, state, merit.leaves(state.x), merit.roundings(state, tol))
    found = certificate(model, state, tol)

    flat = found.residual_norm <= tol * state.scales.force * merit.sharing
    claimed = (
        flat & is_accurate(found, np.True_, tol) & found.is_feasible(tol) & (not settings.polish)
    )
    doubt: Any = np.int32(Doubt.NONE)
    if not settings.polish:
        doubt = reviewed(model, state, found, claimed, live & claimed, True, tol).doubt
    solved = claimed & (doubt == int(Doubt.NONE))
    logbook = noted(state, model.multipliers, found, jnp.array(True), solved, tol)
    last = state.logbook.history.objective[jnp.maximum(state.logbook.entries - 1, 0)]
    idle = abs(found.objective - last) <= _IDLE_GAIN * tol * (1 + abs(found.objective))
    idle_rounds = where(idle & (stride.halvings > 0), stride.idle_rounds + 1, 0)
    stalled = stride.halvings >= _MOST_HALVINGS
    stalled |= (idle_rounds >= _MOST_IDLE_ROUNDS) & settings.polish & ~warming_up
    ended = solved | stalled | ~found.finite

    # The last round of a budget is judged by one that takes no epoch.
    left = where(warming_up, settings.airig_epochs, settings.max_epochs) - state.epochs
    planned = (_LEAST_ROUND_EPOCHS * _ROUND_GROWTH ** jnp.maximum(stride.halvings, 0)).astype(
        np.int32
    )
    planned = jnp.maximum(planned, _ROUND_STEPS // merit.bound.agents)
    allowed = where(warming_up, left, jnp.maximum(settings.max_epochs // _LEAST_ROUNDS, 2))
    left = jnp.minimum(left, settings.max_epochs - state.epochs)
    epochs = where(live & ~ended, jnp.clip(jnp.minimum(allowed, left), 0, planned), 0)
    reach = state.scales.distance * (merit.n / merit.bound.agents) ** 0.5 / 2 * 0.5**stride.halvings
    average, direction_norm = _epochs(model, reach, stride.direction_norm, epochs)

    # Once the average moves no further than the iterates jitter, only a shorter step helps.
    travelled = norm((average - state.x) / state.scales.units)
    usable = jnp.isfinite(travelled + direction_norm + merit.bound.measure(average).objective)
    too_short = usable & (
        travelled > _STRAIGHT_PATH * merit.bound.agents * reach * epochs.astype(tol.dtype)
    )
    halvings = where(
        too_short, -1, where(~usable | (travelled < reach), 1, merit.number(_SLOW_HALVING))
    )
    stride = Stride(
        stride.halvings + where(epochs > 0, halvings, 0),
        where(usable, direction_norm, 0),
        idle_rounds,
    )
    # The last step towards a wall is never taken: a log may be undefined there.
    share = 1 - constants.WALL_MARGIN * merit.domain.walled
    x = where(usable, state.x + share * (average - state.x), state.x)

    work = replace(state.work, airig_epochs=state.work.airig_epochs + epochs)
    warmed_up = warming_up & (stalled | (state.epochs + epochs >= settings.airig_epochs))
    phase = where(stalled, np.int32(Status.STALLED), state.course.phase)
    phase = where(warmed_up, np.int32(Phase.OPTIMISE), phase)
    phase = where(
        found.finite, where(solved, np.int32(Status.SOLVED), phase), np.int32(Status.NON_FINITE)
    )
    course = state.course._replace(
        phase=phase,
        survey=where(warmed_up, np.int32(Survey.COLD), np.int32(Survey.NONE)),
        follow=np.True_,
        placed=epochs == 0,
        doubt=where(doubt > 0, doubt, state.course.doubt),
    )
    return state._replace(x=x, course=course, stride=stride, logbook=logbook, work=work)


def _penalties(state: State) -> State:
    """aIR-IG descends f + φ/η, which is ψ with no barrier, no centres, and ρ = 1/η."""
    width = state.scales.distance * _RHO_PER_HALVING**-state.stride.halvings
    path = state.path._replace(width=width, barrier=width * 1e-6, dropped=np.int32(1))
    return state._replace(path=path._replace(force=_FIRST_RHO * state.scales.force))


def _epochs(model: Model, reach: Array, typical: Array, epochs: Array) -> tuple[Array, Array]:
    """The average after so many epochs from x, and a typical direction's norm."""
    merit, bound = model.merit, model.merit.bound
    extras: Arrays = []
    for part, own in zip(merit.terms, model.parts, strict=False):
        rows = None if part.term.rows.is_cost else own.corners[-1].rounding
        rho: Any = rows and (rows.size / rows.width)[..., 0]
        extras.append(rho.mean(axis=1, keepdims=True) if part.matrix_rows else rho)

    def weigh(term: Rows, rows: Array, block: Block) -> Array:
        if term.is_cost:
            return jnp.ones_like(rows)
        lower, upper = term.interval(block)
        if term.is_constraint:
            return jnp.clip(block.extra * rows, lower, upper)
        share = 0.5 if term.one_sided else 1.0  # of the row that is the kink's z
        return (lower + upper) / 2 + (upper - lower) / 2 * jnp.clip(
            block.extra * share * rows, -1, 1
        )

    def epoch(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, average, typical = carry
        k = index.astype(x.dtype)
        decay = lax.rsqrt(1 + (_ROUND_DECAY**2 - 1) * k / epochs.astype(x.dtype))

        def step(carry: tuple[Array, Array, Array], agent: Agent) -> Any:
            scale, length, usual = on_this_device((model.units, reach * decay, typical))

            def move(x: Array, direction: Array) -> Array:
                square = jnp.sum((scale * direction) ** 2) / _LONGEST_STRIDE**2
                square = jnp.maximum(jnp.maximum(square, usual**2), merit.precision.tiny)
                x -= length * lax.rsqrt(square) * scale**2 * direction
                return x + bound.negative_part(x)

            x, direction = agent_step(agent, carry[0], weigh, move)
            return x, carry[1] + x, carry[2] + jnp.sum((scale * direction) ** 2)

        start = x, jnp.zeros_like(x), jnp.zeros((), x.dtype)
        x, summed, squares = sweep(bound, step, start, extras=extras)
        weight = merit.number(_AVERAGE_POWER + 1)
        average = averaged(average, summed / bound.agents, weight, k + weight)
        latest = jnp.sqrt(squares / bound.agents)
        return x, average, where(typical > 0, typical + _NORM_UPDATE * (latest - typical), latest)

    return lax.fori_loop(np.int32(0), epochs, epoch, (model.x, model.x, typical))[1:]
