"""`run` beside `solve`: time to 1% and peak memory as the variables grow, in float64.

Both families ask for the point of a box that is nearest a target and meets linear inequalities,
from a start at 0. dense has 16 dense records; sparse has one for each variable, with 5 nonzeros.
The optimum is planted through its optimality conditions, so it owes nothing to any solver.

An answer is within 1% if NumPy finds its objective within 1% of the optimum, and its largest
violation within 1% of the target's. `run` is tuned at the smallest size, which is not charged, and
is told when it has arrived. `solve` gets a tolerance and must find out for itself.
"""

import argparse
import copy
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import airig_jax as airig

from .isolated import Job, Measured, add_limits, found_device, measure
from .svm_data import sparse_labelled
from .timing import print_table

FAMILIES, SIZES, QUICK_SIZE = ("dense", "sparse"), (1_000, 10_000, 100_000, 1_000_000), 100
GOAL, DENSE_RECORDS, NONZEROS = 0.01, 16, 5
# The grid of `run`. Every step touches all of x, so one agent makes the cheapest epoch.
GAMMAS, ETAS = np.geomspace(0.01, 100, 13), np.geomspace(0.003, 3, 10)
PENALTIES, AGENTS, B, R = ("hinge", "squared"), 1, 0.25, 0.9
CHECK_EVERY, MOST_TUNING_EPOCHS = 5, 2_000
MORE_EPOCHS = 0.1  # the share that `run` adds whenever it has not arrived
# From this size a call takes so long that a second one, for a warm time, is left out.
ONE_CALL_FROM = 1_000_000
BUDGET, START_UP = 280.0, 10.0  # seconds for the whole table, and for a process and its data


class Planted(NamedTuple):
    rows: Any
    limits: np.ndarray
    target: np.ndarray
    weight: float  # of the squared distance; steps of `run` are in units of its inverse
    optimum: float
    worst: float  # the target's largest violation

    def problem(self, agents: int | None = None) -> airig.Problem:
        return airig.Problem(
            airig.Cost(lambda x: self.weight / 2 * jnp.sum((x - self.target) ** 2)),
            airig.Inequality(lambda x, record: record[0] @ x - record[1], (self.rows, self.limits)),
            domain=airig.sets.Box(-1.0, 1.0),
            agents=agents,
        )

    def errors(self, x: Any) -> tuple[Any, Any]:
        """The relative objective error and violation of a point, or of each in a stack."""
        x = np.asarray(x)
        objective = self.weight / 2 * ((x - self.target) ** 2).sum(axis=-1)
        violation = np.maximum(((self.rows @ x.T).T - self.limits).max(axis=-1), 0)
        return abs(objective / self.optimum - 1), violation / self.worst


class Setting(NamedTuple):
    gamma0: float
    eta0: float
    penalty: str
    answer: str  # the field of the result: the average `x`, or `last`
    epochs: int

    def __str__(self) -> str:
        steps = f"γ0 = {self.gamma0:.2g} / weight, η0 = {self.eta0:.2g}"
        return f"{steps}, {self.penalty} penalty, `{self.answer}` after {self.epochs} epochs"


def planted(family: str, n: int) -> Planted:
    """Half of the records are active. The scales let one setting of `run` serve at any n."""
    rng = np.random.default_rng(1)
    if family == "dense":
        rows, weight = rng.standard_normal((DENSE_RECORDS, n)), 1 / n
        rows /= n
    else:
        rows, weight = sp.csr_array(sparse_labelled(n, n, NONZEROS)[0] / NONZEROS**0.5), 1.0
    active = np.arange(rows.shape[0]) % 2 == 0
    multipliers, slack = rng.uniform(0.1, 1, (2, len(active))) * [active, ~active]
    free = rng.normal(0, 0.7, n)
    x = np.clip(free, -1, 1)  # what is cut off is the box's normal
    target, limits = free + multipliers @ rows / weight, rows @ x + slack
    optimum = weight / 2 * np.sum((x - target) ** 2)
    return Planted(rows, limits, target, weight, optimum, (rows @ target - limits).max())


def _method(case: Planted, gamma0: Any, eta0: Any, penalty: str) -> airig.AIRIG:
    return airig.AIRIG(gamma0 / case.weight, eta0, B, R, penalty)


