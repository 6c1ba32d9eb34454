"""Time and peak memory of large problems, each solved in float64 in a process of its own.

rows: `svm` on 300,000 rows and `robust` on 200,000. million: both on 1,000,000.
sparse: an SVM of 200,000 × 50,000 with 50 nonzeros a row, to 1e-4. The other cases are LIBSVM
files, kept sparse, and need --data.

The objective error is against the reference optimum for a file, and otherwise against the lowest
objective of a feasible answer.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from . import evaluation
from .collection import reference_optima
from .isolated import GIB, Job, Measured, add_limits, found_device, measure
from .peers import COLUMNS, cells, job_for
from .speed import OURS, lowest_objective
from .svm_data import read_libsvm, sparse_labelled
from .timing import print_table
from .versions import Versions, add_against
from .workloads import WORKLOADS, Workload, svm_of

GENERATED = ("rows", "million", "sparse")
FILES = {"cocoa_small_train": [], "rcv1_first100": [], "a9a": ["Clarabel"]}  # with their peers
ROWS = {"svm": 300_000, "robust": 200_000}
MILLION = {"svm": 1_000_000, "robust": 1_000_000}
FEATURES, NONZEROS, QUICK_DIVISOR = 100, 50, 200


class Case(NamedTuple):
    name: str
    build: Callable[[], Workload]  # called in each solver's process
    ways: Sequence[str] = ("solve",)
    peers: Sequence[str] = ()
    tol: float | None = None
    optimum: float | None = None


def sparse_svm(records: int, n: int) -> Workload:
    return svm_of(*sparse_labelled(records, n, NONZEROS))


def file_svm(path: Path) -> Workload:
    return svm_of(*read_libsvm(path))


def make_job(case: Case, solver: str) -> Job:
    if solver == "evaluation":
        return evaluation.evaluation_job(case.build())
    return job_for(case.build(), solver, tol=case.tol, **OURS.get(solver, {}))


def cases(args: argparse.Namespace) -> Iterator[Case]:
    divisor, n = (QUICK_DIVISOR, 10) if args.quick else (1, FEATURES)
    for case in args.cases:
        if case in FILES:
            path = args.data / "libsvm" / case
            optimum = float(dict(reference_optima(args.data, "libsvm"))[path])
            yield Case(case, partial(file_svm, path), peers=FILES[case], optimum=optimum)
        elif case == "sparse":
            records, width = 200_000 // divisor, 50_000 // divisor
            name = f"sparse {records:,} × {width:,}, {12 * records * (NONZEROS + 1) / GIB:.2g} GiB"
            yield Case(name, partial(sparse_svm, records, width), peers=["LinearSVC"], tol=1e-4)
        else:
            sizes, ways = (ROWS, list(OURS)) if case == "rows" else (MILLION, ["solve"])
            for name, size in sizes.items():
                records = size // divisor
                yield Case(f"{name}, {records:,} × {n}", partial(WORKLOADS[name], records, n), ways)


def rows(args: argparse.Namespace, versions: Versions) -> Iterator[list[Any]]:
    for case in cases(args):
        job = partial(make_job, case)
        runs: dict[str, Measured] = {}
        for way in case.ways:
            runs |= versions.measure(case.name, way, partial(job, way))
        runs |= {peer: measure(partial(job, peer), args) for peer in case.peers}
        once = measure(partial(job, "evaluation"), args)
        optimum = lowest_objective(runs) if case.optimum is None else case.optimum
        for solver, run in runs.items():
            yield [case.name, solver, *cells(run, optimum), *evaluation.cells(run, once)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*GENERATED, *FILES], help="default: all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with libsvm/ and index.csv")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_against(parser)
    add_limits(parser, time_limit=600)
    args = parser.parse_args(argv)
    files = ["rcv1_first100"] if args.quick else list(FILES)
    args.cases = args.cases or [*GENERATED, *(files if args.data else [])]
    if FILES.keys() & args.cases and not (args.data and (args.data / "index.csv").is_file()):
        parser.error("the LIBSVM files need --data, a folder with an index.csv")
    print(f"{found_device()}\n")
    versions = Versions(args)
    print_table(["data", "solver", *COLUMNS, *evaluation.COLUMNS], rows(args, versions))
    versions.print_ratios()


if __name__ == "__main__":
    main()
