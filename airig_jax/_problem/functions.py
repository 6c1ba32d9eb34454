"""Reading the user's functions, anew at every call, so that no answer is of yesterday's problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.reading import Traced, read
from .meshes import callers_mesh
from .records import data_leaves
from .sets import Projection, Set
from .sparse import TracedRecord, is_sparse
from .terms import Term
from .trees import PyTree, replace
from .variables import Variables


def read_anywhere(fn: Callable[..., Any], *arguments: Any, owner: Any = None) -> Traced:
    """`read` with no mesh, which suits arrays of any; or with the caller's, if `fn` needs that."""
    try:
        return read(fn, *arguments, owner=owner)
    except (ValueError, RuntimeError) as error:
        if "mesh" not in str(error).lower():
            raise
    with callers_mesh():
        return read(fn, *arguments, owner=owner)


def read_term(term: Term, label: str, variables: Variables) -> Term:
    """The term with its function traced on one record, or an error that names it."""

    def one_record(leaf: Any) -> Any:
        if is_sparse(leaf):
            return TracedRecord(jax.ShapeDtypeStruct((leaf.features,), variables.dtype))
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, True))

    def rows(*arguments: PyTree) -> Array:
        return _checked_rows(term.fn(*arguments)).astype(variables.dtype)

    records = [] if term.data is None else [jax.tree.map(one_record, term.data, is_leaf=is_sparse)]
    try:
        return replace(term, fn=read_anywhere(rows, variables.abstract, *records, owner=term.fn))
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        given = f"x of shape {variables.structure.unflatten(variables.shapes)}"
        if records:
            shapes = jax.tree.map(lambda leaf: leaf.shape[1:], term.data, is_leaf=is_sparse)
            given += f" and one record of shape {shapes}"
        if any(map(is_sparse, data_leaves(term.data))):
            given += " (a sparse record supports only `record @ w`)"
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{label}: its function failed on {given}: {error}") from error


def _checked_rows(value: Any) -> Array:
    if value is None or isinstance(value, dict | str):
        raise TypeError(f"it returned {type(value).__name__}, not a scalar or an array")
    value = jnp.asarray(value)
    if value.dtype == bool:
        raise TypeError("it returned booleans; return g(x) itself for g(x) <= 0 or g(x) == 0")
    if jnp.iscomplexobj(value):
        raise TypeError("it returned complex numbers")
    return value


def map_domain(fn: Callable[[Set | None, PyTree], Any], domain: PyTree, x: PyTree) -> PyTree:
    """`fn(set, part)` for each part of x; the set of a free part is None."""
    structure: Any
    sets, structure = jax.tree.flatten(domain, is_leaf=lambda part: part is None or callable(part))
    try:
        parts = structure.flatten_up_to(x)
    except ValueError as error:
        raise ValueError(
            f"domain has structure {structure}, which is not a prefix of x's "
            f"{jax.tree.structure(x)}; give None for each free part"
        ) from error
    return structure.unflatten(map(fn, sets, parts))


def read_domain(domain: PyTree, variables: Variables) -> PyTree:
    def read_set(set_: Set | None, part: PyTree) -> Set | None:
        return Projection(read_anywhere(set_.fn, part)) if isinstance(set_, Projection) else set_

    return map_domain(read_set, domain, variables.abstract)
