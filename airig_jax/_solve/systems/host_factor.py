"""A sparse factor in an order of little fill, by `qdldl`. Only programs for the host call it."""

import copy
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .orderings import Pattern


class HostFactor:
    """It has a band's interface. The entries stand for their factor, of which the last is kept."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._lock = pattern, threading.Lock()
        self._solver: Any = None
        self._entries: Any = None

    def factor(self, entries: Array) -> Array:
        flag = jax.ShapeDtypeStruct((), bool)
        return jnp.where(jax.pure_callback(self._is_positive, flag, entries), entries, np.nan)

    def solve(self, factor: Array, b: Array) -> Array:
        return jax.pure_callback(self._solved, jax.ShapeDtypeStruct(b.shape, b.dtype), factor, b)

    def _is_positive(self, entries: Any) -> np.bool_:
        with self._lock:
            return np.bool_(self._updated(entries) and (self._solver.factors()[1] > 0).all())

    def _solved(self, entries: Any, b: Any) -> np.ndarray:
        with self._lock:
            b = np.asarray(b)
            found = self._solver.solve(b.astype(float)) if self._updated(entries) else np.nan * b
            return found.astype(b.dtype)

    def _updated(self, entries: Any) -> bool:
        """Whether the solver now holds the factor of these entries."""
        import qdldl  # slow to import

        entries = np.array(entries, float)
        if np.array_equal(entries, self._entries):
            return True
        self._entries, matrix = None, copy.copy(self._pattern.upper)
        if not np.isfinite(entries).all():
            return False
        matrix.data = entries[matrix.data]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(matrix, upper=True)
            else:
                self._solver.update(matrix, upper=True)
        except RuntimeError:  # a pivot was exactly 0
            return False
        self._entries = entries
        return True
