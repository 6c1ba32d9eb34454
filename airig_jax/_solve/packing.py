"""Packing a tree's scalars into short vectors.

XLA builds a kernel for each scalar that a branch, a loop or a program takes or hands on, and the
kernels are what the first call waits for. A vector of several scalars is one kernel.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

# XLA's CPU compiler fuses no wider concatenation.
_WIDTH = 8


@dataclass(frozen=True)
class Packing:
    """Turns trees of one structure, shapes and dtypes into lists of arrays, and back."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]
    arrays: tuple[int, ...]  # the leaves that stay as they are
    packs: tuple[tuple[np.dtype, tuple[int, ...]], ...]

    @classmethod
    def of(cls, example: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(example)
        arrays, scalars = [], dict[np.dtype, list[int]]()
        for i, leaf in enumerate(leaves):
            if leaf.shape or not isinstance(leaf.dtype, np.dtype):
                arrays.append(i)
            else:
                dtype = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
                scalars.setdefault(dtype, []).append(i)
        packs = (
            (dtype, tuple(places[first : first + _WIDTH]))
            for dtype, places in scalars.items()
            for first in range(0, len(places), _WIDTH)
        )
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(structure, types, tuple(arrays), tuple(packs))

    def pack(self, tree: Any) -> list[Any]:
        leaves = self.structure.flatten_up_to(tree)
        arrays = [_cast(leaves[i], self.types[i][1]) for i in self.arrays]
        for dtype, places in self.packs:
            entries = [leaves[i] for i in places]
            if all(map(_is_numpy, entries)):
                arrays.append(np.array(entries, dtype))
            else:
                arrays.append(lax.concatenate([_cast(e, dtype).reshape(1) for e in entries], 0))
        return arrays

    def unpack(self, arrays: Any) -> Any:
        """NumPy arrays may have leading axes, as those of a batch of results do."""
        leaves = dict(zip(self.arrays, arrays, strict=False))
        for (_, places), pack in zip(self.packs, arrays[len(self.arrays) :], strict=True):
            for place, i in enumerate(places):
                leaves[i] = _cast(_entry(pack, place), self.types[i][1])
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))


def _is_numpy(value: Any) -> bool:
    return not isinstance(value, Array)


def _entry(pack: Any, place: int) -> Any:
    if _is_numpy(pack):
        return pack[..., place][()]
    return lax.index_in_dim(pack, place, pack.ndim - 1, keepdims=False)


def _cast(value: Any, dtype: np.dtype) -> Any:
    if _is_numpy(value):
        return np.asarray(value, dtype)[()]
    fits = value.dtype == dtype and not value.weak_type
    return value if fits else lax.convert_element_type(value, dtype)
