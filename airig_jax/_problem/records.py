"""Checks on a term's data, and the arrays that it becomes."""

import inspect
import sys
from typing import Any

import jax
import numpy as np
from jax import Array

from .sparse import SparseMatrix, is_sparse
from .spellings import as_array
from .terms import Term, WeightedTerm
from .trees import PyTree, as_floats, as_partial, concrete, is_plain_list, replace, require

_WITH_NAN = np.float32, np.float64, np.complex64, np.complex128


def data_leaves(data: PyTree) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=is_sparse)


def count_records(data: PyTree) -> int:
    """The length of the leading axis; a term without data is one record."""
    return 1 if data is None else data_leaves(data)[0].shape[0]


def checked_term(term: Term, label: str) -> Term:
    """The term with arrays for data and a pytree for a function, or an error that names it."""
    _check_signature(term, label)
    data = None if term.data is None else _checked_data(term.data, label)
    term = replace(term, fn=jax.tree.map(as_array, as_partial(term.fn)), data=data)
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

    data = jax.tree.map_with_path(convert, data, is_leaf=is_leaf)
    if not lengths:
        raise ValueError(f"{label}: data holds no array; pass None for a term without data")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"{label}: the leading axes of data count records, but differ: {found}")
    return data


def _as_array(leaf: Any, what: str) -> Any:
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse is not None and scipy_sparse.issparse(leaf):
        if leaf.ndim != 2 or leaf.dtype.kind not in "biuf":
            raise TypeError(f"{what} must be a two-dimensional sparse matrix of real numbers")
        return SparseMatrix.from_scipy(leaf)
    if is_sparse(leaf):
        return leaf
    leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc":
        raise TypeError(f"{what} must hold real or complex numbers, but has dtype {leaf.dtype}")
    if leaf.ndim == 0:
        raise ValueError(
            f"{what} is a scalar, so it has no leading axis of records; pass constants "
            "through jax.tree_util.Partial"
        )
    return leaf


def check_no_nan(term: Term, label: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(term.data, is_leaf=is_sparse):
        place = _first_nan(leaf.values if is_sparse(leaf) else leaf)
        if place is not None:
            record = leaf.owners[place] if is_sparse(leaf) else place
            raise ValueError(
                f"{label}: data{jax.tree_util.keystr(path)} contains NaN, first in record {record}"
            )


def _first_nan(leaf: Any) -> int | None:
    array = concrete(leaf) if leaf.dtype in _WITH_NAN else None
    # The minimum is NaN if any entry is, and needs no array as large as the data.
    if array is None or not np.isnan(array.min(initial=0)):
        return None
    return int(np.argwhere(np.isnan(array))[0, 0])
