"""Sums of matrices over a term's records."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.passes import Passes
from ..._problem.rows import Block
from ..._problem.trees import PyTree, replace
from ..flow import while_loop

# Records that are picked out are read so many at a time, if they are among many times more.
_PICKED_ROWS, _LEAST_BLOCKS = 512, 8


def summed_over_records(
    term: Passes,
    fn: Callable[[Block], Array],
    extra: PyTree,
    needed: Array | None,
    **memory: int,
) -> Array:
    """Records that are not `needed` add 0, and are not read. `memory` is as in `Passes.map`."""
    size = max(_PICKED_ROWS // max(term.rows.footprint // 8, 1), 8)
    if needed is None or max(term.counts) < _LEAST_BLOCKS * size:
        return term.map(lambda block: (fn(block), None), extra, **memory)[0]

    def on_device(records: Block) -> tuple[Array, None]:
        extra, needed = records.extra
        ranks = jnp.cumsum(records.masked(needed[:, None], False)[:, 0], dtype=np.int32)

        @jax.jit  # so that asking for its shape and calling it share one trace
        def on_block(first: Array) -> Array:
            wanted = first + np.arange(1, size + 1, dtype=np.int32)
            places = jnp.minimum(jnp.searchsorted(ranks, wanted), len(ranks) - 1)
            block = replace(records, extra=extra, valid=None).take(places)
            return fn(block.only(wanted <= ranks[-1]))

        def added(now: tuple[Any, Array]) -> tuple[Any, Array]:
            return now[0] + size, now[1] + on_block(now[0])

        first: Any = np.int32(0)
        zeros = jnp.zeros(on_block.eval_shape(first).shape, term.rows.dtype)
        return while_loop(lambda now: now[0] < ranks[-1], added, (first, zeros), ranks)[1], None

    return term.summed(on_device, (extra, needed))[0]
