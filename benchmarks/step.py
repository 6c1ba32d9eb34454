"""The cost of one agent's step in `run`, beside loops written by hand for the same problem.

The problem is ½‖x‖² subject to margins 1 − v·(u·x) ≤ 0 and a box, in float64, with the squared
penalty. The Numba loop reads each record once, and stands for the limit on one core.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numba
import numpy as np

import airig_jax as airig
from benchmarks.workloads import labelled

from .timing import device_name, print_table, timed

VARIABLES, BOUND, ETA0, B, SETTINGS = 100, 10.0, 1.0, 0.25, 64
SHAPES = [(20_000, 1), (20, 25), (1_000, 100), (100, 1_000)]  # agents, records each
RECORD_VISITS = 2_000_000  # in one timed run, so that the call and the final measurement are small
CHECKED_EPOCHS = 2


def ridge(x: jax.Array) -> jax.Array:
    return 0.5 * x @ x


def margin(x: jax.Array, record: tuple[jax.Array, jax.Array]) -> jax.Array:
    return 1 - record[1] * (record[0] @ x)


@numba.njit(fastmath=True)
def numba_loop(u: np.ndarray, v: np.ndarray, gamma0: float, epochs: int) -> np.ndarray:
    agents, each, n = u.shape
    x, total, direction = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(epochs):
        gamma, ridge_share = gamma0 / np.sqrt(1 + k), ETA0 / (1 + k) ** B / agents
        for i in range(agents):
            for j in range(n):
                direction[j] = ridge_share * x[j]
            for record in range(each):
                score = 0.0
                for j in range(n):
                    score += u[i, record, j] * x[j]
                excess = 1 - v[i, record] * score
                if excess > 0:
                    weight = excess * v[i, record]
                    for j in range(n):
                        direction[j] -= weight * u[i, record, j]
            for j in range(n):
                x[j] = min(max(x[j] - gamma * direction[j], -BOUND), BOUND)
        total += x
    return total / (epochs + 1)


def numpy_loop(u: np.ndarray, v: np.ndarray, gamma0: float, epochs: int) -> np.ndarray:
    x, total = np.zeros(VARIABLES), np.zeros(VARIABLES)
    for k in range(epochs):
        gamma, ridge_share = gamma0 / np.sqrt(1 + k), ETA0 / (1 + k) ** B / len(u)
        for block, labels in zip(u, v, strict=True):
            excess = np.maximum(1 - labels * (block @ x), 0)
            x = np.clip(x - gamma * (ridge_share * x - (excess * labels) @ block), -BOUND, BOUND)
        total += x
    return total / (epochs + 1)


def airig_loop(problem: airig.Problem, gamma0: Any, epochs: int) -> jax.Array:
    return airig.run(problem, np.zeros(VARIABLES), airig.AIRIG(gamma0, ETA0, B), epochs).x


@jax.jit(static_argnums=2)
def vmapped_loop(problem: airig.Problem, gammas: jax.Array, epochs: int) -> jax.Array:
    return jax.vmap(lambda gamma0: airig_loop(problem, gamma0, epochs))(gammas)


class Workload:
    def __init__(self, agents: int, each: int, visits: int, repeats: int) -> None:
        u, v = labelled(np.random.default_rng(0), agents * each, VARIABLES)
        self.name, self.agents, self.repeats = f"{agents:,} × {each:,}", agents, repeats
        self.blocks = u.reshape(agents, each, VARIABLES), v.reshape(agents, each)
        box = airig.sets.Box(-BOUND, BOUND)
        terms = airig.Cost(ridge), airig.Inequality(margin, (u, v))
        self.problem = jax.device_put(airig.Problem(*terms, domain=box, agents=agents))
        self.gamma0 = 0.5 / (each**0.5 + VARIABLES**0.5) ** 2  # half of 1 / a block's curvature
        self.epochs = max(CHECKED_EPOCHS, visits // (agents * each))

    def time(self, loop: Callable[..., Any], *arguments: Any, share: int = 1) -> tuple[float, Any]:
        """Microseconds per agent step, over 1/`share` of the epochs; and the timing itself."""
        epochs = max(CHECKED_EPOCHS, self.epochs // share)
        timing = timed(functools.partial(loop, *arguments, epochs), self.repeats)
        return 1e6 * timing.warm / (epochs * self.agents), timing


def require_agreement(found: Any, expected: Any, what: str) -> float:
    gap = float(np.abs(np.asarray(found) - np.asarray(expected)).max())
    if not gap <= 1e-10:
        raise SystemExit(f"the iterates of {what} differ by {gap:.1e}")
    return gap


def against_hand_loops(work: Workload) -> Sequence[Any]:
    ours, timing = work.time(airig_loop, work.problem, work.gamma0)
    limit, by_numba = work.time(numba_loop, *work.blocks, work.gamma0)
    plain, _ = work.time(numpy_loop, *work.blocks, work.gamma0, share=10)
    short = work.gamma0, CHECKED_EPOCHS
    gap = max(
        require_agreement(timing.value, by_numba.value, "run and Numba"),
        require_agreement(
            airig_loop(work.problem, *short), numpy_loop(*work.blocks, *short), "run and NumPy"
        ),
    )
    return work.name, ours, limit, plain, ours / limit, timing.cold - timing.warm, gap


def against_separate_runs(work: Workload) -> Sequence[Any]:
    def separately(gammas: np.ndarray, epochs: int) -> list[jax.Array]:
        return [airig_loop(work.problem, gamma0, epochs) for gamma0 in gammas]

    gammas = work.gamma0 * np.geomspace(0.01, 1, SETTINGS)
    together, batch = work.time(vmapped_loop, work.problem, gammas, share=20)
    apart, runs = work.time(separately, gammas, share=20)
    gap = require_agreement(batch.value, runs.value, "vmapped and separate runs")
    return work.name, together, apart, apart / together, gap


def against_more_records(agents: int, each: int, visits: int, repeats: int) -> Sequence[Any]:
    def epoch_time(agents: int, each: int, visits: int) -> float:
        work = Workload(agents, each, visits, repeats)
        return work.time(airig_loop, work.problem, work.gamma0)[0] * agents

    base = epoch_time(agents, each, visits)
    more = epoch_time(10 * agents, each, 10 * visits), epoch_time(agents, 10 * each, 10 * visits)
    return f"{agents:,} × {each:,}", base / 1e3, more[0] / base, more[1] / base


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    quick = parser.parse_args(argv).quick
    jax.config.update("jax_enable_x64", True)
    shapes = [(max(agents // 50, 2), each) for agents, each in SHAPES] if quick else SHAPES
    effort = (5_000, 1) if quick else (RECORD_VISITS, 3)
    workloads = [Workload(*shape, *effort) for shape in shapes]
    shape, gap = "agents × records each", "largest gap in x"

    print(f"{device_name()}\n\nMicroseconds per agent step, warm:\n")
    header = [shape, "run", "Numba", "NumPy", "run / Numba", "compilation, s", gap]
    print_table(header, map(against_hand_loops, workloads))
    print(f"{SETTINGS} values of γ0, microseconds per agent step for all of them:\n")
    header = [shape, "under vmap", "separate runs", "speed-up", gap]
    print_table(header, map(against_separate_runs, workloads))
    print("Ten times the records, as a multiple of an epoch's time:\n")
    header = [shape, "one epoch, ms", "10 × the agents", "10 × the records each"]
    print_table(header, [against_more_records(*shapes[2], *effort)])


if __name__ == "__main__":
    main()
