"""The soft-margin SVM that the command line and the estimator share."""

from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from .._problem.problem import Problem
from .._problem.terms import Cost, Hinge

# Every padded problem that fits in this shape shares one compiled program.
_TINY_RECORDS, _TINY_FEATURES = 512, 32
# Dense products outrun sparse ones until there are about this many cells for each nonzero.
_CELLS_PER_NONZERO = 32
_MOST_DENSIFIED_CELLS = 2**24


def _ridge(x: dict[str, Array]) -> Array:
    return 0.5 * x["w"] @ x["w"]


def _shortfall(x: dict[str, Array], record: tuple[Any, Array]) -> Array:
    features, sign = record
    return 1 - sign * (features @ x["w"] + x["b"])


class SVM:
    """Minimise ½‖w‖² + Σ weight · max(0, 1 − sign · (features · w + b)), in float64.

    `problem` has the same objective values, in variables that `coefficients` converts back.

    Args:
        features: a NumPy array or a SciPy sparse matrix, with one row for each record.
        signs: −1 or +1 for each record.
        weights: C, or one for each record.
        padded: round the shape up, so that data of about the same size needs no new compilation.
    """

    def __init__(self, features: Any, signs: Any, weights: Any, padded: bool = False) -> None:
        count, self._width = features.shape
        self._columns: Any = slice(None)
        if scipy.sparse.issparse(features):
            features, self._columns = _compacted(scipy.sparse.csr_array(features, dtype=float))
        self._centre = np.zeros(features.shape[1])
        if not scipy.sparse.issparse(features):
            # The intercept is free, so it absorbs the shift; and the weights no longer fight it.
            self._centre = features.mean(axis=0, dtype=float)
            features = features - self._centre
        weights = np.broadcast_to(np.asarray(weights, float), count)
        if padded:
            features, signs, weights = _padded(features, signs, weights)
        self._features, self._signs, self._weights = features, np.asarray(signs, float), weights
        hinge = Hinge(_shortfall, (features, self._signs), weight=weights)
        self.problem = Problem([Cost(_ridge), hinge])
        self.x0 = {"w": np.zeros(features.shape[1]), "b": np.zeros(())}

    def coefficients(self, x: dict[str, Array]) -> tuple[np.ndarray, float]:
        """The w of a point of `problem`, for the features as they were given, and its best b."""
        scores = self._features @ np.asarray(x["w"], float)
        intercept = _best_intercept(scores, self._signs, self._weights, float(x["b"]))
        kept = np.asarray(x["w"])[: len(self._centre)]
        weights = np.zeros(self._width)
        weights[self._columns] = kept
        return weights, intercept - float(kept @ self._centre)


def _best_intercept(scores: Any, signs: np.ndarray, weights: np.ndarray, given: float) -> float:
    """The middle of the interval of least loss, as in LIBSVM. Its ends may classify badly.

    The loss is piecewise linear in b, and its slope rises by a record's weight at that one's kink.
    """
    kinks = signs - scores
    if not np.isfinite(kinks).all():
        return given
    order = np.argsort(kinks)
    slopes = np.cumsum(np.r_[0, weights[order]]) - weights[signs > 0].sum()
    rounding = min(len(kinks) * np.finfo(float).eps * weights.sum(), weights.max() / 4)
    edges = np.r_[-np.inf, kinks[order], np.inf]  # of the piece that has each slope
    low = edges[np.searchsorted(slopes, -rounding, "left")]
    high = edges[np.searchsorted(slopes, rounding, "right")]
    # With only one class the interval has no middle.
    return float((low + high) / 2 if np.isfinite([low, high]).all() else np.clip(given, low, high))


def _compacted(matrix: Any) -> tuple[Any, Any]:
    """The matrix in its fastest form, and the columns that it keeps."""
    columns: Any = slice(None)
    count, width = matrix.shape
    if width > max(matrix.nnz, _TINY_FEATURES) and matrix.nnz:
        # An empty column's weight is 0, and would only take up memory in every iterate.
        columns, places = np.unique(matrix.indices, return_inverse=True)
        width = len(columns)
        matrix = scipy.sparse.csr_array((matrix.data, places, matrix.indptr), (count, width))
    most = min(_CELLS_PER_NONZERO * matrix.nnz, _MOST_DENSIFIED_CELLS)
    small = count * width <= max(most, _TINY_RECORDS * _TINY_FEATURES)
    return matrix.toarray() if small else matrix, columns


def _padded(features: Any, signs: np.ndarray, weights: np.ndarray) -> tuple[Any, Any, Any]:
    """Add copies of records with no weight, and columns of zeros. Neither moves the optimum."""
    count, width = features.shape
    if count <= _TINY_RECORDS and width <= _TINY_FEATURES:
        features, size = np.pad(features, ((0, 0), (0, _TINY_FEATURES - width))), _TINY_RECORDS
    else:
        unit = 1 << max(count.bit_length() - 3, 3)  # four sizes for each doubling
        size = -(-count // unit) * unit
    records = np.arange(size) % count
    return features[records], signs[records], np.pad(weights, (0, size - count))
