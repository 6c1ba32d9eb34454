"""Entries of a vector, or eigenvalues of a matrix, by their ranks, and sums of them as kinks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..form import ArrayType
from .matrices import dilation, flat, plus_identity, scaled
from .rewriter import Rewriter
from .shapes import Kink, Shape

# Beyond these a step takes seconds: the order of a matrix, and the multipliers that one operation
# needs in all if it takes more than one sum.
MOST_ORDER, MOST_RANKED_ENTRIES = 512, 2**20


class TooLargeError(Exception):
    pass


class Ranked(NamedTuple):
    """A variable that holds scale · s[ranks] + shift along one axis, where s falls.

    The source, the scale and the shift have the variable's other axes first.
    """

    source: int  # vectors, or symmetric matrices, of which s are the entries or eigenvalues
    is_matrix: bool
    size: int  # of s
    axis: int
    ranks: range
    whole: bool = True  # it holds all that `sort`, `eigh` or `svd` found
    ordered: bool = True  # if not, it holds them in some other order
    copies: int = 1  # of each entry of s in the source
    scale: int | None = None
    shift: int | None = None

    @property
    def span(self) -> tuple[int, int]:
        return min(self.ranks), max(self.ranks) + 1

    @property
    def is_complete(self) -> bool:
        return len(self.ranks) == self.size


def check_order(view: Ranked) -> None:
    if view.is_matrix and (order := view.size * view.copies) > MOST_ORDER:
        raise TooLargeError(
            f"it needs the eigenvalues of a matrix of order {order:,}, and the limit is "
            f"{MOST_ORDER} (singular values count rows plus columns, and complex ones twice)"
        )


class Sums:
    """Writes functions of a `Ranked` variable. None has its axis, unless that is said."""

    def __init__(self, to: Rewriter) -> None:
        self._to, self._write = to, to.write

    def negated(self, view: Ranked) -> Ranked:
        source = self._write(jnp.negative, view.source)
        shift = None if view.shift is None else self._write(jnp.negative, view.shift)
        first, end, step = view.ranks.start, view.ranks.stop, view.ranks.step
        ranks = range(view.size - 1 - first, view.size - 1 - end, -step)
        return view._replace(source=source, ranks=ranks, shift=shift)

    def folded(self, view: Ranked) -> Ranked:
        """A complete view with its scale and shift in the source."""
        shifted = plus_identity if view.is_matrix else lambda z, shift: z + shift[..., None]
        source = view.source
        for fn, given in ((scaled, view.scale), (shifted, view.shift)):
            source = source if given is None else self._write(fn, source, given)
        ordered = view.ordered and view.scale is None
        return view._replace(source=source, ordered=ordered, scale=None, shift=None)

    def absolute(self, view: Ranked) -> Ranked:
        """Of all the eigenvalues, which gives the singular values."""
        source = self._write(dilation, self.folded(view).source)
        found = Ranked(source, True, 2 * view.size, view.axis, range(view.size))
        return found._replace(ordered=False, copies=view.copies)

    def total(self, view: Ranked) -> int:
        first, end = view.span
        if end == view.size and first:
            other = self.negated(view._replace(shift=None))
            found = self._write(lambda sums: -sums[..., 1], self._largest(other, (0, end - first)))
        else:
            sums = self._largest(view, (first, end))
            found = self._write(lambda sums: sums[..., 1] - sums[..., 0], sums)
        return self._affine(view, found, end - first)

    def largest(self, view: Ranked) -> int:
        if view.is_complete:
            return self.total(self.folded(view)._replace(ranks=range(1)))
        first, end = view.span
        top = self.total(view._replace(ranks=range(first, first + 1)))
        if view.scale is None:
            return top
        bottom = self.total(view._replace(ranks=range(end - 1, end)))
        return self._write(
            lambda scale, *ends: jnp.where(scale >= 0, *ends), view.scale, top, bottom
        )

    def entries(self, view: Ranked) -> int:
        """With the axis. The entry of rank j is the sum of the j + 1 largest, less that of j."""
        first, end = view.span
        if end - first == 1:
            return self._write(lambda value: jnp.expand_dims(value, view.axis), self.total(view))
        sums = self._largest(view, range(first, end + 1))
        found = self._write(lambda sums: jnp.diff(sums)[..., :: view.ranks.step], sums)
        return self._write(lambda a: jnp.moveaxis(a, -1, view.axis), self._affine(view, found, 1))

    def _affine(self, view: Ranked, value: int, count: int) -> int:
        def spread(a: Any, like: Any) -> Any:
            return jnp.expand_dims(a, range(a.ndim, like.ndim))

        if view.scale is not None:
            value = self._write(lambda a, b: a * spread(b, a), value, view.scale)
        if view.shift is not None:
            value = self._write(lambda a, b: a + count * spread(b, a), value, view.shift)
        return value

    def _largest(self, view: Ranked, counts: Sequence[int]) -> int:
        """The sums of so many largest entries, along a last axis. The counts rise."""
        inner = tuple(count for count in counts if 0 < count < view.size)

        def joined(z: Any, *kinks: Any) -> Any:
            if view.is_matrix:
                z = jnp.where(jnp.broadcast_to(jnp.eye(z.shape[-1], dtype=bool), z.shape), z, 0)
                z = z.sum(axis=-1)
            whole = z.sum(axis=-1, keepdims=True) / view.copies
            first, end = (
                [jnp.zeros_like(whole)] * (counts[0] == 0),
                [whole] * (counts[-1] == view.size),
            )
            return jnp.concatenate([*first, *kinks, *end], axis=-1)

        return self._write(joined, view.source, *([self._kink(view, inner)] if inner else []))

    def _kink(self, view: Ranked, counts: tuple[int, ...]) -> int:
        to, copies = self._to, 1 if counts == (1,) else view.copies

        def repeated(z: Any) -> Any:
            z = flat(z) if view.is_matrix else z
            return jnp.broadcast_to(z[..., None, :], (*z.shape[:-1], len(counts), z.shape[-1]))

        z = self._write(repeated, view.source)
        shape, dtype = to.types[z]
        self._check_size(view, counts, math.prod(shape))
        kink = Kink(Shape.EIGENVALUES if view.is_matrix else Shape.LARGEST_SUM)
        kink = kink._replace(counts=tuple(copies * count for count in counts))
        return self._write(lambda k: k / copies, to.kink(kink, ArrayType(shape[:-1], dtype), z))

    def _check_size(self, view: Ranked, counts: tuple[int, ...], entries: int) -> None:
        to = self._to
        check_order(view)
        entries *= to.repeats * (to.setting.records if view.source in to.per_record else 1)
        if len(counts) > 2 and entries > MOST_RANKED_ENTRIES:
            raise TooLargeError(
                f"it uses {len(counts):,} sorted values one by one, which takes {entries:,} "
                f"multipliers, and the limit is {MOST_RANKED_ENTRIES:,}. A sum of the k largest, "
                "as in top_k(z, k)[0].sum(), has no limit"
            )
