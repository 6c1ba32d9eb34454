"""The methods that aIR-IG is compared with. Each projects onto the feasible set at every step."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._incremental.method import Method, checked_schedule, scheduled
from .._incremental.step import descended
from .._problem.agents import Agent, sweep
from .._problem.bound import BoundProblem
from .._problem.problem import Problem
from .._problem.trees import PyTree, pytree, replace, require, tree_add
from .projection import checked_projection, feasible_set, project


@dataclass(frozen=True, eq=False)
class ProjectedMethod(Method):
    """A method whose iterates are all feasible, and whose answer is the last of them."""

    projection: Any = field(default=None, kw_only=True)

    def _check(self, step_size: str) -> None:
        vars(self)[step_size] = checked_schedule(getattr(self, step_size), step_size)
        vars(self)["projection"] = checked_projection(self.projection)

    def _prepared(self, problem: Problem, x0: PyTree) -> Method:
        if self.projection is not None:
            return self
        return replace(self, projection=feasible_set(problem, x0, type(self).__name__))

    def _start(self, bound: BoundProblem, x0: PyTree) -> tuple[PyTree, PyTree]:
        return project(self.projection, bound, x0), None

    def _descend(self, agent: Agent, x: PyTree, gamma: Array, direction: PyTree) -> PyTree:
        return project(self.projection, agent.bound, descended(x, gamma, direction))


@pytree
@dataclass(frozen=True, eq=False)
class ProjectedIG(ProjectedMethod):
    """The projected incremental gradient method. Each agent i in turn does

        x ← P(x − γ_k ∇f_i(x))

    where P projects onto the whole feasible set: the constraints, `nonnegative` and the domain.

    Args:
        gamma0: γ_k = gamma0 / √(1 + k). A function of k replaces the whole schedule.
        projection: P, as a JAX function of x. Without it the constraints must be affine, and a QP
            solver from the `qp` extra computes P outside JAX.
    """

    gamma0: Any = 1.0

    def __post_init__(self) -> None:
        self._check("gamma0")

    def _numbers(self, k: Array, dtype: Any) -> Array:
        return scheduled(self.gamma0, 0.5, k, dtype)

    def _step(self, agent: Agent, numbers: Any, x: PyTree, memory: None) -> tuple[PyTree, None]:
        return self._descend(agent, x, numbers, agent.objective_gradient(x)), None


@pytree
@dataclass(frozen=True, eq=False)
class GradientTable:
    """Each agent's latest gradient, and their sum."""

    entries: PyTree
    total: PyTree

    def refreshed(self, agent: Agent, x: PyTree) -> tuple["GradientTable", PyTree]:
        """The table with the agent's gradient at x, and how much that entry changed."""

        def read(entries: Array) -> Array:
            # The conditional stops XLA from fusing this read into code that runs after the write,
            # which it would pay for by copying the whole table at every step.
            return lax.cond(
                agent.index >= 0,
                lambda: lax.dynamic_index_in_dim(entries, agent.index, keepdims=False),
                lambda: jnp.zeros(entries.shape[1:], entries.dtype),
            )

        def write(entries: Array, old: Array, change: Array) -> Array:
            return lax.dynamic_update_index_in_dim(entries, old + change, agent.index, 0)

        old = jax.tree.map(read, self.entries)
        change = jax.tree.map(jnp.subtract, agent.objective_gradient(x), old)
        entries = jax.tree.map(write, self.entries, old, change)
        return GradientTable(entries, tree_add(self.total, change)), change


@dataclass(frozen=True, eq=False)
class TableMethod(ProjectedMethod):
    """A method with a constant step, whose table starts as the gradients at the first iterate."""

    gamma: Any

    def __post_init__(self) -> None:
        self._check("gamma")

    def _start(self, bound: BoundProblem, x0: PyTree) -> tuple[PyTree, GradientTable]:
        x, _ = super()._start(bound, x0)
        empty = GradientTable(
            jax.tree.map(lambda leaf: jnp.zeros((bound.agents, *leaf.shape), leaf.dtype), x),
            jax.tree.map(jnp.zeros_like, x),
        )
        return x, sweep(bound, lambda table, agent: table.refreshed(agent, x)[0], empty)

    def _numbers(self, k: Array, dtype: Any) -> Array:
        return scheduled(self.gamma, 0, k, dtype)


@pytree
@dataclass(frozen=True, eq=False)
class ProximalIAG(TableMethod):
    """The proximal incremental aggregated gradient method. Each agent i in turn does

        table_i ← ∇f_i(x);  x ← P(x − γ Σ table)

    Args:
        gamma: the constant step γ, or a function of the epoch k.
        projection: as in `ProjectedIG`.
    """

    def _step(self, agent: Agent, numbers: Any, x: PyTree, memory: Any) -> tuple[PyTree, Any]:
        table, _ = memory.refreshed(agent, x)
        return self._descend(agent, x, numbers, table.total), table


@pytree
@dataclass(frozen=True, eq=False)
class SAGA(TableMethod):
    """SAGA. In each of an epoch's m steps, an agent i drawn with replacement does

        x ← P(x − γ [m (∇f_i(x) − table_i) + Σ table]);  table_i ← that ∇f_i(x)

    Args:
        gamma: the constant step γ, or a function of the epoch k.
        seed: an integer that fixes the draws.
        projection: as in `ProjectedIG`.
    """

    seed: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        seed = self.seed if isinstance(self.seed, Array) else np.asarray(self.seed)
        if seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer):
            raise TypeError(f"seed must be an integer, not {self.seed!r}")
        require(seed, lambda seed: (seed >= 0) & (seed < 2**32), "seed must lie in [0, 2^32)")
        vars(self).update(seed=seed.astype(np.uint32))

    def _order(self, k: Array, agents: int) -> Array:
        key = jax.random.fold_in(jax.random.key(self.seed), k)
        return jax.random.randint(key, (agents,), 0, agents, jnp.int32)

    def _step(self, agent: Agent, numbers: Any, x: PyTree, memory: Any) -> tuple[PyTree, Any]:
        table, change = memory.refreshed(agent, x)
        m = agent.bound.agents
        direction = jax.tree.map(lambda change, total: m * change + total, change, memory.total)
        return self._descend(agent, x, numbers, direction), table
