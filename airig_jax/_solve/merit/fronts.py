"""The smooth functions of x, whose results are the *leaves*. Only these read the data."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.passes import Passes
from ..._problem.rows import Block
from ..._problem.trees import replace
from ..._tracing.context import on_this_device
from ..arrays import finite_part
from ..constants import Precision

# About so many entries stay in a CPU's largest cache.
_CACHED_DATA = 2**22


class Front(ABC):
    affine = True
    term: Passes | None = None

    @abstractmethod
    def leaves(self, x: Array) -> Array: ...

    @abstractmethod
    def moves(self, x: Array, direction: Array) -> Array:
        """The leaves' derivatives along a direction."""

    @abstractmethod
    def gradient(self, x: Array, forces: Array) -> Array:
        """Σ force · ∇leaf."""

    def gradients(self, x: Array, *forces: Array) -> list[Array]:
        return [self.gradient(x, each) for each in forces]

    def curvature(self, x: Array, forces: Array, direction: Array) -> Array:
        """Σ force · ∇²leaf · direction."""
        raise NotImplementedError

    def along(
        self, x: Array, direction: Array, length: Array, leaves: Array, moves: Array
    ) -> tuple[Array, Array]:
        """The leaves and their moves after a step, given those before it."""
        return leaves + length * moves, moves


class AffineFront(Front):
    def __init__(self, fn: Callable[[Array], Array]) -> None:
        self._fn = fn

    def leaves(self, x: Array) -> Array:
        leaves = self._fn(x)
        return jnp.maximum(leaves, Precision.of(x.dtype).idle)

    def moves(self, x: Array, direction: Array) -> Array:
        return jax.jvp(self._fn, (x,), (direction,))[1]

    def gradient(self, x: Array, forces: Array) -> Array:
        return jax.vjp(self._fn, x)[1](forces)[0]


class TermFront(Front):
    """Of shape (records, leaves of each). If they are `compared`, a leaf may be an idle limit."""

    term: Passes

    def __init__(self, term: Passes, compared: bool) -> None:
        self.term, self.affine, self._rows = term, term.rows.affine, term.rows
        self._compared, self._idle = compared, Precision.of(term.rows.dtype).idle

    def _bounded(self, leaves: Array) -> Array:
        if not self._compared:
            return leaves
        # An infinite limit is idle, but a function that overflows is not.
        return jnp.clip(leaves, self._idle, -self._idle if self.affine else None)

    def leaves(self, x: Array) -> Array:
        return self._bounded(self.term.map(lambda block: (None, self._rows(x, block)))[1])

    def moves(self, x: Array, direction: Array) -> Array:
        moves = self._with_moves(x, direction)[1]
        return finite_part(moves) if self._rows.singular else moves

    def broken(self, x: Array) -> Array:
        """The records that have a slope which is not finite."""
        return ~jnp.isfinite(self._with_moves(x, jnp.ones_like(x))[1]).all(axis=1, keepdims=True)

    def _with_moves(self, x: Array, direction: Array) -> tuple[Array, Array]:
        def on_block(block: Block) -> tuple[None, tuple[Array, Array]]:
            given = on_this_device(((x,), (direction,)))
            return None, jax.jvp(lambda x: self._rows(x, block), *given)

        return self.term.map(on_block)[1]

    def block_gradient(self, block: Block, x: Array) -> Array:
        """With the forces in `block.extra`."""
        if self.affine:
            pull = jax.vjp(lambda x: self._rows(x, block), on_this_device(x))[1]
            return pull(block.masked(block.extra))[0]
        return self._rows.pullback(x, block, lambda _: block.extra)

    def gradient(self, x: Array, forces: Array) -> Array:
        return self.gradients(x, forces)[0]

    def gradients(self, x: Array, *forces: Array) -> list[Array]:
        """In one pass. Data that does not fit in the cache is read by one product."""
        rows, is_large = self._rows, self.term.count * self._rows.record_entries > _CACHED_DATA
        at_once = len(forces) > 1 and is_large and rows.mostly_reads(rows.footprint)

        def on_block(block: Block) -> tuple[list[Array], None]:
            def pulled(forces: Array) -> Array:
                return self.block_gradient(replace(block, extra=forces), x)

            if at_once and not rows.sparse:
                return list(jax.vmap(pulled)(jnp.stack(block.extra))), None
            return list(map(pulled, block.extra)), None

        return self.term.map(on_block, forces)[0]

    def curvature(self, x: Array, forces: Array, direction: Array) -> Array:
        def on_block(block: Block) -> tuple[Array, None]:
            given = on_this_device(((x,), (direction,)))
            return jax.jvp(functools.partial(self.block_gradient, block), *given)[1], None

        return finite_part(self.term.map(on_block, forces)[0])

    def along(
        self, x: Array, direction: Array, length: Array, leaves: Array, moves: Array
    ) -> tuple[Array, Array]:
        if self.affine:
            return super().along(x, direction, length, leaves, moves)
        there, later = self._with_moves(x + length * direction, direction)
        return self._bounded(there), finite_part(later)
