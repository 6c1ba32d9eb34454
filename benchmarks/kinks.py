"""Time and memory of large orders, loops and matrices, each in a process of its own."""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import airig_jax as airig

from .isolated import Job, add_limits, found_device, measure
from .timing import print_table

Built = tuple[airig.Problem, Any]


def worst_losses(rng: np.random.Generator) -> Built:
    returns = rng.normal(size=(100_000, 20)) + 0.05
    cost = airig.Cost(lambda w: jax.lax.top_k(-returns @ w, 5000)[0].mean())
    return airig.Problem(cost, domain=airig.sets.Simplex()), np.full(20, 0.05)


def backlog(rng: np.random.Generator) -> Built:
    def day(waiting: Any, today: Any) -> tuple[Any, Any]:
        waiting = jax.nn.relu(waiting + today[1] - today[0])
        return waiting, waiting + today[0] ** 2

    demand = rng.uniform(0, 4, 1000)
    cost = airig.Cost(lambda work: jax.lax.scan(day, 0.0, (work, demand))[1])
    return airig.Problem(cost, domain=airig.sets.Box(0, 3)), np.zeros(1000)


def matrix_inequality(rng: np.random.Generator) -> Built:
    F, c = rng.normal(size=(50, 100, 100)), rng.normal(size=50)
    row = airig.Inequality(lambda x: jnp.linalg.eigvalsh(jnp.tensordot(x, F, 1))[-1] - 1)
    return airig.Problem(airig.Cost(lambda x: c @ x), row), np.zeros(50)


def correlations(rng: np.random.Generator) -> Built:
    C = np.triu(rng.uniform(-1, 1, (100, 100)), 1)
    rows = [
        airig.Inequality(lambda X: -jnp.linalg.eigvalsh(X)[0]),
        airig.Equality(lambda X: jnp.diag(X) - 1),
    ]
    return airig.Problem(airig.Cost(lambda X: (X - C - C.T) ** 2), rows), np.eye(100)


PROBLEMS: dict[str, Callable[[np.random.Generator], Built]] = {
    "the 5,000 largest of 100,000 losses, in 20 variables": worst_losses,
    "a relu through the carry of 1,000 steps, in 1,000 variables": backlog,
    "a matrix inequality of order 100, in 50 variables": matrix_inequality,
    "the nearest correlation matrix of order 100": correlations,
}


def _job(name: str) -> Job:
    problem, x0 = PROBLEMS[name](np.random.default_rng(0))

    def report(result: airig.Result) -> str:
        return f"{airig.Status(int(result.status)).name} in {int(result.work.newton_steps)} steps"

    return Job(lambda: airig.solve(problem, x0), report, compiles=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_limits(parser, 120)
    limits = parser.parse_args(argv)

    def row(name: str) -> list[Any]:
        found = measure(functools.partial(_job, name), limits)
        return [name, found.failure or found.report, found.warm, found.cold, found.peak]

    print(f"{found_device()}\n")
    print_table(["problem", "result", "warm, s", "cold, s", "peak, GiB"], map(row, PROBLEMS))


if __name__ == "__main__":
    main()
