"""aIR-IG's step and its average, which `run`, `solve` and `constrained` share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.agents import Agent, Weigh
from .._problem.bound import BoundProblem
from .._problem.rows import Block, Rows
from .._problem.trees import PyTree


def published_weights(eta: Array, penalty: str) -> Weigh:
    """The weights on the rows' gradients that give ∇φ_i + η ∇f_i."""

    def weigh(term: Rows, rows: Array, block: Block) -> Array:
        if term.is_constraint:
            return term.penalty_slopes(rows, penalty)
        return eta * term.cost_slopes(rows, block)

    return weigh


def with_sign_penalty(bound: BoundProblem, x: PyTree, direction: PyTree, agents: Array) -> PyTree:
    """The direction plus one agent's share of the slope of Σ max(0, −x) over `nonnegative`."""
    if bound.problem.nonnegative is None:
        return direction
    shortfall = bound.negative_part(x)
    return jax.tree.map(lambda d, s: d - jnp.sign(s) / agents, direction, shortfall)


def descended(x: PyTree, gamma: Array, direction: PyTree) -> PyTree:
    return jax.tree.map(lambda x, d: x - gamma * d, x, direction)


def agent_step(
    agent: Agent, x: PyTree, weigh: Weigh, move: Callable[[PyTree, PyTree], PyTree]
) -> tuple[PyTree, PyTree]:
    """P_X(move(x, d)) for the agent's direction d, and d. The published move is x − γ_k d."""
    bound = agent.bound
    agents = jnp.asarray(bound.agents, bound.dtype)
    direction = with_sign_penalty(bound, x, agent.gradient(x, weigh), agents)
    return bound.project(move(x, direction)), direction


def averaged(mean: PyTree, new: PyTree, weight: Array, total: Array) -> PyTree:
    """A running average after `new` has joined it; `total` includes its `weight`."""
    share = weight / jnp.where(total > 0, total, 1)  # a warm-up schedule starts at 0

    def joined(mean: Array, new: Array) -> Array:
        # At a share of 1, rounding could take the sum past `new`, and out of the domain.
        return jnp.where(share == 1, new, mean + share.astype(mean.dtype) * (new - mean))

    return jax.tree.map(lambda m, n: joined(m, n.astype(m.dtype)), mean, new)
