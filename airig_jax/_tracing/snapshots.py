"""Copies of NumPy arrays that nothing can change.

JAX reads a NumPy array some time after it is given one, and on a CPU it shares an aligned one for
good. So it is only given snapshots, which are aligned, to serve as the CPU's copy too.
"""

import math
import mmap
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_ALIGNMENT = 64  # what XLA needs to share a buffer
_COMPARED_AT_ONCE = 2**14

_latest: weakref.WeakValueDictionary[Hashable, np.ndarray] = weakref.WeakValueDictionary()


class _Storage(np.ndarray):
    """The bytes of a snapshot."""


def snapshot(array: Any, dtype: Any = None, source: Hashable = None) -> np.ndarray:
    """The array's present values, read-only. While it is unchanged, all get the same snapshot.

    `source` says where a temporary array came from, in place of its address.
    """
    array = np.asarray(array)
    dtype = array.dtype if dtype is None else np.dtype(dtype)
    if dtype == array.dtype and _is_immutable(array):
        return array
    key = source or array.ctypes.data, array.shape, array.strides, dtype
    # What is broadcast is stored once.
    core = (*(slice(None if stride else 1) for stride in array.strides), ...)
    found = _latest.get(key)
    if found is None or not _holds(found[core], array[core]):
        found = _aligned(array[core], dtype)
        if found.shape != array.shape:
            found = np.broadcast_to(found, array.shape)
        _latest[key] = found
    return found


def _is_immutable(array: np.ndarray) -> bool:
    """A read-only view may be of a writable array, so it is the memory's owner that counts."""
    owner: Any = array
    while isinstance(owner, np.ndarray) and owner.base is not None:
        owner = owner.base
    if isinstance(owner, mmap.mmap):  # it may be larger than the memory
        return memoryview(owner).readonly
    return isinstance(owner.obj if isinstance(owner, memoryview) else owner, _Storage | jax.Array)


def _holds(copy: np.ndarray, array: np.ndarray) -> bool:
    """Bit for bit, and with no temporary array as large as they are."""
    flags: Any = "external_loop", "buffered", "zerosize_ok"
    pieces: Any = np.nditer((copy, array), flags, buffersize=_COMPARED_AT_ONCE)
    return all(old.tobytes() == new.astype(old.dtype).tobytes() for old, new in pieces)


def _aligned(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    storage = _Storage(math.prod(array.shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, storage, -storage.ctypes.data % _ALIGNMENT)
    np.copyto(copy, array, casting="unsafe")
    copy.flags.writeable = storage.flags.writeable = False
    return copy