def tuned(family: str, n: int) -> Setting | None:
    """The setting of the grid that is first within 1%, by its average or its last iterate."""
    case, x0, best = planted(family, n), np.zeros(n), None
    problem = case.problem(AGENTS)
    gammas, etas = (axis.ravel() for axis in np.meshgrid(GAMMAS, ETAS))

    @partial(jax.jit, static_argnums=0)
    def advance(penalty: str, states: Any) -> Any:
        def one(gamma0: Any, eta0: Any, state: Any) -> Any:
            method = _method(case, gamma0, eta0, penalty)
            return airig.run(problem, x0, method, CHECK_EVERY, state=state).state

        return jax.vmap(one)(gammas, etas, states)

    def start(gamma0: Any) -> Any:
        return airig.init(problem, x0, _method(case, gamma0, 1.0, PENALTIES[0]))

    for penalty in PENALTIES:
        states, epochs = jax.vmap(start)(gammas), 0
        while (epochs := epochs + CHECK_EVERY) < (best.epochs if best else MOST_TUNING_EPOCHS):
            states = advance(penalty, states)
            for answer in ("x", "last"):
                errors = np.maximum(*case.errors(getattr(states, answer)))
                if errors[i := errors.argmin()] <= GOAL:
                    best = Setting(float(gammas[i]), float(etas[i]), penalty, answer, epochs)
    return best


def tuning_job(family: str, n: int) -> Job:
    return Job(partial(tuned, family, n), lambda setting: setting)


def run_job(family: str, n: int, setting: Setting) -> Job:
    case, x0 = planted(family, n), np.zeros(n)
    problem, method = case.problem(AGENTS), _method(case, *setting[:3])

    def call() -> tuple[Any, ...]:
        state, epochs = airig.init(problem, x0, method), setting.epochs
        while True:
            result = airig.run(problem, x0, method, epochs, state=state)
            errors = case.errors(getattr(result, setting.answer))
            if max(errors) <= GOAL or result.status == airig.Status.NON_FINITE:
                return *errors, f"{result.epochs} epochs"
            state, epochs = result.state, 1 + int(MORE_EPOCHS * int(result.epochs))

    return Job(call, lambda report: report, compiles=n < ONE_CALL_FROM)


def solve_job(family: str, n: int, tol: float) -> Job:
    case, x0 = planted(family, n), np.zeros(n)

    def check(result: Any) -> tuple[Any, ...]:
        work, status = result.work, airig.Status(int(result.status)).name
        return *case.errors(result.x), f"{work.newton_steps} {work.system} steps, {status}"

    return Job(partial(airig.solve, case.problem(), x0, tol), check, compiles=n < ONE_CALL_FROM)


def _cells(run: Measured) -> list[Any]:
    if run.failure:
        return [run.failure, *[""] * 5]
    error, violation, work = run.report
    missed = "" if max(error, violation) <= GOAL else ", NOT within 1%"
    warm = "" if run.warm == run.cold else run.warm
    return [run.cold, warm, run.peak, f"{error:.0e}", f"{violation:.0e}", work + missed]


def rows(args: argparse.Namespace, settings: dict[str, Any], end: float) -> Iterator[list[Any]]:
    for n in args.sizes:
        for family, setting in settings.items():
            jobs = {"run": partial(run_job, family, n, setting)} if setting else {}
            jobs["solve"] = partial(solve_job, family, n, args.tol)
            for solver, job in jobs.items():
                left = (end - time.monotonic() - START_UP) // (1 if n >= ONE_CALL_FROM else 2)
                limits = copy.copy(args)
                limits.time_limit = min(args.time_limit, left)
                run = measure(job, limits) if left > 0 else Measured(failure="no time left")
                yield [family, f"{n:,}", solver, *_cells(run)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, metavar="N")
    parser.add_argument("--tol", type=float, default=GOAL, help=f"of solve (default {GOAL})")
    parser.add_argument(
        "--budget", type=float, default=BUDGET, metavar="S", help=f"in all (default {BUDGET:g})"
    )
    parser.add_argument("--quick", action="store_true", help="a small size, to check that it works")
    add_limits(parser, time_limit=30)
    args = parser.parse_args(argv)
    end, args.sizes = time.monotonic() + args.budget, [QUICK_SIZE] if args.quick else args.sizes
    print(f"{found_device()}\n")
    smallest, settings = min(*args.sizes, SIZES[0]), {}
    for family in args.families:
        tuning = measure(partial(tuning_job, family, smallest), args)
        settings[family] = tuning.report
        found = tuning.failure or f"{tuning.report or 'no setting arrived'}, in {tuning.cold:.1f} s"
        print(f"{family}, tuned at {smallest:,} variables: {found}\n", flush=True)
    columns = ["cold, s", "warm, s", "peak, GiB", "objective error", "violation", "work"]
    print_table(["records", "variables", "solver", *columns], rows(args, settings, end))


if __name__ == "__main__":
    main()
