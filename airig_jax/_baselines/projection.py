"""The projection onto a problem's whole feasible set: which kind it needs, and applying it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._problem.arguments import as_partial
from .._problem.bound import BoundProblem
from .._problem.problem import Problem
from .._problem.sets import Ball, Box, L1Ball, Set, Simplex, apply_projection
from .._problem.trees import PyTree, concrete, replace, tree_add, tree_where
from .._tracing.context import on_host
from .polyhedron import domain_parts, polyhedron_of
from .qp import EMPTY, Polyhedron, projector_for, require_solvers

_ADVICE = "Pass projection=, a function that projects onto the whole feasible set, or use AIRIG"


def checked_projection(projection: Any) -> Any:
    """None, or the user's projection as a pytree."""
    if projection is None or isinstance(projection, Set):
        return projection
    if isinstance(projection, type) or not callable(projection):
        raise TypeError(f"projection must be a function of x or a set, not {projection!r}")
    return as_partial(projection)


def feasible_set(problem: Problem, x0: PyTree, method: str) -> Polyhedron | None:
    """The polyhedron for the QP solver, or None if the projection has a closed form."""
    if not problem.constraints and problem.nonnegative is None:
        return None
    if not on_host():
        return _feasible_set(problem, x0, method)
    # Kept with the data, so that a loop around `step` builds the matrix only once.
    memo = vars(problem).get("_memo", {})
    known, feasible = memo.get("feasible set", (None, None))
    if known is None or not _is_same(known, problem):
        feasible = _feasible_set(problem, x0, method)
        memo["feasible set"] = replace(problem), feasible
    return feasible


def _is_same(one: Problem, other: Problem) -> bool:
    structure: Any
    (leaves, structure), (others, other_structure) = map(jax.tree.flatten, (one, other))
    pairs = zip(leaves, others, strict=False)
    return structure == other_structure and all(a is b or np.array_equal(a, b) for a, b in pairs)


def project(projection: Any, bound: BoundProblem, x: PyTree) -> PyTree:
    """Apply the user's projection, or what `feasible_set` returned."""
    if projection is None:
        return bound.project(x) if bound.problem.nonnegative is None else _onto_signed_set(bound, x)
    return apply_projection(projection, x, "projection")


def _feasible_set(problem: Problem, x0: PyTree, method: str) -> Polyhedron | None:
    constraints = [term.rows for term in BoundProblem(problem).terms if term.rows.is_constraint]
    if not constraints:
        _check_signed_set(problem, x0, method)
        return None
    for rows in constraints:
        if not rows.affine:
            raise ValueError(
                f"{method} can project onto affine constraints only, but {rows.label} is "
                f"nonlinear as written. {_ADVICE}."
            )
    for set_, _, _ in domain_parts(problem, x0):
        if not isinstance(set_, Box | Simplex | L1Ball):
            raise ValueError(
                f"{method} can join constraints with a Box, NonNegative, Simplex or L1Ball only, "
                f"but the domain holds a {type(set_).__name__}. {_ADVICE}."
            )
    if problem._layout is not None:
        raise ValueError(
            f"{method} needs all the constraints in one place, but the problem is sharded. "
            f"{_ADVICE}."
        )
    require_solvers()
    polyhedron = polyhedron_of(problem, x0)
    if all(concrete(leaf) is not None for leaf in jax.tree.leaves(polyhedron)):
        projector_for(polyhedron)  # an empty set raises here, not from within the compiled loop
    return jax.device_put(polyhedron)


def _onto_signed_set(bound: BoundProblem, x: PyTree) -> PyTree:
    """Onto X with `nonnegative`, which is to clip and then project for the sets allowed below."""

    def unless_simplex(set_: Set | None, lift: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, lift) if isinstance(set_, Simplex) else lift

    lift = bound.over_domain(unless_simplex, bound.negative_part(x))
    x = bound.project(tree_add(x, lift))
    # Traced bounds that leave no feasible point cannot be refused beforehand.
    empty = ravel_pytree(bound.negative_part(x))[0].max() > 0
    return tree_where(empty, jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), x), x)


def _check_signed_set(problem: Problem, x0: PyTree, method: str) -> None:
    if problem.nonnegative is None:
        return
    with jax.ensure_compile_time_eval():
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), x0)
        mask = concrete(BoundProblem(problem, flat=True).nonnegative)
        for set_, part, entries in domain_parts(problem, zeros):
            signed = True if mask is None else mask[entries]
            if isinstance(set_, Box):
                upper = concrete(ravel_pytree(set_._bounds(part)[1])[0])
                if mask is not None and upper is not None and np.any(signed & (upper < 0)):
                    raise ValueError(f"{EMPTY}: a nonnegative entry has a negative upper bound")
            elif np.any(signed) and not (isinstance(set_, Simplex | L1Ball) or _is_centred(set_)):
                raise ValueError(
                    f"{method} cannot join nonnegative with the domain's {type(set_).__name__}. "
                    f"{_ADVICE}."
                )


def _is_centred(set_: Set) -> bool:
    if not isinstance(set_, Ball):
        return False
    centers = map(concrete, jax.tree.leaves(set_.center))
    return all(center is not None and not center.any() for center in centers)
