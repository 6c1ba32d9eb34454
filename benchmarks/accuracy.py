"""Accuracy and statuses on public QPs, LPs, SDPs and SVM data sets, beside Clarabel and SCS.

solved: the right status, an objective within 1e-5·(1 + |optimum|), and a violation of at most 1e-6.
inaccurate: called solved, but outside those limits. unsolved: no claim. wrong: a false claim about
feasibility or boundedness. `solve` and Clarabel have their default settings; SCS has eps 1e-6.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import airig_jax as airig

from . import conic
from .collection import Program, programs, reference_optima
from .peers import Answer, Call, by_clarabel, by_scs, by_solve, relative_error
from .sdplib import semidefinite_programs
from .svm_data import read_libsvm
from .timing import device_name, print_table
from .workloads import svm_of

GROUPS = ("maros_meszaros", "netlib", "sdplib", "libsvm")
VERDICTS = ("solved", "inaccurate", "unsolved", "wrong")
QUICK = ("HS35", "afiro", "galenet", "truss1", "heart_scale")
MOST_FEATURES, OBJECTIVE_LIMIT, VIOLATION_LIMIT = 300, 1e-5, 1e-6


class Case(NamedTuple):
    name: str
    optimum: float | None  # None if infeasible, and −∞ if unbounded
    problem: airig.Problem
    x0: Any
    form: conic.Conic
    check: Callable[[np.ndarray], tuple[float, float]]
    for_scs: conic.Conic | None = None  # if that differs


SOLVERS: dict[str, Callable[[Case, float], Call]] = {
    "solve": lambda case, limit: by_solve(case.problem, case.x0, time_limit=limit),
    "Clarabel": lambda case, limit: by_clarabel(case.form, limit),
    "SCS": lambda case, limit: by_scs(case.for_scs or case.form, 1e-6, limit),
}


def _program_case(qp: Program) -> Case:
    def check(x: np.ndarray) -> tuple[float, float]:
        return qp.objective(x), qp.violation(x)

    return Case(qp.name, qp.optimum, qp.problem(), np.zeros(len(qp.q)), conic.program(qp), check)


def cases(folder: Path, group: str, only: Sequence[str] | None) -> Iterator[Case]:
    if group == "sdplib":
        for sdp in semidefinite_programs(folder):
            if not only or sdp.name in only:
                given = sdp.problem(), np.zeros(len(sdp.c)), sdp.conic(by_rows=True), sdp.check
                yield Case(sdp.name, sdp.optimum, *given, sdp.conic(by_rows=False))
        return
    if group != "libsvm":
        yield from (
            _program_case(qp) for qp in programs(folder, group) if not only or qp.name in only
        )
        return
    for path, optimum in reference_optima(folder, group):
        if only and path.name not in only:
            continue
        features, labels = read_libsvm(path)
        if features.shape[1] <= MOST_FEATURES:
            work, form = svm_of(features.toarray(), labels), conic.svm(features, labels)
            yield Case(path.name, float(optimum), work.problem, work.x0, form, work.check)


def _without_optimum(case: Case) -> str | None:
    return {None: "infeasible", -np.inf: "unbounded"}.get(case.optimum)


def judge(case: Case, answer: Answer) -> tuple[str, str]:
    """One of `VERDICTS`, and the evidence for it."""
    if kind := _without_optimum(case):
        verdicts = dict.fromkeys(("solved", "infeasible", "unbounded"), "wrong") | {kind: "solved"}
        return verdicts.get(answer.status, "unsolved"), answer.status
    if answer.status in ("infeasible", "unbounded"):
        return "wrong", answer.status
    objective, violation = case.check(answer.x)
    error = relative_error(objective, case.optimum)
    figures = f"{error:.0e}, {violation:.0e}"
    if answer.status != "solved":
        return "unsolved", f"{answer.status}, {figures}"
    accurate = error <= OBJECTIVE_LIMIT and violation <= VIOLATION_LIMIT
    return "solved" if accurate else "inaccurate", figures


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data, with an index.csv of file and optimum")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--only", nargs="+", metavar="NAME", help="problems, such as afiro")
    parser.add_argument("--time-limit", type=float, default=60, metavar="S", help="for one solve")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    args = parser.parse_args(argv)
    if not (args.folder / "index.csv").is_file():
        parser.error(f"{args.folder} has no index.csv")
    jax.config.update("jax_enable_x64", True)
    counts: dict[tuple[str, str], Counter[str]] = {}

    def row(group: str, case: Case) -> list[str]:
        cells = [case.name]
        for solver in args.solvers:
            call, start = SOLVERS[solver](case, args.time_limit), time.perf_counter()
            answer = call()
            elapsed, (verdict, evidence) = time.perf_counter() - start, judge(case, answer)
            kind = ", ".join(filter(None, (group, _without_optimum(case))))
            counts.setdefault((kind, solver), Counter())[verdict] += 1
            cells.append(f"{verdict} ({evidence}; {answer.work}, {elapsed:.2g} s)")
        jax.clear_caches()  # no two problems share a shape
        return cells

    print(f"{device_name()}\n\nIn brackets: objective error, violation; work, cold time.\n")
    for group in args.groups:
        chosen = cases(args.folder, group, args.only or (QUICK if args.quick else None))
        print_table([group, *args.solvers], (row(group, case) for case in chosen))
    totals = ([*key, n.total(), *(n[v] for v in VERDICTS)] for key, n in counts.items())
    print_table(["collection", "solver", "problems", *VERDICTS], totals)


if __name__ == "__main__":
    main()
