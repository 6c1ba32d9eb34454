"""How often a solve reads the data, and how long one read takes."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import airig_jax as airig

from .isolated import Job
from .workloads import Workload


def _with_data(problem: airig.Problem) -> list[Any]:
    return [term for term in (*problem.objective, *problem.constraints) if term.data is not None]


def one_evaluation(work: Workload) -> Callable[[], Any]:
    """Of every term's rows, by plain compiled JAX."""
    terms = _with_data(work.problem)
    data = jax.device_put([term.data for term in terms])

    @jax.jit
    def rows(x: Any, data: list[Any]) -> list[Any]:
        return [jax.vmap(t.fn, (None, 0))(x, each) for t, each in zip(terms, data, strict=True)]

    return lambda: rows(work.x0, data)


def reads_job(work: Workload) -> Job:
    """Counts the records that any pass evaluates or differentiates, as a multiple of all of them.

    A pass over several points or directions at once reads a record once. The programs that count
    are not those of other solves, so it needs a process of its own.
    """
    from airig_jax._problem.rows import Block, Rows
    from airig_jax._solve.systems import dense

    counts: list[int] = []

    def counting(fn: Callable[..., Any]) -> Callable[..., Any]:
        def counted(rows: Rows, x: Any, block: Block, *rest: Any) -> Any:
            if not rows.shared:
                jax.debug.callback(lambda size=block.size: counts.append(size))
            return fn(rows, x, block, *rest)

        return counted

    def call() -> float:
        counts.clear()
        with (
            mock.patch.object(Rows, "__call__", counting(Rows.__call__)),
            mock.patch.object(dense, "_jacobian", counting(dense._jacobian)),
        ):
            airig.solve(work.problem, work.x0)
        jax.effects_barrier()
        return sum(counts) / sum(len(jax.tree.leaves(t.data)[0]) for t in _with_data(work.problem))

    return Job(lambda: np.float64(call()), float)
