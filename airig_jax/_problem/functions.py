"""Reading the user's functions, anew at every call, so that no answer is of yesterday's problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.reading import Traced, read
from .advice import advice
from .meshes import callers_mesh, no_mesh
from .records import data_leaves
from .sets import Projection, Set
from .sparse import TracedRecord, is_sparse
from .spellings import is_unbounded
from .terms import Term
from .trees import PyTree, replace
from .variables import Variables

_USER_ERRORS = TypeError, ValueError, LookupError, AttributeError, NotImplementedError


def read_anywhere(fn: Callable[..., Any], *arguments: Any, owner: Any = None) -> Traced:
    """`read` with no mesh, which suits arrays of any; or with the caller's, if `fn` needs that."""
    try:
        with no_mesh():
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
    except _USER_ERRORS as error:
        given = f"x of shape {variables.structure.unflatten(variables.shapes)}"
        if records:
            shapes = jax.tree.map(lambda leaf: leaf.shape[1:], term.data, is_leaf=is_sparse)
            given += f" and one record of shape {shapes}"
        if any(map(is_sparse, data_leaves(term.data))):
            given += " (a sparse record supports only `record @ w`)"
        raise _failure(f"{label}: its function failed on {given}", error) from error


def _failure(what: str, error: Exception) -> Exception:
    kind = ValueError if isinstance(error, ValueError) else TypeError
    mend = advice(error)
    return kind(f"{what}: {error}" if mend is None else f"{what}. {mend}. The error was: {error}")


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

    def is_module(node: Any, part: PyTree) -> bool:
        """A callable of its part's own type is not a function of that part, but its pytree."""
        return callable(node) and type(node) is type(part)

    def is_part(node: Any) -> bool:
        if node is domain and is_module(node, x):
            return False
        return node is None or callable(node) or is_unbounded(node)

    def on_part(node: Any, part: PyTree) -> Any:
        if is_module(node, part):
            return map_domain(fn, node, part)
        if not callable(node):
            return fn(None, part)
        return fn(node if isinstance(node, Set) else Projection(node), part)

    structure: Any
    sets, structure = jax.tree.flatten(domain, is_leaf=is_part)
    try:
        parts = structure.flatten_up_to(x)
    except ValueError as error:
        raise ValueError(
            f"domain has structure {structure}, which is not a prefix of x's "
            f"{jax.tree.structure(x)}; give None for each free part"
        ) from error
    return structure.unflatten(map(on_part, sets, parts))


def read_domain(domain: PyTree, variables: Variables) -> PyTree:
    def read_set(set_: Set | None, part: PyTree) -> Set | None:
        if not isinstance(set_, Projection):
            return set_
        try:
            return Projection(read_anywhere(set_.fn, part))
        except _USER_ERRORS as error:
            raise _failure("domain: the projection function failed", error) from error

    return map_domain(read_set, domain, variables.abstract)


def spread_mask(mask: PyTree, x: PyTree) -> PyTree:
    def to_part(entry: Any, part: PyTree) -> PyTree:
        entry = False if entry is None else entry
        return jax.tree.map(lambda leaf: jnp.broadcast_to(entry, leaf.shape), part)

    try:
        return jax.tree.map(to_part, mask, x, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"nonnegative has shape {jax.tree.map(jnp.shape, mask)}, which does not fit x, of "
            f"shape {jax.tree.map(jnp.shape, x)}"
        ) from error


def check_fit(domain: PyTree, mask: PyTree, x: PyTree) -> None:
    """Raise now, and not when a program is traced, unless the sets and the mask fit x."""

    def use(x: PyTree) -> None:
        map_domain(lambda set_, part: None if set_ is None else set_(part), domain, x)
        spread_mask(mask, x)

    if mask is not None or jax.tree.leaves(domain):
        jax.eval_shape(use, x)
