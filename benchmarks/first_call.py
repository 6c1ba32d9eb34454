"""What a person waits for a first answer.

Every figure comes from a fresh process with no compilation cache. The clock covers the call alone:
the imports, the start of the backend and the making of the data are not in it.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.flatten_util import ravel_pytree

import airig_jax as airig

from .timing import device_name, print_table, seconds
from .versions import ROOT, add_against
from .workloads import WORKLOADS, balls

PROBLEMS = {"readme": balls, **WORKLOADS}
MODES = ("host", "jit", "jit(grad(vmap))")
RIDGES = np.array([1e-4, 2e-4, 5e-4, 1e-3])
_WARM_CALLS, _WARM_SECONDS = 30, 2.0


def _layer(problem: airig.Problem, x0: Any, ridges: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Σ sin(x) over a batch of problems, each with a ridge term of its own."""

    def member(ridge: jax.Array) -> tuple[jax.Array, jax.Array]:
        cost = airig.Cost(lambda x: ridge * jnp.sum(ravel_pytree(x)[0] ** 2))
        varied = airig.Problem([*problem.objective, cost], problem.constraints, problem.domain)
        result = airig.solve(varied, x0)
        return jnp.sin(ravel_pytree(result.x)[0]).sum(), result.success

    losses, solved = jax.vmap(member)(ridges)
    return losses.sum(), solved.all()


def _call(name: str, mode: str) -> Callable[[], Any]:
    """A call that returns whether it solved the problem."""
    work = PROBLEMS[name]()
    if mode == "host":
        return lambda: airig.solve(work.problem, work.x0).success
    problem = jax.block_until_ready(jax.device_put(work.problem))
    if mode == "jit":
        solve = jax.jit(airig.solve)
        return lambda: np.asarray(solve(problem, work.x0).status) == airig.Status.SOLVED
    gradient = jax.jit(jax.grad(_layer, argnums=2, has_aux=True))

    def differentiated() -> bool:
        slopes, solved = gradient(problem, work.x0, RIDGES)
        return bool(solved) and bool(np.isfinite(slopes).all())

    return differentiated


def _measure_here(name: str, mode: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    call = _call(name, mode)
    first, solved = seconds(call)
    later = [seconds(call)[0]]
    while len(later) < _WARM_CALLS and sum(later) < _WARM_SECONDS:
        later.append(seconds(call)[0])
    if not solved:
        raise SystemExit(f"{name} was not solved ({mode}) by {airig.__file__}")
    print(json.dumps([first, min(later)]))


def _closures_here() -> None:
    """What fresh functions, and a large array that a function closes over, cost."""
    jax.config.update("jax_enable_x64", True)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: events.append(event)
    )

    def after_solves(limits: np.ndarray) -> tuple[int, int]:
        for limit in limits.tolist():
            cap = airig.Inequality(lambda x: x - limit)  # noqa: B023
            x = airig.solve(airig.Problem(airig.Cost(lambda x: (x - 5) ** 2), cap), 0.0).x
            np.testing.assert_allclose(x, limit, atol=1e-5)
        return sum(
            "backend_compile" in event for event in events
        ), psutil.Process().memory_info().rss

    (programs, before), (in_all, after) = (
        after_solves(np.ones(1)),
        after_solves(np.linspace(-3, 3, 200)),
    )
    A = np.random.default_rng(0).normal(size=(125_000, 100))
    held = psutil.Process().memory_info().rss
    result = airig.solve(
        airig.Problem(airig.Cost(lambda x: jnp.mean((A @ x - 1) ** 2))), np.zeros(100)
    )
    if not result.success:
        raise SystemExit(result.message)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps([in_all - programs, (after - before) / 1e6, (peak - held) / 1e6]))


def _in_new_process(tree: Path, function: str, *arguments: str) -> list[float]:
    """What one of this file's functions prints, with the library taken from `tree`."""
    script = (
        "import sys; sys.path[:0] = sys.argv[1:3]; import benchmarks.first_call as this; "
        f"this.{function}(*sys.argv[3:])"
    )
    words = [sys.executable, "-c", script, os.fspath(tree), os.fspath(ROOT), *arguments]
    return json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_against(parser, rounds=False)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--repeats", type=int, default=1, help="processes to take the median of")
    args = parser.parse_args(argv)

    def row(trees: list[Path], name: str, mode: str) -> list[Any]:
        runs = [
            [_in_new_process(tree, "_measure_here", name, mode) for tree in trees]
            for _ in range(args.repeats)
        ]
        ours, *others = (
            [*map(statistics.median, zip(*times, strict=True))] for times in zip(*runs, strict=True)
        )
        speed_ups = [old / new for other in others for old, new in zip(other, ours, strict=True)]
        return [name, mode, *ours, *speed_ups]

    print(f"{device_name()}\n")
    header = ["problem", "call", "first, s", "warm, s"]
    trees = [ROOT]
    if args.against:
        header += [f"first, speed-up over {args.against.name}", "warm, the same"]
        trees.append(args.against.tree)
    print_table(header, (row(trees, n, mode) for mode in args.modes for n in args.problems))
    header = ["compilations in 200 solves with fresh lambdas", "MB that they add"]
    header += ["peak MB for a closed-over array of 100 MB"]
    print_table(header, [_in_new_process(ROOT, "_closures_here")])


if __name__ == "__main__":
    main()
