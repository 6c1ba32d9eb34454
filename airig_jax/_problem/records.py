"""Checks on a term's data, and the arrays that it becomes."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import as_partial, copied_data
from .sparse import is_scipy_matrix, is_sparse
from .terms import Term, WeightedTerm
from .trees import PyTree, as_floats, concrete, is_numeric, is_plain_list, replace, require


def data_leaves(data: PyTree) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=is_sparse)


def count_records(data: PyTree) -> int:
    """The length of the leading axis; a term without data is one record."""
    return 1 if data is None else data_leaves(data)[0].shape[0]


def checked_term(term: Term, label: str) -> Term:
    """The term with arrays for data and a pytree for a function, or an error that names it."""
    _check_signature(term, label)
    data = None if term.data is None else _checked_data(term.data, label)
    term = replace(term, fn=as_partial(term.fn), data=data)
    if not isinstance(term, WeightedTerm):
        return term
    weight = as_floats(term.weight, f"{label}: weight")
    if np.shape(weight) not in ((), (count_records(data),)):
        raise ValueError(
            f"{label}: weight must be a scalar or one value for each of the "
            f"{count_records(data)} records, but has shape {np.shape(weight)}"
        )
    message = f"{label}: weight must be finite and not negative"
    require(weight, lambda array: np.isfinite(array) & (array >= 0), message)
    return replace(term, weight=weight)


def _check_signature(term: Term, label: str) -> None:
    if not callable(term.fn):
        raise TypeError(f"{label}: fn must be a function, not {type(term.fn).__name__}")
    try:
        signature = inspect.signature(term.fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    arguments = ("x",) if term.data is None else ("x", "record")
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{label}: a term {'without' if term.data is None else 'with'} data calls "
            f"fn({', '.join(arguments)}), but the function's signature is {signature}"
        ) from None


def _checked_data(data: PyTree, label: str) -> PyTree:
    def is_leaf(node: Any) -> bool:
        return is_plain_list(node) or is_sparse(node)

    lengths = {}

    def convert(path: Any, leaf: Any) -> Any:
        name = f"data{jax.tree_util.keystr(path)}"
        array = _as_array(leaf, f"{label}: {name}")
        lengths[name] = array.shape[0]
        return array

    data = jax.tree.map_with_path(convert, copied_data(data), is_leaf=is_leaf)
    if not lengths:
        raise ValueError(f"{label}: data holds no array; pass None for a term without data")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"{label}: the leading axes of data count records, but differ: {found}")
    return data


def _as_array(leaf: Any, what: str) -> Any:
    if is_scipy_matrix(leaf):  # any other has been converted
        raise TypeError(f"{what} must be a two-dimensional sparse matrix of real numbers")
    if is_sparse(leaf):
        return leaf
    leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    if not is_numeric(leaf):
        raise TypeError(f"{what} must hold real or complex numbers, but has dtype {leaf.dtype}")
    if leaf.ndim == 0:
        raise ValueError(
            f"{what} is a scalar, so it has no leading axis of records; pass constants "
            "through jax.tree_util.Partial"
        )
    return copied_data(leaf)


def check_no_nan(term: Term, label: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(term.data, is_leaf=is_sparse):
        place = _first_nan(leaf.values if is_sparse(leaf) else leaf)
        if place is not None:
            record = leaf.owners[place] if is_sparse(leaf) else place
            raise ValueError(
                f"{label}: data{jax.tree_util.keystr(path)} contains NaN, first in record {record}"
            )


def _first_nan(leaf: Any) -> int | None:
    array = concrete(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else None
    # The minimum is NaN if any entry is, and needs no array as large as the data.
    with np.errstate(invalid="ignore"):
        if array is None or not array.size or not np.isnan(array.min()):
            return None
    return int(np.argwhere(np.isnan(array))[0, 0])
