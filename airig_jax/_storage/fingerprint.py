"""Telling one problem from another, in any process and with any version of JAX."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._problem.bound import BoundProblem
from .._problem.passes import Passes
from .._problem.problem import Problem, labelled_terms
from .._problem.records import data_leaves
from .._problem.rows import Block, Rows
from .._problem.sparse import is_sparse
from .._problem.trees import PyTree, cast_floats
from .._tracing.form import is_float, is_key
from .._tracing.programs import compiled
from .members import keyed_leaves, on_this_host

# How far rounding may move a probe, relative to the size of its summands.
_SLACK = {"float32": 1e-4, "float64": 1e-10}
# The entries of the probe points lie in these ranges. Some functions exist only on the first.
_RANGES = ((0.1, 0.9), (-7.0, 5.0))
_GOLDEN = 0.6180339887498949


def fingerprint(placed: Problem, prepared: Problem, padded: bool = False) -> dict[str, Any]:
    """Digests of a problem's arrays, and its functions' values at fixed points.

    It is given before and after its functions were read. With `padded`, the copies of records that
    fill up a sharded problem's devices count too, as they did in version 1.
    """
    bound, layout = BoundProblem(prepared), placed._layout
    terms, x0 = [term for _, term in labelled_terms(placed)], bound.variables.abstract
    owners = [None if padded else passes for passes in bound.all_terms]
    pairs = list(zip(terms, owners, strict=True))

    def arrays(tree: PyTree) -> PyTree:
        """A `Partial` keeps its Python numbers."""
        leaves = [a if hasattr(a, "shape") else np.asarray(a) for a in jax.tree.leaves(tree)]
        return cast_floats(leaves, bound.dtype)

    exact = {
        "dtype": bound.dtype.name,
        "shape of x": [[key, list(leaf.shape)] for key, leaf in keyed_leaves(x0).items()],
        "list of terms": [type(term).__name__ for term in terms],
        "sharding": layout and list(layout.agents),
        "data": _digest(
            *(p for term, owner in pairs for p in [(term.data, owner), (arrays(term.fn), None)])
        ),
        "weights": _digest(*((getattr(term, "weight", None), owner) for term, owner in pairs)),
        "number of agents": placed.agents,
        "domain": _digest((arrays(placed.domain), None)),
        "nonnegative mask": _digest((placed.nonnegative, None)),
    }
    spread = _spread(bound.variables.size)
    points = [(low + (high - low) * spread).astype(bound.dtype) for low, high in _RANGES]
    probes = np.stack([_probe(prepared, point, padded=padded) for point in points], axis=1)
    return {"exact": exact, "probes": np.nan_to_num(probes).tolist()}


def difference(
    saved: dict[str, Any], current: dict[str, Any], problem: Problem, ignored: tuple[str, ...]
) -> str | None:
    """The first thing in which two fingerprints differ. `current` is that of `problem`."""
    for name, value in current["exact"].items():
        if name not in ignored and saved["exact"][name] != value:
            return f"the {name}"
    names = ["the domain", *(f"the function of {label}" for label, _ in labelled_terms(problem))]
    slack = _SLACK[current["exact"]["dtype"]]
    for name, old, new in zip(names, saved["probes"], current["probes"], strict=True):
        (old_sums, old_sizes), (sums, sizes) = np.transpose(old), np.transpose(new)
        if not (np.abs([sums - old_sums, sizes - old_sizes]) <= slack * sizes).all():
            return name
    return None


def _digest(*parts: tuple[PyTree, Passes | None]) -> str:
    """Of some trees, each with the term whose records it holds, if its padding is not to count."""
    digest = hashlib.sha256()
    for tree, term in parts:
        for leaf in data_leaves(tree):
            shape, arrays = _contents(leaf, term if term and term.sharded and leaf.shape else None)
            digest.update(repr(shape).encode())
            for array in arrays:
                # The width of an integer depends on whether x64 is on.
                kind = array.dtype.newbyteorder("<") if is_float(array) else "<i8"
                digest.update(np.ascontiguousarray(array, kind).data)
    return digest.hexdigest()


def _contents(leaf: Any, sharded: Passes | None) -> tuple[tuple[int, ...], list[np.ndarray]]:
    shape = (sharded.count, *leaf.shape[1:]) if sharded else tuple(leaf.shape)
    if is_sparse(leaf):
        # Only the nonzeros count, and not how they are cut into segments.
        values, columns, owners = map(on_this_host, (leaf.values, leaf.columns, leaf.owners))
        if sharded:  # each device numbers its own records
            firsts = np.cumsum([0, *sharded.counts[:-1]])
            owners = owners + np.repeat(firsts, len(owners) // len(firsts))
        places = np.nonzero(values)
        return shape, [values[places], columns[places], owners[places[0]]]
    array = on_this_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return shape, [sharded.without_padding(array) if sharded else array]


def _spread(count: int) -> np.ndarray:
    """Numbers in [0, 1) with no pattern that a function is likely to share."""
    return np.arange(1, count + 1) * _GOLDEN % 1


def _sums(values: Array) -> Array:
    """A sum that depends on the order, and a sum of sizes, over the finite values."""
    values = jnp.where(jnp.isfinite(values), values, 0).ravel()
    factors = (jnp.arange(values.size, dtype=jnp.int32) % 251 + 1).astype(values.dtype) / 251
    return jnp.stack([(values * factors).sum(), jnp.abs(values).sum()])


@compiled
def _probe(problem: Problem, point: Array, padded: bool) -> Array:
    """The `_sums` of the point's projection, and of each term's rows at the point."""
    bound = BoundProblem(problem)
    x = bound.variables.unravel(point)
    sums = [_sums(ravel_pytree(bound.project(x))[0])]
    for term in bound.all_terms:

        def on_block(block: Block, rows: Rows = term.rows) -> tuple[None, Array]:
            return None, rows(x, block)

        rows = term.map(on_block)[1] if term in bound.terms else point[:0]
        sums.append(_sums(rows if padded or not len(rows) else term.without_padding(rows)))
    return jnp.stack(sums)
