"""The derivative of a solve that failed: NaN, which reaches only what depends on that solve.

Reverse mode adds up the members' shares of an array that a batch has in common. There 0 · NaN is
NaN, so a failed member must compute with finite numbers, and be replaced afterwards.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.trees import any_member
from ..arrays import total, where

T = TypeVar("T")


def contained(succeeded: Array, linear: Callable[..., T], primals: Any, tangents: Any) -> T:
    """`linear(*primals, tangents)` or NaN. In reverse mode, a cotangent of 0 gives 0 even so."""
    # A mask for each member would give each its own copy of the common tangents.
    some = any_member(succeeded)
    found = linear(
        *_with_stand_ins(succeeded, primals), jax.tree.map(lambda a: where(some, a, 0), tangents)
    )
    touched = total(leaf.sum().real for leaf in jax.tree.leaves(tangents))
    spread = jax.tree.map(lambda a: jnp.broadcast_to(touched.astype(a.dtype), a.shape), found)
    return jax.tree.map(lambda a, b: where(succeeded, a, _undefined(b)), found, spread)


def _undefined(tangent: Array) -> Array:
    # Of JAX's linear operations, only this one can be given its transpose and still be batched.
    return lax.custom_linear_solve(
        lambda a: a,
        tangent,
        solve=lambda _, a: a * np.nan,
        transpose_solve=lambda _, a: where(a == 0, a, np.nan),
    )


@jax.custom_jvp
def _with_stand_ins(succeeded: Array, tree: T) -> T:
    """Under `vmap`, the members that failed get the arrays of one that did not."""
    return _of_a_success(succeeded, tree)


def _with_stand_ins_jvp(primals: Any, tangents: Any) -> Any:
    return _with_stand_ins(*primals), tangents[1]


_with_stand_ins.defjvp(_with_stand_ins_jvp, symbolic_zeros=True)


@jax.custom_batching.custom_vmap
def _of_a_success(succeeded: Array, tree: T) -> T:
    return tree


@_of_a_success.def_vmap
def _of_a_success_batched(size: int, batched: Any, succeeded: Array, tree: Any) -> Any:
    if batched[0] and size:
        members = where(succeeded, lax.iota(np.int32, size), lax.argmax(succeeded, 0, np.int32))
        tree = jax.tree.map(lambda a, joined: a[members] if joined else a, tree, batched[1])
    return _of_a_success(succeeded.any(), tree), batched[1]
