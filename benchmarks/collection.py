"""Public QPs, LPs and SVM data sets, read from a data folder with an `index.csv` of optima."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse as sp
from jax.tree_util import Partial

import airig_jax as airig

_INFINITY = 1e20


@dataclass(frozen=True)
class Program:
    """min ½xᵀPx + qᵀx + r subject to low ≤ Ax ≤ high and lower ≤ x ≤ upper."""

    name: str
    optimum: float | None  # None if infeasible
    P: Any
    q: np.ndarray
    r: float
    A: Any
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.r)

    def violation(self, x: np.ndarray) -> float:
        rows = self.A @ x
        excess = [self.low - rows, rows - self.high, self.lower - x, x - self.upper]
        return float(np.concatenate(excess).max(initial=0))

    def one_sided(self) -> tuple[tuple[Any, np.ndarray], tuple[Any, np.ndarray]]:
        """The rows as (E, e) and (G, g), for Ex = e and Gx ≤ g."""
        equal = self.low == self.high
        above, below = ~equal & np.isfinite(self.high), ~equal & np.isfinite(self.low)
        inequalities = sp.vstack([self.A[above], -self.A[below]], format="csr")
        limits = np.concatenate([self.high[above], -self.low[below]])
        return (self.A[equal], self.high[equal]), (inequalities, limits)

    def problem(self) -> airig.Problem:
        (E, e), (G, g) = self.one_sided()
        return airig.Problem(
            airig.Cost(Partial(_quadratic, self.P.toarray(), self.q, self.r)),
            [airig.Equality(_row, (E.toarray(), e)), airig.Inequality(_row, (G.toarray(), g))],
            domain=airig.sets.Box(self.lower, self.upper),
        )


def _quadratic(P: Any, q: Any, r: Any, x: Any) -> Any:
    return x @ P @ x / 2 + q @ x + r


def _row(x: Any, record: Any) -> Any:
    return jnp.dot(record[0], x) - record[1]


def _bounds(values: Any) -> np.ndarray:
    values = np.asarray(values, float).ravel()
    return np.where(np.abs(values) >= 0.999 * _INFINITY, np.copysign(np.inf, values), values)


def _read_mat(path: Path, optimum: float | None) -> Program:
    file = scipy.io.loadmat(path)
    P, A = (sp.csr_array(file[key]).astype(float) for key in "PA")
    low, high, n = _bounds(file["l"]), _bounds(file["u"]), P.shape[0]
    q, r = file["q"].astype(float).ravel(), float(file["r"].item())
    return Program(path.stem, optimum, P, q, r, A[:-n], low[:-n], high[:-n], low[-n:], high[-n:])


def _read_mps(path: Path, optimum: float | None) -> Program:
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    lp = highs.getLp()
    matrix, n = lp.a_matrix_, lp.num_col_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, n)).tocsr()
    limits = map(_bounds, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    cost = np.array(lp.col_cost_)
    return Program(path.stem, optimum, sp.csr_array((n, n)), cost, lp.offset_, A, *limits)


def reference_optima(folder: Path, group: str) -> Iterator[tuple[Path, str]]:
    with open(folder / "index.csv", newline="") as index:
        for entry in csv.DictReader(index):
            if entry["file"].startswith(group + "/") and entry["optimum"]:
                yield folder / entry["file"], entry["optimum"]


def programs(folder: Path, group: str) -> Iterator[Program]:
    """The problems of `maros_meszaros` or `netlib`."""
    for path, optimum in reference_optima(folder, group):
        read = _read_mat if path.suffix == ".mat" else _read_mps
        yield read(path, None if optimum == "infeasible" else float(optimum))
