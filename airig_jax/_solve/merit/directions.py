"""Derivatives along many directions at once, and the norms that random ones estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.noise import spread_noise
from .. import constants
from ..arrays import Arrays, finite_part, total, where
from ..corners.kind import summed
from .expansion import Expansion
from .parts import Part

# Bounds the entries of the directions that are taken at once.
_BATCH_ENTRIES = 2**23


def each_of(fn: Any, directions: Any, entries: int) -> Any:
    """`fn` of each direction, given that one takes about so many `entries` of memory."""
    count = len(jax.tree.leaves(directions)[0])
    batches = -(-count * entries // _BATCH_ENTRIES)
    if batches <= 1:
        return jax.vmap(fn)(directions)
    size = -(-count // min(batches, count))
    # A last, smaller batch would be compiled by itself.
    padded = jax.tree.map(
        lambda a: jnp.pad(a, [(0, -count % size)] + [(0, 0)] * (a.ndim - 1)), directions
    )
    found = lax.map(fn, padded, batch_size=size if size > 1 else None)
    return jax.tree.map(lambda a: a[:count], found)


def summed_over(fn: Any, count: int, entries: int) -> Any:
    """Σ `fn(i)` for i below `count`, likewise."""
    numbers = jnp.arange(count, dtype=np.int32)
    if count * entries <= 2 * _BATCH_ENTRIES:  # only sums are kept
        return jax.tree.map(lambda a: total(a[i] for i in range(count)), jax.vmap(fn)(numbers))
    one = jax.jit(fn)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), one.eval_shape(numbers[0]))
    return lax.scan(lambda sums, i: (jax.tree.map(jnp.add, sums, one(i)), None), zeros, numbers)[0]


def entries_of(part: Part) -> int:
    """A sparse product with several vectors at once would need several copies of the matrix."""
    return _BATCH_ENTRIES if part.term and part.term.rows.sparse else part.entries


def column_squares(expansion: Expansion, roots: Arrays, salt: Any = 0) -> Array:
    """An estimate of Σ (root · ∂z)² for each variable."""

    def squares(probe: Array) -> Array:
        pairs = enumerate(zip(expansion.part.sites, roots, strict=True))
        pulls = [
            spread_noise(s.shape, r.dtype, probe + (i + salt) * constants.PROBES) * r
            for i, (s, r) in pairs
        ]
        return expansion.gradient(expansion.pulled(pulls)) ** 2

    found = summed_over(squares, constants.PROBES, entries_of(expansion.part))
    return finite_part(found) / constants.PROBES


def probed(expansion: Expansion, units: Array, salt: Any = 0) -> tuple[Arrays, Array]:
    """Estimates of each z's ‖scaled gradient‖, and of the squared rows of the Hessian · units."""
    n, count = len(units), min(len(units), constants.PROBES)

    def squares(probe: Array) -> tuple[Arrays, Array]:
        if n == count:
            direction = where(jnp.arange(n, dtype=np.int32) == probe, units, 0)
        else:
            direction = spread_noise((n,), units.dtype, probe + salt * count) * units / count**0.5
        changes = expansion.changes(expansion.moves(direction))
        bent = total(expansion.product(direction, None), jnp.zeros_like(units))
        bent = where(direction != 0, bent, 0)
        pairs = zip(expansion.part.sites, changes, strict=True)
        return [summed(dz * dz) / s.kind.dimension(s.shape[-1]) for s, dz in pairs], bent * bent

    steepness, bent = summed_over(squares, count, entries_of(expansion.part))
    return [jnp.sqrt(finite_part(each)) for each in steepness], finite_part(bent)
