"""Which variables the Newton matrix couples, read from the traced functions."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.bound import BoundProblem
from ..._problem.passes import Passes
from ..._problem.problem import Problem
from ..._problem.split_term import SplitTerm
from ..._problem.trees import concrete
from ..._tracing.context import is_traced, outside_transformations
from ..._tracing.form import is_key
from ..._tracing.sparsity import MOST_ENTRIES, Nonzeros, TooDenseError, dependence
from .. import constants
from ..merit.kinks import operands

# A matrix with no zero among so many first entries is taken for full.
_GLANCED_ENTRIES = 4096


class Couplings(NamedTuple):
    graph: Any  # a symmetric SciPy matrix, without the dense rows
    dense_rows: tuple[np.ndarray, ...]  # of each term, by their places among its rows


def structure_of(leaf: Any) -> Any:
    """What may be known of an array: the values of indices and keys, and a matrix's zeros."""
    if is_key(leaf):
        return None if is_traced(leaf) else leaf
    if not isinstance(getattr(leaf, "dtype", None), np.dtype) or leaf.size > MOST_ENTRIES:
        return None
    array = concrete(leaf)
    if array is None or array.dtype.kind in "biu":
        return array
    has_zeros = array.ndim > 1 and not array.flat[:_GLANCED_ENTRIES].all()
    return Nonzeros(array != 0) if has_zeros else None


def digest(structure: Any) -> bytes | None:
    if structure is None:
        return None
    if is_key(structure):
        with outside_transformations():
            structure = jax.device_get(jax.random.key_data(structure))
    array = np.packbits(structure.mask) if isinstance(structure, Nonzeros) else structure
    return hashlib.blake2b(np.ascontiguousarray(array).data).digest()


def dense_length(n: int) -> float:
    """A row or column with more entries than this would fill the factor of a grid."""
    return constants.DENSE_LENGTH * n**0.5


def couplings_of(problem: Problem, known: list[Any]) -> Couplings | None:
    """None if there are too many. `known` is the `structure_of` each of the problem's leaves."""
    import scipy.sparse  # slow to import

    bound = BoundProblem(problem, flat=True)
    n = bound.variables.size
    vector = jax.ShapeDtypeStruct((n,), bound.dtype)
    abstract = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), problem
    )
    graph, dense_rows = scipy.sparse.eye_array(n, dtype=bool, format="csr"), []

    def pattern(derivative: Callable[..., Array], index: int) -> Any:
        fn = functools.partial(derivative, index)
        return dependence(fn, vector, (vector, abstract), [None, *known])

    try:
        for index, term in enumerate(bound.terms):
            dense = np.zeros(0, int)
            if not term.rows.affine:
                graph = graph + pattern(_bend, index)
            if not term.rows.is_cost:
                jacobian = pattern(_slopes, index)
                lengths = np.diff(jacobian.indptr).astype(np.int64)
                is_dense = lengths > dense_length(n)
                dense, rest = np.flatnonzero(is_dense), jacobian[np.flatnonzero(~is_dense)]
                products = (lengths[~is_dense] ** 2).sum()
                split = term.rows.kinks.split
                most = 0 if split and split.matrix_rows else constants.MOST_BORDER
                if len(dense) > most or products > 8 * MOST_ENTRIES:
                    return None
                graph = graph + rest.T @ rest
            dense_rows.append(dense)
    except TooDenseError:
        return None
    return Couplings((graph + graph.T).tocsr(), tuple(dense_rows))


def _rows(term: Passes, x: Array) -> Array:
    """The term's rows, with each kink as a smooth function that couples all of its z."""
    split = term.rows.kinks.split
    if split is None:
        return term.rows(x, term.records())

    def smooth(index: int, inputs: list[Array], _: None) -> tuple[Array, None]:
        given = operands(split.kinks[index].op.signature, inputs, jnp.ones((), x.dtype))
        return given.z.sum(axis=-1) ** 2 + (0 if given.base is None else given.base), None

    back = SplitTerm(term, split)
    leaves = [front.rows(x, front.records()) for front in back.fronts]
    rows = back.evaluated(leaves, smooth, [None] * len(split.kinks)).rows
    entries = split.whole.types[split.whole.body.outputs[0]].shape[-1] if split.matrix_rows else 1
    return rows.reshape(-1, entries).sum(axis=1)


def _slopes(index: int, direction: Array, given: tuple[Array, Problem]) -> Array:
    term = BoundProblem(given[1], flat=True).terms[index]
    return jax.jvp(functools.partial(_rows, term), (given[0],), (direction,))[1]


def _bend(index: int, direction: Array, given: tuple[Array, Problem]) -> Array:
    term = BoundProblem(given[1], flat=True).terms[index]
    return jax.jvp(jax.grad(lambda x: _rows(term, x).sum()), (given[0],), (direction,))[1]
