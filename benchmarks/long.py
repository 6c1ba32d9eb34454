"""Long problems beside Clarabel, each in float64 in a process of its own.

A case is NAME:SIZE. The objective error is against the lowest objective of a feasible answer.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .chains import CHAINS
from .isolated import Job, Measured, add_limits, found_device, measure
from .peers import COLUMNS, by_clarabel, cells, checked_job, job_for
from .speed import OURS, lowest_objective
from .timing import print_table
from .versions import Versions, add_against

CASES = [f"{name}:{n}" for name in ("isotonic", "trend", "bare-trend") for n in (2000, 50_000)]
CASES += ["control:1000", "image:100", "isotropic-image:100"]
QUICK_CASES = ["isotonic:500", "image:20"]


def make_job(case: str, solver: str) -> Job:
    name, size = case.split(":")
    work, form = CHAINS[name](int(size))
    if solver == "Clarabel":
        return checked_job(work, by_clarabel(form()))
    return job_for(work, solver, **OURS[solver])


def rows(args: argparse.Namespace, versions: Versions) -> Iterator[list[Any]]:
    for case in args.cases or (QUICK_CASES if args.quick else CASES):
        runs: dict[str, Measured] = {}
        for way in OURS if args.jit else ["solve"]:
            runs |= versions.measure(case, way, partial(make_job, case, way))
        runs["Clarabel"] = measure(partial(make_job, case, "Clarabel"), args)
        peer = runs["Clarabel"].warm
        for solver, run in runs.items():
            ratio = run.warm / peer if run.warm and peer else ""
            yield [case, solver, *cells(run, lowest_objective(runs)), ratio]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", help=f"of {', '.join(CHAINS)}")
    parser.add_argument("--jit", action="store_true", help="also time solve under jit")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_against(parser)
    add_limits(parser, time_limit=120)
    args = parser.parse_args(argv)
    versions = Versions(args)
    print(f"{found_device()}\n")
    print_table(["case", "solver", *COLUMNS, "time over Clarabel's"], rows(args, versions))
    versions.print_ratios()


if __name__ == "__main__":
    main()
