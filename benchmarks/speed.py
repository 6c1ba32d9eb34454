"""Time to a solution on the four workloads, beside other solvers, and what each phase is worth.

Each solver runs in float64 in a process of its own. NumPy measures each answer. The objective error
is relative to 1 + |f|, where f is the lowest objective of any answer that is feasible to 1e-6.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from .isolated import Job, Measured, add_limits, found_device, measure
from .peers import COLUMNS, PEERS, cells, job_for, relative_error
from .timing import print_table
from .workloads import WORKLOADS

VARIANTS: dict[str, dict[str, Any]] = {
    "solve": {},
    "polish-alone": {"airig_epochs": 0},
    "airig-alone": {"polish": False, "max_epochs": 200},
}
GENERAL = ("SCS", "Clarabel", "SLSQP", "MPAX")
ONLY_FOR = {"MPAX": ("svm", "cvar"), "LinearSVC": ("svm",)}
QUICK_SIZES = {"svm": (400, 10), "robust": (200, 10), "cvar": (400, 10), "groups": (600, 10, 6)}
FEASIBLE = 1e-6
ACCURACIES = 1e-5, 1e-3  # of the objective and the violation, for an answer to count in the ratios


def make_job(workload: str, solver: str, quick: bool) -> Job:
    work = WORKLOADS[workload](*QUICK_SIZES[workload] if quick else ())
    return job_for(work, solver, **VARIANTS.get(solver, {}))


def lowest_objective(runs: dict[str, Measured]) -> float:
    reports = [run.report for run in runs.values() if not run.failure]
    feasible = [
        r.objective for r in reports if r.violation <= FEASIBLE and math.isfinite(r.objective)
    ]
    return min(feasible, default=math.nan)


def ratios(runs: dict[str, Measured], optimum: float, accuracy: float) -> list[Any]:
    """The fastest accurate general solver, and its time over `solve`'s, warm and cold."""
    right = {
        solver: run
        for solver, run in runs.items()
        if not run.failure
        and relative_error(run.report.objective, optimum) <= accuracy
        and run.report.violation <= accuracy
    }
    fastest = min((p for p in GENERAL if p in right), key=lambda p: right[p].warm, default=None)
    if fastest is None:
        return ["none within the limits", "", "", ""]
    time = right[fastest].warm
    if "solve" not in right:
        return [fastest, time, "no right answer from solve", ""]
    return [fastest, time, time / right["solve"].warm, time / right["solve"].cold]


def main(argv: Sequence[str] | None = None) -> None:
    solvers = [*VARIANTS, *PEERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_limits(parser, time_limit=30)
    args = parser.parse_args(argv)

    print(f"{found_device()}\n\nThe work of solve is aIR-IG's epochs + the polish's.\n")
    summaries: dict[float, list[Any]] = {accuracy: [] for accuracy in ACCURACIES}
    for workload in args.workloads:
        print(f"`{workload}`:\n", flush=True)
        runs = {
            solver: measure(partial(make_job, workload, solver, args.quick), args)
            for solver in args.solvers
            if workload in ONLY_FOR.get(solver, WORKLOADS)
        }
        optimum = lowest_objective(runs)
        print_table(["solver", *COLUMNS], ([s, *cells(run, optimum)] for s, run in runs.items()))
        for accuracy, rows in summaries.items():
            rows.append([workload, *ratios(runs, optimum, accuracy)])

    header = ["workload", "fastest", "its time, s", "speed-up, warm", "speed-up, cold"]
    for accuracy, rows in summaries.items():
        print(f"Against the fastest general solver with an answer right to {accuracy:g}:\n")
        print_table(header, rows)


if __name__ == "__main__":
    main()
