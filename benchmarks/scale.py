"""Time and peak memory of large SVMs, each solved in float64 in a process of its own.

rows: 20,000 against 200,000 rows of 100 features. million: 1,000,000 rows. sparse: 200,000 × 50,000
with 50 nonzeros a row, to 1e-4. The other cases are LIBSVM files, kept sparse, and need --data.

The objective error is against an independent lower bound for dense data, the reference optimum for
a file, and the lower of the two solvers' objectives for generated sparse data.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .collection import reference_optima
from .isolated import GIB, Job, add_limits, found_device, measure
from .peers import COLUMNS, cells, job_for
from .speed import lowest_objective
from .svm_data import lower_bound, read_libsvm, sparse_labelled
from .timing import print_table
from .workloads import svm, svm_of

GENERATED = ("rows", "million", "sparse")
FILES = {"cocoa_small_train": ["solve"], "rcv1_first100": ["solve"], "a9a": ["solve", "Clarabel"]}
FEATURES, NONZEROS, QUICK_DIVISOR = 100, 50, 200


def dense_job(records: int, n: int) -> Job:
    work = svm(records, n)
    job = job_for(work, "solve")
    return job._replace(check=lambda answer: (job.check(answer), lower_bound(*work.data, answer.x)))


def sparse_job(records: int, n: int, solver: str) -> Job:
    return job_for(svm_of(*sparse_labelled(records, n, NONZEROS)), solver, tol=1e-4)


def file_job(path: Path, solver: str) -> Job:
    return job_for(svm_of(*read_libsvm(path)), solver)


def _described(records: int, n: int, size: int) -> str:
    return f"{records:,} × {n:,}, {size / GIB:.2g} GiB"


def dense_rows(sizes: Sequence[int], args: argparse.Namespace) -> Iterator[list[Any]]:
    n, first = 10 if args.quick else FEATURES, None
    for records in sizes:
        records //= QUICK_DIVISOR if args.quick else 1
        run = measure(partial(dense_job, records, n), args)
        report, bound = run.report or (None, None)
        row = [_described(records, n, 8 * records * (n + 1)), "solve"]
        yield row + cells(run._replace(report=report), bound)
        if first and run.warm:
            yield ["ratio of the warm times", "", "", "", run.warm / first, "", "", "", ""]
        first = first or run.warm


def sparse_rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    records, n = (size // (QUICK_DIVISOR if args.quick else 1) for size in (200_000, 50_000))
    runs = {s: measure(partial(sparse_job, records, n, s), args) for s in ("solve", "LinearSVC")}
    name = "sparse " + _described(records, n, 12 * records * (NONZEROS + 1))
    for solver, run in runs.items():
        yield [name, solver, *cells(run, lowest_objective(runs))]


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for case in args.cases:
        if case in FILES:
            path = args.data / "libsvm" / case
            optimum = float(dict(reference_optima(args.data, "libsvm"))[path])
            for solver in FILES[case]:
                yield [
                    case,
                    solver,
                    *cells(measure(partial(file_job, path, solver), args), optimum),
                ]
        elif case == "sparse":
            yield from sparse_rows(args)
        else:
            yield from dense_rows((20_000, 200_000) if case == "rows" else (1_000_000,), args)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*GENERATED, *FILES], help="default: all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with libsvm/ and index.csv")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_limits(parser, time_limit=600)
    args = parser.parse_args(argv)
    files = ["rcv1_first100"] if args.quick else list(FILES)
    args.cases = args.cases or [*GENERATED, *(files if args.data else [])]
    if FILES.keys() & args.cases and not (args.data and (args.data / "index.csv").is_file()):
        parser.error("the LIBSVM files need --data, a folder with an index.csv")
    print(f"{found_device()}\n")
    print_table(["data", "solver", *COLUMNS], rows(args))


if __name__ == "__main__":
    main()
