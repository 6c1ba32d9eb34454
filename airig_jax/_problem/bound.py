"""A prepared problem as the methods see it: terms to pass over, and a domain to project on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._tracing.context import on_this_device
from .functions import map_domain, spread_mask
from .passes import Passes
from .problem import Problem, labelled_terms
from .rows import Block, Rows
from .sets import Set
from .trees import PyTree


class Measures(NamedTuple):
    objective: Array
    violation: Array
    phi: Array


class BoundProblem:
    """With `flat`, every function here takes x as one vector; `unravel` restores its structure."""

    def __init__(self, problem: Problem, flat: bool = False) -> None:
        assert problem._variables is not None, "the problem has not been prepared"
        self.problem = problem
        self.variables = problem._variables
        self.agents = problem.agents
        self.layout = problem._layout
        self.dtype = self.variables.dtype
        self.unravel: Callable[[Any], PyTree] = self.variables.unravel if flat else lambda x: x
        self.ravel: Callable[[PyTree], Any] = self.variables.ravel if flat else lambda x: x
        shares = self.layout.records if self.layout else None
        self.all_terms = [
            Passes(
                Rows(term, label, self.variables, self.unravel),
                self.agents,
                self.layout,
                shares[index] if shares else None,
                f"term{index}",
            )
            for index, (label, term) in enumerate(labelled_terms(problem))
        ]
        self.terms = [term for term in self.all_terms if term.count and term.rows.width]

    @property
    def nonnegative(self) -> PyTree:
        """The mask, shaped like x, or None."""
        mask = self.problem.nonnegative
        return None if mask is None else self.ravel(spread_mask(mask, self.variables.abstract))

    def over_domain(self, fn: Callable[[Set | None, PyTree], PyTree], x: PyTree) -> PyTree:
        """Apply `fn(set, part)` to each part of x; the set of a free part is None."""
        return self.ravel(map_domain(fn, on_this_device(self.problem.domain), self.unravel(x)))

    def project(self, x: PyTree) -> PyTree:
        """The projection onto the domain X."""
        return self.over_domain(lambda set_, part: part if set_ is None else set_(part), x)

    def negative_part(self, x: PyTree) -> PyTree:
        """max(0, −x) on the entries marked `nonnegative`, and 0 elsewhere."""
        if self.problem.nonnegative is None:
            return jax.tree.map(jnp.zeros_like, x)
        mask = on_this_device(self.nonnegative)
        return jax.tree.map(lambda x, j: jnp.where(j & (x < 0), -x, 0), x, mask)

    def measure(self, x: PyTree, penalty: str = "squared") -> Measures:
        """The objective, largest violation and φ at x, in the memory of one block."""
        shortfall, _ = ravel_pytree(self.negative_part(x))
        objective, violation, phi = jnp.zeros((), self.dtype), shortfall.max(), shortfall.sum()
        for term in self.terms:

            def on_block(block: Block, rows: Rows = term.rows) -> tuple[Array, Array]:
                values = rows(x, block)
                if not rows.is_constraint:
                    return rows.costs(values, block).sum(), jnp.zeros((), self.dtype)
                values = block.masked(values)
                return rows.penalties(values, penalty).sum(), jnp.abs(rows.excess(values)).max()

            total, largest = term.sum_and_max(on_block)
            if term.rows.is_constraint:
                violation, phi = jnp.maximum(violation, largest), phi + total
            else:
                objective += total
        return Measures(objective, violation, phi)
