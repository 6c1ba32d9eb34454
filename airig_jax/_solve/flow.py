"""Branches and loops that compile to few kernels, and behave well under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from .._problem import trees
from .arrays import where
from .packing import Packing

T = TypeVar("T")

# An accelerator waits for the host at every test of a loop.
_ACCELERATOR_TURNS = 8


def choose(condition: Any, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: b if a is b else where(condition, a, b), new, old)


def when(condition: Any, update: Callable[[], T], value: T) -> T:
    """`update()` if `condition`, else `value`. It is skipped unless some member needs it."""
    packing = Packing.of(value)
    packed = trees.when(condition, lambda _: packing.pack(update()), packing.pack(value))
    return packing.unpack(packed)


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
    packing = Packing.of(value)

    def test(packed: Any) -> Array:
        return going(packing.unpack(packed))

    def once(packed: Any) -> Any:
        return packing.pack(body(packing.unpack(packed)))

    def block(packed: Any) -> Any:
        def masked(_: Array, packed: Any) -> Any:
            return trees.tree_where(test(packed), once(packed), packed)

        return lax.fori_loop(0, _ACCELERATOR_TURNS, masked, packed)

    blocked = cheap and jax.default_backend() != "cpu"
    start = _batched_together(packing.pack(value), jax.tree.leaves(inputs))
    return packing.unpack(lax.while_loop(test, block if blocked else once, start))


@jax.custom_batching.custom_vmap
def _batched_together(carry: list[Array], inputs: list[Array]) -> list[Array]:
    """Under `vmap`, JAX would trace a loop's body again and again to find what joins the batch."""
    return carry


@_batched_together.def_vmap
def _joined_to_the_batch(size: int, batched: Any, carry: list[Array], inputs: Any) -> Any:
    pairs = zip(carry, batched[0], strict=True)
    return [a if joined else lax.broadcast(a, (size,)) for a, joined in pairs], [True] * len(carry)
