"""aIR-IG in the scaled variables, in restarted rounds that find their own step size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._incremental.step import agent_step, averaged
from .._problem.agents import Agent, sweep
from .._problem.bound import BoundProblem
from .._problem.rows import Block, Rows
from .._tracing.context import on_this_device
from . import constants
from .arrays import Array, clip, isfinite, maximum, minimum, norm, where
from .lagrangian import Lagrangian, compiled_pass
from .line import Trial
from .merit import Merit
from .penalties import IntervalPenalty
from .sampling import capacities
from .state import Settings, Step, Stride
from .system_plan import DENSE, MATRIX_FREE, SystemPlan


class Round(NamedTuple):
    """What `reviewed` needs to know of a proposal."""

    epochs: Array
    direction_norm: Array


def warm_up_epochs(bound: BoundProblem, system: SystemPlan) -> int:
    """The default number of epochs before the polish."""
    n, terms = bound.variables.size, [term.rows for term in bound.terms if not term.rows.is_cost]
    entries = sum(
        rows.records.size
        * (rows.width * n if rows.affine else max(rows.footprint, rows.record_entries))
        for rows in terms
    )
    costly = entries * n >= constants.WORTH_WARMING_UP and not capacities(bound, system)
    if system.kind == MATRIX_FREE or (system.kind == DENSE and costly):
        return min(max(constants.WARM_UP_STEPS // bound.agents, 1), constants.MOST_WARM_UP_EPOCHS)
    return 0


def fresh_stride(lagrangian: Lagrangian) -> Stride:
    return Stride(lagrangian.number(0), lagrangian.number(0), np.int32(0))


def _reach(merit: Merit, stride: Stride) -> Array:
    """The scaled length of a round's typical first step."""
    first = (merit.lagrangian.n / merit.lagrangian.bound.agents) ** 0.5 / 2
    return merit.scales.distance * first * 0.5**stride.halvings


@compiled_pass
def _epochs(
    lagrangian: Lagrangian,
    x: Array,
    units: Array,
    penalties: list[tuple[Array, Array]],
    reach: Array,
    typical: Array,
    epochs: Array,
) -> tuple[Array, Array]:
    """The average after so many epochs from x, and a typical direction's norm."""
    bound, given = lagrangian.bound, iter(penalties)
    extras = [None if term.rows.is_cost else next(given) for term in bound.terms]

    def weigh(term: Rows, rows: Array, block: Block) -> Array:
        if term.is_cost:
            return jnp.ones_like(rows)
        shift, rho = block.extra
        return IntervalPenalty(shift, rho, *term.interval(block)).force(rows)

    def epoch(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, average, typical = carry
        k = index.astype(x.dtype)
        decay = lax.rsqrt(1 + (constants.ROUND_DECAY**2 - 1) * k / epochs.astype(x.dtype))

        def step(carry: tuple[Array, Array, Array], agent: Agent) -> tuple[Array, Array, Array]:
            scale, length, usual = on_this_device((units, reach * decay, typical))

            def move(x: Array, direction: Array) -> Array:
                square = jnp.sum((scale * direction) ** 2) / constants.LONGEST_STRIDE**2
                square = jnp.maximum(jnp.maximum(square, usual**2), lagrangian.precision.tiny)
                x -= length * lax.rsqrt(square) * scale**2 * direction
                return x + bound.negative_part(x)

            x, direction = agent_step(agent, carry[0], weigh, move)
            return x, carry[1] + x, carry[2] + jnp.sum((scale * direction) ** 2)

        start = x, jnp.zeros_like(x), jnp.zeros((), x.dtype)
        x, summed, squares = sweep(bound, step, start, extras=extras)
        weight = lagrangian.number(constants.AVERAGE_POWER + 1)
        average = averaged(average, summed / bound.agents, weight, k + weight)
        latest = jnp.sqrt(squares / bound.agents)
        blended = typical + constants.NORM_UPDATE * (latest - typical)
        return x, average, jnp.where(typical > 0, blended, latest)

    return lax.fori_loop(np.int32(0), epochs, epoch, (x, x, typical))[1:]


def proposed(
    merit: Merit,
    x: Array,
    still: Step,
    stride: Stride,
    warming_up: Array,
    done: Array,
    settings: Settings,
) -> tuple[Step, Round]:
    """Restart aIR-IG from x, after `done` epochs, and propose its average."""
    lagrangian = merit.lagrangian
    planned = constants.LEAST_ROUND_EPOCHS * constants.ROUND_GROWTH ** maximum(stride.halvings, 0)
    planned = maximum(planned.astype(np.int32), constants.ROUND_STEPS // lagrangian.bound.agents)
    allowed = maximum(settings.max_epochs // constants.LEAST_ROUNDS, 2)
    allowed = where(warming_up, settings.warm_up_epochs - done, allowed)
    epochs = clip(minimum(allowed, settings.max_epochs - done), 0, planned)
    penalties = [
        (lagrangian.full(group.shape, 0) + penalty.shift, penalty.rho)
        for group, penalty in zip(lagrangian.limits.values(), merit.row_penalties(), strict=True)
    ]
    given = merit.scales.variables, penalties, _reach(merit, stride), stride.direction_norm
    average, direction_norm = _epochs(lagrangian, x, *given, epochs)
    # The last step towards a bound is the polish's to take: a log may be undefined there.
    length = lagrangian.number(1 - constants.BARRIER_MARGIN if lagrangian.guarded else 1)
    # Long steps may raise ψ and still bring x closer: of use to later rounds, not to the polish.
    allowance = where(warming_up, lagrangian.number(0), np.inf)
    step = still._replace(direction=average - x, length=length, allowance=allowance)
    return step, Round(epochs, direction_norm)


def reviewed(
    merit: Merit,
    stride: Stride,
    step: Step,
    round_: Round,
    trial: Trial,
    warming_up: Array,
    least_gain: Array,
) -> tuple[Stride, Array]:
    """The step size, fitted to how far the average has moved, and the ρ that goes with it."""
    lagrangian, reach = merit.lagrangian, _reach(merit, stride)
    travelled = norm(step.direction / merit.scales.variables)
    path = lagrangian.bound.agents * reach * round_.epochs.astype(lagrangian.dtype)
    too_short = trial.accepted & (travelled > constants.STRAIGHT_PATH * path)
    # Once the average moves no further than the iterates jitter, only a shorter step helps.
    arrived = ~trial.accepted | (travelled < reach)
    halvings = where(too_short, -1, where(arrived, 1, lagrangian.number(constants.SLOW_HALVING)))
    usable = trial.accepted & isfinite(round_.direction_norm)
    idle = where(usable & ~too_short & (abs(trial.gain) <= least_gain), stride.idle_rounds + 1, 0)
    stride = Stride(stride.halvings + halvings, where(usable, round_.direction_norm, 0), idle)
    return stride, merit.rho * where(warming_up, 1, constants.RHO_PER_HALVING**halvings)
