"""Turning the tracers that a problem's functions close over into leaves of the problem.

A custom derivative rule sees only its arguments, so whatever it should differentiate has to be one.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jax.tree_util import Partial

from .bound import BoundProblem
from .problem import Problem, labelled_terms, with_terms
from .sets import Projection, Set
from .sparse import SparseRecord, is_sparse
from .trees import PyTree, precise, pytree, replace


@pytree
class _StandIn(SparseRecord):
    """A sparse record while it is traced: a dense row, held in place of the index."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self._index.shape

    def _times(self, w: Array) -> Array:
        return lax.dot(self._index, w.astype(self._index.dtype))


def _is_record(node: Any) -> bool:
    return isinstance(node, SparseRecord)


def _evaluate(jaxpr: Jaxpr, structure: Any, constants: list[Any], *arguments: PyTree) -> PyTree:
    """Call a traced function, with real sparse records in place of its stand-ins."""
    leaves = jax.tree.leaves(arguments, is_leaf=_is_record)
    given: dict[Any, Any] = dict(zip(jaxpr.invars, leaves, strict=True))
    inputs = {variable: leaf for variable, leaf in given.items() if not _is_record(leaf)}
    equations = []
    for equation in jaxpr.eqns:
        row = next((v for v in given if equation.invars and v is equation.invars[0]), None)
        if _is_record(given.get(row)):
            record, w = given[row], equation.invars[1]
            product = jax.make_jaxpr(jax.jit(operator.matmul))(record, w.aval).jaxpr
            inputs.update(zip(product.invars[:-1], jax.tree.leaves(record), strict=True))
            equation = product.eqns[0].replace(
                invars=[*product.invars[:-1], w], outvars=equation.outvars
            )
        equations.append(equation)
    if any(map(_is_record, leaves)):
        jaxpr = Jaxpr(
            jaxpr.constvars,
            list(inputs),
            jaxpr.outvars,
            equations,
            jaxpr.effects,
            product.debug_info.with_unknown_names(),
        )
    return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *inputs.values()))


def _hoisted(fn: Callable[..., Any], *arguments: PyTree) -> Callable[..., Any]:
    traced, shapes = jax.make_jaxpr(precise(fn), return_shape=True)(*arguments)
    own = {id(leaf) for leaf in jax.tree.leaves(fn)}
    if all(id(c) in own for c in traced.consts if isinstance(c, jax.core.Tracer)):
        return fn  # unchanged, so that compiled programs are found again
    call = functools.partial(_evaluate, traced.jaxpr, jax.tree.structure(shapes))
    return Partial(call, list(traced.consts))


def with_explicit_closures(problem: Problem, x: PyTree) -> Problem:
    # Binding first gives a faulty function an error that names its term.
    bound = BoundProblem(problem, x)

    def one_record(leaf: Any) -> Any:
        if is_sparse(leaf):
            return _StandIn(None, jax.ShapeDtypeStruct((leaf.features,), bound.dtype))  # type: ignore[arg-type]
        return jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf))

    terms = []
    for _, term in labelled_terms(problem):
        record = (
            () if term.data is None else (jax.tree.map(one_record, term.data, is_leaf=is_sparse),)
        )
        terms.append(replace(term, fn=_hoisted(term.fn, x, *record)))

    hoisted: list[Set] = []

    def visit(set_: Set | None, part: PyTree) -> PyTree:
        if set_ is not None:
            hoisted.append(
                Projection(_hoisted(set_.fn, part)) if isinstance(set_, Projection) else set_
            )
        return part

    bound.over_domain(visit, x)
    domain = jax.tree.unflatten(jax.tree.structure(problem.domain, is_leaf=callable), hoisted)
    return replace(with_terms(problem, terms), domain=domain)
