"""An SVM at 32 values of C: under `vmap`, as separate solves, and as a warm-started path.

Each way runs under `jit` in float64, in a process of its own. The objective error is the largest
over C, each against an independent lower bound on the optimum.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import airig_jax as airig

from .isolated import Job, add_limits, found_device, measure
from .peers import relative_error
from .svm_data import lower_bound
from .timing import print_table
from .workloads import labelled, svm_of

VALUES = np.geomspace(1e-3, 1, 32)


@jax.jit
def fit(data: Any, C: Any, earlier: airig.Result | None = None) -> airig.Result:
    work = svm_of(*data, C)
    return airig.solve(work.problem, work.x0, warm_start=earlier)


def _summary(result: airig.Result) -> tuple[Any, ...]:
    return *result.x, result.success, result.epochs


def batched(data: Any) -> Sequence[Any]:
    return _summary(jax.vmap(fit, (None, 0))(data, VALUES))


def one_by_one(data: Any, warm: bool) -> Sequence[Any]:
    result, summaries = None, []
    for C in VALUES:
        result = fit(data, C, result if warm else None)
        summaries.append(_summary(result))
    return [np.stack(column) for column in zip(*summaries, strict=True)]


WAYS = {
    "separate": partial(one_by_one, warm=False),
    "vmap": batched,
    "path": partial(one_by_one, warm=True),
}


def make_job(way: str, records: int, n: int) -> Job:
    data = labelled(np.random.default_rng(0), records, n)

    def check(summary: Sequence[Any]) -> list[Any]:
        w, b, success, epochs = map(np.asarray, summary)
        errors = [
            relative_error(svm_of(*data, C).check(x)[0], lower_bound(*data, x, C))
            for C, x in zip(VALUES, np.c_[w, b], strict=True)
        ]
        return [f"{success.sum()} of {len(VALUES)}", int(epochs.sum()), f"{np.max(errors):.1e}"]

    return Job(partial(WAYS[way], jax.device_put(data)), check, compiles=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", nargs="+", choices=list(WAYS), default=list(WAYS))
    parser.add_argument("--records", type=int, default=5_000)
    parser.add_argument("--features", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_limits(parser, time_limit=300)
    args = parser.parse_args(argv)
    records, n = (200, 5) if args.quick else (args.records, args.features)

    def row(way: str) -> list[Any]:
        run = measure(partial(make_job, way, records, n), args)
        if run.failure:
            return [way, run.failure, *[""] * 5]
        return [way, run.warm, run.cold, run.peak, *run.report]

    print(f"{found_device()}\n\n{records:,} × {n}, C from {VALUES[0]:g} to {VALUES[-1]:g}:\n")
    header = [
        "way",
        "warm, s",
        "cold, s",
        "peak, GiB",
        "solved",
        "epochs in all",
        "objective error",
    ]
    print_table(header, map(row, args.ways))


if __name__ == "__main__":
    main()
