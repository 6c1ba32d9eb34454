"""SVM data beyond the `svm` workload, and a bound on the optimum that trusts no answer."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import conic
from .peers import by_clarabel
from .workloads import SVM_C


def read_libsvm(path: Path) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file  # slow to import

    features, labels = load_svmlight_file(str(path))
    return sp.csr_array(features), np.where(labels == labels.max(), 1.0, -1.0)


def sparse_labelled(records: int, n: int, nonzeros: int) -> tuple[Any, np.ndarray]:
    """Like `workloads.labelled`, with standard normal entries at random places in each row."""
    rng = np.random.default_rng(0)
    # Sorted draws, each moved up by its rank, are distinct.
    columns = np.sort(rng.integers(0, n - nonzeros + 1, (records, nonzeros), np.int32))
    columns += np.arange(nonzeros, dtype=np.int32)
    starts = nonzeros * np.arange(records + 1, dtype=np.int32)
    values = rng.standard_normal(columns.size)
    features = sp.csr_array((values, columns.ravel(), starts), (records, n))
    scores = features @ rng.standard_normal(n) / np.sqrt(nonzeros)
    return features, np.sign(scores + 0.3 * rng.standard_normal(records))


def lower_bound(features: np.ndarray, labels: np.ndarray, x: np.ndarray, C: float = SVM_C) -> float:
    """A lower bound on the optimum for any x, and the optimum itself if x is close to optimal.

    Replacing a hinge by one of its two linear pieces can only lower the objective. All but the
    hinges nearest their kinks at x are replaced, which leaves a small QP for Clarabel.
    """
    rows = 1 - labels * (features @ x[:-1] + x[-1])
    near = np.argsort(np.abs(rows))[: 5 * len(x)]
    linear = rows > 0
    linear[near] = False
    slope = -C * np.r_[(labels * linear) @ features, labels @ linear]
    form = conic.svm(features[near], labels[near], C)
    form.q[: len(x)] = slope
    z, status, _ = by_clarabel(form)()
    if status != "solved":
        return np.nan
    hinges = np.maximum(0, 1 - labels[near] * (features[near] @ z[:-1] + z[-1]))
    return float(z[:-1] @ z[:-1] / 2 + slope @ z + C * (hinges.sum() + linear.sum()))
