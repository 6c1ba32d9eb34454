"""What the epoch loop needs from a method."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._problem.agents import Agent
from .._problem.arguments import as_partial
from .._problem.bound import BoundProblem
from .._problem.functions import read_anywhere
from .._problem.problem import Problem
from .._problem.trees import PyTree, as_floats, replace, require


class Method(ABC):
    """The type of `AIRIG` and its baselines, for annotations. Its hooks are private.

    Subclasses are pytrees whose numbers are traced.
    """

    def _prepared(self, problem: Problem, x0: PyTree) -> "Method":
        """The method after any set-up that has to happen outside the compiled program."""
        return self

    def _read(self, x0: PyTree) -> "Method":
        """The method with the user's functions traced, so that what they close over is current."""
        k = jax.ShapeDtypeStruct((), jnp.result_type(int))
        return replace(
            self,
            **{
                name: read_anywhere(value, x0 if name == "projection" else k)
                for name, value in vars(self).items()
                if isinstance(value, Partial)
            },
        )

    def _start(self, bound: BoundProblem, x0: PyTree) -> tuple[PyTree, PyTree]:
        """The first iterate, and whatever else the method carries from step to step."""
        return bound.project(x0), None

    @abstractmethod
    def _numbers(self, k: Array, dtype: Any) -> Any:
        """The step sizes of epoch k, as `_step` takes them."""

    @abstractmethod
    def _step(self, agent: Agent, numbers: Any, x: PyTree, memory: PyTree) -> tuple[PyTree, PyTree]:
        """One agent's update of x and the memory."""

    def _weight(self, k: Array, dtype: Any) -> Array | None:
        """The weight of x_k in the answer, or None if the answer is the last iterate."""
        return None

    def _order(self, k: Array, agents: int) -> Array | None:
        """The agents that step in epoch k, or None for each in turn."""
        return None

    @property
    def _penalty(self) -> str:
        """Which form of φ the history reports."""
        return "squared"


def checked_schedule(value: Any, what: str) -> Any:
    """A positive number, or a function of k as a pytree."""
    if callable(value):
        return as_partial(value)
    number = as_floats(value, what)
    require(number, lambda v: (v > 0) & (v < jnp.inf), f"{what} must be positive and finite")
    return number


def scheduled(first: Any, decay: Any, k: Array, dtype: Any) -> Array:
    """first / (1 + k)^decay, or first(k) if it is a function."""
    value = first(k.astype(int)) if callable(first) else first / (1 + k.astype(dtype)) ** decay
    if jnp.ndim(value):
        raise ValueError(
            f"a method's numbers must be scalars, but one has shape {jnp.shape(value)}; use "
            "jax.vmap or tune to try several"
        )
    return jnp.asarray(value, dtype)
