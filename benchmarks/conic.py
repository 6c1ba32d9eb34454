"""The benchmarks' problems in the standard form that SCS, Clarabel and MPAX take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .workloads import CVAR_LEVEL, GROUP_LIMIT, GROUP_RIDGE, SVM_C


@dataclass(frozen=True)
class Conic:
    """min ½zᵀPz + qᵀz with b − Az in the cones below, in their order. z starts with x."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    size: int  # of x
    zeros: int = 0
    nonnegatives: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()  # their orders
    exponentials: int = 0


def _diagonal(head: np.ndarray, size: int) -> Any:
    at = np.arange(len(head))
    return sp.csc_array((head, (at, at)), (size, size))


def _signed(features: Any, labels: np.ndarray) -> Any:
    """The rows v·(u, 1)."""
    ones = np.ones((len(labels), 1))
    return sp.diags_array(labels) @ sp.hstack([sp.csr_array(features), ones], format="csr")


def svm(features: Any, labels: np.ndarray, C: float = SVM_C) -> Conic:
    """z = (w, b, a slack for each record)."""
    records, n = features.shape
    eye = sp.eye_array(records)
    A = sp.block_array([[-_signed(features, labels), -eye], [None, -eye]], format="csc")
    q, b = np.r_[np.zeros(n + 1), np.full(records, C)], np.repeat([-1.0, 0.0], records)
    return Conic(_diagonal(np.ones(n), len(q)), q, A, b, n + 1, nonnegatives=len(b))


def robust(a: np.ndarray, s: np.ndarray, b: np.ndarray, c: np.ndarray) -> Conic:
    """One cone (b − a·x, s ∘ x) for each record."""
    records, n = a.shape
    first = (n + 1) * np.arange(records)[:, None]
    rows = np.r_[np.repeat(first, n), (first + 1 + np.arange(n)).ravel()]
    columns = np.tile(np.arange(n), 2 * records)
    A = sp.csc_array((np.r_[a.ravel(), -s.ravel()], (rows, columns)))
    limits = np.c_[b, np.zeros((records, n))].ravel()
    return Conic(sp.csc_array((n, n)), c, A, limits, n, second_order=(n + 1,) * records)


def cvar(returns: np.ndarray) -> Conic:
    """z = (w, t, each scenario's loss beyond t)."""
    records, n = returns.shape
    eye = sp.eye_array(records)
    blocks = [
        [np.r_[np.ones(n), 0][None], None],
        [-_signed(returns, np.ones(records)), -eye],
        [-sp.eye_array(n, n + 1), None],
        [None, -eye],
    ]
    A = sp.block_array(blocks, format="csc")
    q = np.r_[np.zeros(n), 1, np.full(records, 1 / ((1 - CVAR_LEVEL) * records))]
    b = np.r_[1, np.zeros(A.shape[0] - 1)]
    return Conic(sp.csc_array((len(q), len(q))), q, A, b, n + 1, zeros=1, nonnegatives=len(b) - 1)


def groups(features: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> Conic:
    """z = (w, b, t, p): t bounds a record's loss if exp(−margin − t) ≤ p and exp(−t) ≤ 1 − p."""
    count, records, n = len(labels), labels.size, features.shape[-1]

    def per_record(column: list[float]) -> Any:
        return sp.kron(sp.eye_array(records), sp.coo_array(np.array(column)[:, None]), format="csr")

    margins = per_record([1, 0, 0, 0, 0, 0]) @ _signed(features.reshape(-1, n), labels.ravel())
    blocks = [
        [None, sp.block_diag(list(shares[:, None])), None],
        [margins, per_record([1, 0, 0, 1, 0, 0]), per_record([0, 0, -1, 0, 0, 1])],
    ]
    A = sp.block_array(blocks, format="csc", dtype=float)
    A.eliminate_zeros()
    b = np.r_[np.full(count, GROUP_LIMIT), np.tile([0, 1, 0, 0, 1, 1], records)]
    q = np.r_[np.zeros(n + 1), np.full(records, 1 / records), np.zeros(records)]
    P = _diagonal(np.full(n, 2 * GROUP_RIDGE), len(q))
    return Conic(P, q, A, b, n + 1, nonnegatives=count, exponentials=2 * records)


def program(qp: Any) -> Conic:
    """A `collection.Program`."""
    (E, e), (G, g) = qp.one_sided()
    eye = sp.eye_array(len(qp.q), format="csr")
    above, below = np.isfinite(qp.upper), np.isfinite(qp.lower)
    A = sp.vstack([E, G, eye[above], -eye[below]], format="csc")
    b = np.r_[e, g, qp.upper[above], -qp.lower[below]]
    P = sp.triu(qp.P, format="csc")
    return Conic(P, qp.q, A, b, len(qp.q), zeros=len(e), nonnegatives=len(b) - len(e))


FORMS = {"svm": svm, "robust": robust, "cvar": cvar, "groups": groups}
