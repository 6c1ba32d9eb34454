"""Time to a solution on the four workloads, beside the fastest solvers that a user would pick.

Each solver runs in float64 in a process of its own. NumPy measures each answer. The objective error
is relative to 1 + |f|, where f is the lowest objective of any answer that is feasible to 1e-6.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from . import evaluation
from .isolated import Job, Measured, add_limits, found_device, measure
from .peers import ACCURACY, COLUMNS, PEERS, by_scipy, cells, checked_job, job_for, relative_error
from .timing import print_table
from .versions import Versions, add_against
from .workloads import WORKLOADS

OURS: dict[str, dict[str, Any]] = {"solve": {}, "solve, jit": {"jitted": True}}
SCIPY = ("L-BFGS-B", "SLSQP")
ONLY_FOR = {"MPAX": ("svm", "cvar"), "LinearSVC": ("svm",), "L-BFGS-B": ("svm",)}
SPECIALISTS = ("LinearSVC",)
QUICK_SIZES = {"svm": (400, 10), "robust": (200, 10), "cvar": (400, 10), "groups": (600, 10, 6)}
FEASIBLE = 1e-6


def make_job(workload: str, quick: bool, solver: str, optimum: float = math.nan) -> Job:
    work = WORKLOADS[workload](*QUICK_SIZES[workload] if quick else ())
    if solver in SCIPY:
        return checked_job(work, by_scipy(work, solver, optimum))
    if solver == "evaluation":
        return evaluation.evaluation_job(work)
    return job_for(work, solver, **OURS.get(solver, {}))


def lowest_objective(runs: dict[str, Measured]) -> float:
    reports = [run.report for run in runs.values() if not run.failure]
    feasible = [
        r.objective for r in reports if r.violation <= FEASIBLE and math.isfinite(r.objective)
    ]
    return min(feasible, default=math.nan)


def is_right(run: Measured, optimum: float) -> bool:
    if run.failure:
        return False
    return max(relative_error(run.report.objective, optimum), run.report.violation) <= ACCURACY


def ratios(runs: dict[str, Measured], optimum: float) -> list[Any]:
    """The fastest general solver with a right answer, and its time over each of ours."""
    right = {solver: run.warm for solver, run in runs.items() if is_right(run, optimum)}
    peers = [solver for solver in right if solver in (*SCIPY, *PEERS) and solver not in SPECIALISTS]
    if not peers:
        return ["none within the limits", *[""] * (1 + len(OURS))]
    fastest = min(peers, key=right.__getitem__)
    gains = [right[fastest] / right[way] if way in right else "wrong" for way in OURS]
    return [fastest, right[fastest], *gains]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", choices=[*SCIPY, *PEERS], default=[*SCIPY, "LinearSVC"]
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    add_against(parser)
    add_limits(parser, time_limit=60)
    args = parser.parse_args(argv)

    print(f"{found_device()}\n")
    versions, speed_ups = Versions(args), []
    for workload in args.workloads:
        print(f"`{workload}`:\n", flush=True)
        job = partial(make_job, workload, args.quick)
        runs: dict[str, Measured] = {}
        for way in OURS:
            runs |= versions.measure(workload, way, partial(job, way))
        once = measure(partial(job, "evaluation"), args)
        for peer in args.peers:
            if workload in ONLY_FOR.get(peer, WORKLOADS):
                runs[peer] = measure(partial(job, peer, lowest_objective(runs)), args)
        optimum = lowest_objective(runs)
        rows = ([s, *cells(run, optimum), *evaluation.cells(run, once)] for s, run in runs.items())
        print_table(["solver", *COLUMNS, *evaluation.COLUMNS], rows)
        speed_ups.append([workload, *ratios(runs, optimum)])

    print(f"Warm speed-ups over the fastest general solver with an answer right to {ACCURACY:g}:\n")
    print_table(["workload", "fastest", "its time, s", *OURS], speed_ups)
    versions.print_ratios()


if __name__ == "__main__":
    main()
