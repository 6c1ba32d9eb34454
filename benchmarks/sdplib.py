"""Semidefinite programs in SDPA's sparse format: min c·x with Σ xᵢFᵢ − F₀ ⪰ 0."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import airig_jax as airig

from .collection import reference_optima
from .conic import Conic


@dataclass(frozen=True)
class SemidefiniteProgram:
    name: str
    optimum: float | None  # None if infeasible, and −∞ if unbounded
    c: np.ndarray
    blocks: list[np.ndarray]  # each is F₀, F₁, … stacked

    def problem(self) -> airig.Problem:
        """Blocks of one order are the records of one term."""
        orders = sorted({block.shape[-1] for block in self.blocks})
        records = (np.stack([F for F in self.blocks if F.shape[-1] == n]) for n in orders)
        rows = [airig.Inequality(_least_eigenvalue, each) for each in records]
        return airig.Problem(airig.Cost(lambda x: self.c @ x), rows)

    def check(self, x: np.ndarray) -> tuple[float, float]:
        least = min(np.linalg.eigvalsh(np.tensordot(x, F[1:], 1) - F[0])[0] for F in self.blocks)
        return float(self.c @ x), max(0.0, -float(least))

    def conic(self, by_rows: bool) -> Conic:
        """Clarabel reads a lower triangle by rows, and SCS by columns."""
        parts = []
        for F in self.blocks:
            i, j = (np.tril_indices if by_rows else np.triu_indices)(F.shape[-1])
            parts.append(-F[:, i, j] * np.where(i == j, 1, 2**0.5))
        rows, n = np.concatenate(parts, axis=1).T, len(self.c)
        orders = tuple(F.shape[-1] for F in self.blocks)
        A, P = sp.csc_array(rows[:, 1:]), sp.csc_array((n, n))
        return Conic(P, self.c, A, rows[:, 0], n, semidefinite=orders)


def _least_eigenvalue(x: Any, F: Any) -> Any:
    return -jnp.linalg.eigvalsh(jnp.tensordot(x, F[1:], 1) - F[0])[0]


def read_sdpa(path: Path, optimum: float | None) -> SemidefiniteProgram:
    lines = (re.sub(r"[,{}()]", " ", line).split() for line in path.read_text().splitlines())
    (count, *_), (blocks, *_), sizes, *rest = (w for w in lines if w and w[0][0] not in '"*')
    numbers, count = np.array([word for line in rest for word in line], float), int(count)
    sizes = [int(size) for size in sizes[: int(blocks)]]
    stacks = [np.zeros((count + 1, abs(size), abs(size))) for size in sizes]
    for matrix, block, i, j, value in numbers[count:].reshape(-1, 5):
        F, i, j = stacks[int(block) - 1][int(matrix)], int(i) - 1, int(j) - 1
        F[i, j] = F[j, i] = value
    # A negative size means a diagonal block, which is so many of order 1.
    split = (
        [F] if size > 0 else [F[:, i : i + 1, i : i + 1] for i in range(-size)]
        for F, size in zip(stacks, sizes, strict=True)
    )
    return SemidefiniteProgram(path.stem, optimum, numbers[:count], [F for s in split for F in s])


def semidefinite_programs(folder: Path) -> Iterator[SemidefiniteProgram]:
    for path, optimum in reference_optima(folder, "sdplib"):
        named = {"infeasible": None, "unbounded": -np.inf}
        yield read_sdpa(path, named[optimum] if optimum in named else float(optimum))
