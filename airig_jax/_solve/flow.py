"""Branches and loops that compile to few kernels, and behave well under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.trees import any_member
from .arrays import together, where

T = TypeVar("T")

# An accelerator waits for the host at every test of a loop.
_ACCELERATOR_TURNS = 8


def choose(condition: Any, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: b if a is b else where(condition, a, b), new, old)


def when(condition: Any, update: Callable[[], T], value: T) -> T:
    """`update()` if `condition`, else `value`. It is skipped unless some member needs it."""

    def updated() -> T:
        return together(for_members(condition, _like(update(), value), value))

    return lax.cond(any_member(condition), updated, lambda: value)


@jax.custom_batching.custom_vmap
def waits(ready: Array, live: Array) -> Array:
    """Under `vmap`, whether this member is ready and some live one is not."""
    return jnp.zeros_like(ready)


@waits.def_vmap
def _waits_for_others(size: int, batched: Any, ready: Array, live: Array) -> tuple[Array, bool]:
    ready, live = (jnp.broadcast_to(each, (size,)) for each in (ready, live))
    all_ready = (ready | ~live).all()
    return ready & (~all_ready | waits(all_ready, live.any())), True


def while_loop(
    going: Callable[[T], Any],
    body: Callable[[T], T],
    value: T,
    inputs: Any = (),
    cheap: bool = False,
) -> T:
    """Under `vmap`, all of the value joins the batch if any of it or of the `inputs` is in it.

    On an accelerator a `cheap` body runs in blocks, masked, to be tested less often.
    """

    def once(now: T) -> T:
        return together(_like(body(now), now), scalars_only=True)

    def block(now: T) -> T:
        return lax.fori_loop(0, _ACCELERATOR_TURNS, lambda _, a: choose(going(a), once(a), a), now)

    blocked = cheap and jax.default_backend() != "cpu"
    start = _batched_together(value, jax.tree.leaves(inputs))
    return lax.while_loop(going, block if blocked else once, start)


def _like(new: T, old: T) -> T:
    def cast(a: Any, b: Any) -> Any:
        return a.astype(b.dtype) if isinstance(a, Array) else np.asarray(a, b.dtype)

    return jax.tree.map(cast, new, old)


@jax.custom_batching.custom_vmap
def for_members(condition: Array, new: T, old: T) -> T:
    """`choose`, given that some member meets the condition. Outside a batch it costs nothing."""
    return new


@for_members.def_vmap
def _for_each_member(size: int, batched: Any, *given: Any) -> Any:
    axes = jax.tree.map(lambda joined: 0 if joined else None, batched)
    found = jax.vmap(choose, axes)(*given)
    return found, jax.tree.map(lambda _: True, found)


@jax.custom_batching.custom_vmap
def _batched_together(carry: T, inputs: list[Array]) -> T:
    """Under `vmap`, JAX would trace a loop's body again and again to find what joins the batch."""
    return carry


@_batched_together.def_vmap
def _joined_to_the_batch(size: int, batched: Any, carry: Any, inputs: Any) -> Any:
    found = jax.tree.map(
        lambda a, joined: a if joined else lax.broadcast(a, (size,)), carry, batched[0]
    )
    return found, jax.tree.map(lambda _: True, found)
