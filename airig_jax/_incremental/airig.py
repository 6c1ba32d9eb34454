"""The averaged iteratively regularised incremental gradient method."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from .._problem.agents import Agent
from .._problem.trees import STATIC, PyTree, as_floats, pytree, require
from .method import Method, checked_schedule, scheduled
from .step import agent_step, descended, published_weights


@pytree
@dataclass(frozen=True, eq=False)
class AIRIG(Method):
    """aIR-IG, Algorithm 1 of Kaushik and Yousefian. In epoch k, each agent i in turn does

        x ← P_X(x − γ_k [∇φ_i(x) + η_k ∇f_i(x)])

    where φ_i measures its infeasibility. The answer is the average of the x_k, weighted by γ_k^r.

    Args:
        gamma0: γ_k = gamma0 / √(1 + k). A function of k replaces the whole schedule.
        eta0: η_k = eta0 / (1 + k)^b. A function of k replaces the whole schedule.
        b: in (0, 0.5). Larger favours feasibility, smaller the objective.
        r: in [0, 1).
        penalty: an inequality row h adds max(0, h)² / 2 to φ if "squared", max(0, h) if "hinge".
    """

    gamma0: Any = 1.0
    eta0: Any = 1.0
    b: Any = 0.25
    r: Any = 0.0
    penalty: str = field(default="squared", metadata=STATIC)

    def __post_init__(self) -> None:
        b, r = as_floats(self.b, "b"), as_floats(self.r, "r")
        require(b, lambda b: (b > 0) & (b < 0.5), "b must lie strictly between 0 and 0.5")
        require(r, lambda r: (r >= 0) & (r < 1), "r must lie in [0, 1)")
        if self.penalty not in ("squared", "hinge"):
            raise ValueError(f"penalty must be 'squared' or 'hinge', not {self.penalty!r}")
        gamma0, eta0 = checked_schedule(self.gamma0, "gamma0"), checked_schedule(self.eta0, "eta0")
        vars(self).update(gamma0=gamma0, eta0=eta0, b=b, r=r)

    def _numbers(self, k: Array, dtype: Any) -> tuple[Array, Array]:
        return scheduled(self.gamma0, 0.5, k, dtype), scheduled(self.eta0, self.b, k, dtype)

    def _step(self, agent: Agent, numbers: Any, x: PyTree, memory: None) -> tuple[PyTree, None]:
        gamma, eta = numbers
        weigh = published_weights(eta, self.penalty)
        return agent_step(agent, x, weigh, lambda x, d: descended(x, gamma, d))[0], None

    def _weight(self, k: Array, dtype: Any) -> Array:
        return scheduled(self.gamma0, 0.5, k, dtype) ** self.r

    @property
    def _penalty(self) -> str:
        return self.penalty
