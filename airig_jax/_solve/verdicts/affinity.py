"""Refusing an `Equality` that is visibly not affine, since no certificate would hold for it."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.bound import BoundProblem
from ..._problem.noise import noise
from ..._problem.problem import Problem, labelled_terms
from ..._problem.terms import Equality
from ..._problem.trees import replace
from ..._tracing.context import is_traced, outside_transformations
from ..._tracing.programs import compiled
from ..constants import Precision

# A second size of probe, for a kink that lies far from 0.
_FAR = 100


def check_equalities(problem: Problem) -> None:
    """Raise if an equality is not affine between a few points. Traced terms are let through."""
    terms = zip(labelled_terms(problem), BoundProblem(problem).all_terms, strict=True)
    for index, ((label, term), passes) in enumerate(terms):
        if not isinstance(term, Equality) or passes.rows.affine or is_traced(term):
            continue
        with outside_transformations():
            bent = bool(_is_bent(_only(problem, index)))
        if bent:
            raise ValueError(
                f"{label} is not affine in x, so the feasible set is not convex. If one "
                "side is enough, make it an Inequality"
            )


def _only(problem: Problem, index: int) -> Problem:
    layout = problem._layout
    return replace(
        problem,
        objective=(),
        domain=None,
        nonnegative=None,
        constraints=(labelled_terms(problem)[index][1],),
        _layout=layout and replace(layout, records=(layout.records[index],)),
    )


@compiled
def _is_bent(problem: Problem) -> Array:
    bound = BoundProblem(problem, flat=True)
    if not bound.terms:
        return jnp.asarray(False)
    (term,) = bound.terms
    probes = noise((3, bound.variables.size), bound.dtype)
    # Both signs and two sizes, so that a kink shows, and one point suits a log.
    origin = jnp.abs(probes[0])
    points = jnp.stack([origin, 2 * origin, -origin, probes[1], _FAR * probes[2]])

    def values_and_tangent(x: Array) -> tuple[Array, Array]:
        _, values = term.map(lambda block: (None, block.masked(term.rows(x, block))))
        return values, term.slopes(origin, x - origin)

    # Values, unlike slopes, also show a jump.
    values, predicted = jax.lax.map(values_and_tangent, points)
    missed = jnp.abs(values - values[:1] - predicted)
    size = jnp.nanmax(jnp.abs(predicted), axis=0, keepdims=True)
    precision = Precision.of(bound.dtype)
    # A cast to float32 inside a float64 problem is as affine as float32 allows.
    slack = max(precision.loose, Precision.of(jnp.dtype("float32")).long_sum)
    return (missed > slack * size + precision.long_sum * jnp.abs(values)).any()
