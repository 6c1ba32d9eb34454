"""Taking hold of what the user passes: copies of its arrays, and functions as pytrees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from .._tracing.snapshots import snapshot
from .sparse import SparseMatrix, is_real_scipy_matrix
from .spellings import as_array
from .trees import PyTree, is_numeric, is_partial

T = TypeVar("T")


def copied(tree: T) -> T:
    """The tree with a snapshot of each array that could change."""

    def copy(leaf: Any) -> Any:
        if is_partial(leaf):
            return Partial(copy_within(leaf.func), *copied(leaf.args), **copied(leaf.keywords))
        array = as_array(leaf)
        return snapshot(array) if isinstance(array, np.ndarray) and is_numeric(array) else leaf

    def copy_within(func: Any) -> Any:
        # JAX boxes a Partial of a Partial, and knows it by identity: keep it if it can be kept.
        inner = getattr(func, "fun", None)
        if not is_partial(inner):
            return func
        new = copy(inner)
        pairs = zip(jax.tree.leaves(new), jax.tree.leaves(inner), strict=True)
        return func if new.func == inner.func and all(a is b for a, b in pairs) else new

    return jax.tree.map(copy, tree, is_leaf=is_partial)


def copied_data(data: PyTree) -> PyTree:
    """The same, with each sparse matrix in the form in which it is used."""

    def copy(leaf: Any) -> Any:
        if not is_real_scipy_matrix(leaf):
            return copied(leaf)
        return jax.tree.map_with_path(
            lambda path, part: snapshot(part, source=(id(leaf), path)),
            SparseMatrix.from_scipy(leaf),
        )

    return jax.tree.map(copy, data)


def as_partial(fn: Callable[..., Any]) -> Partial:
    """Make a function a pytree of numbers, so that it can cross `jit` as an argument."""
    if not is_partial(fn):
        return Partial(fn)
    fn = copied(fn)
    if all(map(is_numeric, jax.tree.leaves(fn))):
        return fn
    fn = jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else _Static(leaf), fn)
    return Partial(_WithStatics(fn.func), *fn.args, **fn.keywords)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """An argument that JAX has no array for, such as a string or a function."""

    value: Any


@dataclass(frozen=True)
class _WithStatics:
    func: Callable[..., Any]

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        args, keywords = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            (args, keywords),
            is_leaf=lambda node: isinstance(node, _Static),
        )
        return self.func(*args, **keywords)
