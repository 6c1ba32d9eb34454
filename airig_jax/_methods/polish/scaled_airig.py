"""aIR-IG in the scaled variables, in rounds that find their own step size."""

import jax.numpy as jnp
from jax import Array, lax

from ..._problem.agents import Agent, sweep
from ..._problem.rows import Block, Rows
from ..._problem.trees import on_this_device, replace, tree_where
from .merit import Merit, Penalty
from .state import Phase, Settings, SolveState, Stride

# After this many rounds without progress, the step is a millionth of the first.
MAX_SETBACKS = 15


def round_length(agents: int) -> int:
    """Epochs in a first round: enough steps for their average to mean something."""
    return min(max(200 // agents, 2), 40)


def _epochs(merit: Merit, state: SolveState, epochs: Array) -> tuple[Array, Array]:
    """The average after `epochs` epochs from `state.x`, and a typical direction's norm."""
    problem, stride = merit.problem, state.stride
    extras, groups = [], iter(merit.penalties)
    for term in problem.bound.terms:
        extras.append(None if term.rows.is_cost else next(groups)[:2])

    def weigh(term: Rows, rows: Array, block: Block) -> Array:
        if term.is_cost:
            return jnp.ones_like(rows)
        return Penalty(*block.extra, *term.interval(block)).respond(rows)[0]

    def epoch(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, average, typical = carry
        reach = stride.reach * lax.rsqrt(1 + k.astype(problem.dtype))

        def step(carry: tuple[Array, Array, Array], agent: Agent) -> tuple[Array, Array, Array]:
            x, total, squares = carry
            units, longest, least = on_this_device((state.scales.variables, reach, typical))
            direction = units * agent.gradient(x, weigh)
            square = direction @ direction
            # γ_k = reach / typical, except that no single step may be longer than the reach.
            gamma = longest * lax.rsqrt(jnp.maximum(jnp.maximum(square, least**2), problem.tiny))
            x = x - gamma * units * direction
            if problem.bound.nonnegative is not None:
                x = x + problem.bound.negative_part(x)
            x = problem.bound.project(x)
            return x, total + x, squares + square

        agents = problem.bound.agents
        start = x, jnp.zeros_like(x), problem.full((), 0)
        x, total, squares = sweep(problem.bound, step, start, extras=extras)
        # Weights that grow as k³ forget the first, long steps.
        average += 4 / (k.astype(problem.dtype) + 4) * (total / agents - average)
        return x, average, jnp.where(k == 0, jnp.sqrt(squares / agents), typical)

    start = state.x, state.x, stride.direction_norm
    return lax.fori_loop(jnp.int32(0), epochs, epoch, start)[1:]


def airig_round(merit: Merit, state: SolveState, settings: Settings) -> SolveState:
    """Restart aIR-IG from x, keep its average if that lowers ψ, and adapt the step to the outcome."""
    problem, stride = merit.problem, state.stride
    warming_up = state.is_in(Phase.WARM_UP)
    epochs = round_length(problem.bound.agents) * 1.35 ** stride.setbacks.astype(problem.dtype)
    left = settings.max_epochs - state.epochs
    left = jnp.where(warming_up, jnp.minimum(left, settings.warm_up_epochs - state.epochs), left)
    epochs = jnp.minimum(epochs.astype(jnp.int32), left)
    x, direction_norm = _epochs(merit, state, epochs)
    if problem.fragile:
        # The last step towards a bound is the polish's to take: a log may be undefined there.
        x += 1e-3 * (state.x - x)

    values = problem.values(x)
    moves = [new - old for new, old in zip(values.rows, state.values.rows, strict=True)]
    gain = -merit.change(state.x, state.values, x - state.x, values, moves)
    blocked = ~values.finite
    accepted = ~blocked & (gain > 0)
    setback = ~(accepted & (gain > 0.01 * settings.tol * (1 + jnp.abs(state.best.objective))))
    travelled = jnp.linalg.norm((x - state.x) / state.scales.variables)
    possible = stride.reach * problem.bound.agents * jnp.sqrt(epochs.astype(problem.dtype))
    growth = jnp.where(setback, 0.4, jnp.where(travelled > 0.3 * possible, 2, 1))
    stride = Stride(
        stride.reach * growth,
        jnp.where(accepted & jnp.isfinite(direction_norm), direction_norm / 2, 0),
        stride.setbacks + setback.astype(jnp.int32),
    )
    x, values = tree_where(accepted, (x, values), (state.x, state.values))
    # η = 1/ρ falls more slowly than the step, as in the published schedules.
    penalty = jnp.where(setback & ~warming_up, 1.6 * state.penalty, state.penalty)
    work = replace(state.work, airig_epochs=state.work.airig_epochs + epochs)
    inner = state.inner._replace(gain=jnp.where(accepted, gain, 0), blocked=blocked)
    return replace(
        state, x=x, values=values, stride=stride, penalty=penalty, work=work, inner=inner
    )
