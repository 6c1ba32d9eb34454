"""One evaluation of all the rows: the least that a solver must do, and so a unit for its time."""

from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from .isolated import Job, Measured
from .workloads import Workload

COLUMNS = ["one evaluation, ms", "warm, in evaluations"]


def evaluation_job(work: Workload) -> Job:
    """By plain compiled JAX, or for the sparse features of an SVM by SciPy."""
    if sp.issparse(work.data[0]):
        (features, labels), (w, b) = work.data, work.x0
        return Job(lambda: 1 - labels * (features @ w + b), np.shape)
    problem = work.problem
    terms = [term for term in (*problem.objective, *problem.constraints) if term.data is not None]
    given = jax.device_put((work.x0, [term.data for term in terms]))

    @jax.jit
    def rows(x: Any, data: list[Any]) -> list[Any]:
        return [jax.vmap(t.fn, (None, 0))(x, each) for t, each in zip(terms, data, strict=True)]

    return Job(lambda: rows(*given), len, compiles=True)


def cells(run: Measured, once: Measured) -> list[Any]:
    """One run under `COLUMNS`."""
    if once.failure:
        return [once.failure, ""]
    return [1e3 * once.warm, "" if run.failure else run.warm / once.warm]
