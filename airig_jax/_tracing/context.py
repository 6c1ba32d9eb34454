"""Whether code runs on the host or inside a JAX transformation, and moving between the two."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
P = ParamSpec("P")

Tracer = jax.core.Tracer
# A context in which operations run at once, even inside a transformation.
outside_transformations = jax.core.eval_context

with outside_transformations():
    _HOST_STATE = get_opaque_trace_state()


def on_host() -> bool:
    """Whether the caller runs outside every JAX transformation."""
    return get_opaque_trace_state() == _HOST_STATE


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def on_this_device(tree: T) -> T:
    """Retype values that a `shard_map` body closes over, which `where` and indexing refuse."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda v: jnp.copy(v) if isinstance(v, Tracer) else v, tree)


@contextlib.contextmanager
def own_transfers() -> Iterator[None]:
    """Settings and closed-over numbers are read on the host, whatever the caller's guard."""
    with jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def own_infinities() -> Iterator[None]:
    """For code that means its infinities and NaNs, which JAX's debugging modes would report."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def precise(fn: Callable[P, T]) -> Callable[P, T]:
    """Trace `fn` with full-precision products, which accelerators do not use by default."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapped
