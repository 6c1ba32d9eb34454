"""The loop tests and branches of one jitted solve. On an accelerator, each waits for the host.

The accelerator's form is the program that `solve` traces when JAX's default backend is a GPU. It
runs on whatever device there is.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import jax

import airig_jax as airig

from .decisions import counting
from .isolated import Job, add_limits, found_device, measure
from .timing import print_table
from .use_cases import kinked_fit
from .versions import add_against
from .workloads import WORKLOADS, Workload, balls, svm

FORMS = {"cpu": "cpu", "accelerator": "gpu"}
PROBLEMS: dict[str, Callable[[], Workload]] = {
    "balls": balls,
    "small_svm": partial(svm, 400, 10),
    **WORKLOADS,
}
QUICK = ["balls", "small_svm", "kinked_fit"]


def _solve(problem: airig.Problem, x0: Any) -> tuple[Any, Any]:
    result = airig.solve(problem, x0)
    return result.x, result.success


def make_job(case: str, form: str) -> Job:
    if case in PROBLEMS:
        work = PROBLEMS[case]()
        fn, inputs = _solve, (work.problem, work.x0)
    else:
        fn, inputs, *_ = kinked_fit()
    with mock.patch("jax.default_backend", lambda: FORMS[form]):
        lowered = jax.jit(counting(fn)).lower(*inputs)

    def report(value: Any) -> list[Any]:
        (_, solved), counts = value
        return [bool(solved), *counts.tolist()]

    return Job(partial(lowered.compile(), *inputs), report, repeats=False)


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for case in args.cases:
        for form in args.forms:
            job = partial(make_job, case, form)
            ours = measure(job, args)
            yield [case, form, *(ours.report or [ours.failure, "", ""])]
            if args.against:
                other = measure(job, args, args.against.tree)
                name = f"{form} at {args.against.name}"
                yield [case, name, *(other.report or [other.failure, "", ""])]
                if ours.report and other.report:
                    pairs = zip(ours.report[1:], other.report[1:], strict=True)
                    shares = [new / old if old else "" for new, old in pairs]
                    yield [case, f"{form}, as a share of that", "", *shares]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*PROBLEMS, "kinked_fit"])
    parser.add_argument("--forms", nargs="+", choices=list(FORMS), default=list(FORMS))
    parser.add_argument("--quick", action="store_true", help="only the small problems")
    add_against(parser, rounds=False)
    add_limits(parser, time_limit=120)
    args = parser.parse_args(argv)
    args.cases = args.cases or (QUICK if args.quick else [*QUICK, "svm"])
    print(f"{found_device()}\n")
    print_table(["case", "form", "solved", "loop tests", "branches"], rows(args))


if __name__ == "__main__":
    main()
