"""What an accelerator would pay for: kernels in an agent's step, and loop tests in a solve."""

import collections
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import airig_jax as airig
from benchmarks.timing import device_name, print_table
from benchmarks.workloads import WORKLOADS, Workload

FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}


def kernels_per_step(work: Workload) -> int:
    """The operations in the compiled body of the scan over agents, found by its products."""

    def one_epoch(problem: airig.Problem) -> Any:
        return airig.step(problem, airig.init(problem, work.x0, airig.AIRIG()), airig.AIRIG()).last

    text = jax.jit(one_epoch).lower(work.problem).compile().as_text()
    bodies = set(re.findall(r"body=(%[\w.-]+)", text))
    counts = [
        sum(op not in FREE for op in re.findall(r"= .*? ([a-z][a-z-]*)\(", computation))
        for computation in text.split("\n\n")
        if computation.split(" ", 1)[0].strip() in bodies
    ]
    return max(counts)


def loop_tests(work: Workload, platform: str) -> tuple[int, int]:
    """How often a solve decides on a computed value: in while loops, and in branches."""
    counts: collections.Counter[str] = collections.Counter()
    while_loop, cond, fori_loop = jax.lax.while_loop, jax.lax.cond, jax.lax.fori_loop

    def counted(kind: str, fn: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*arguments: Any) -> Any:
            jax.debug.callback(lambda: counts.update([kind]))
            return fn(*arguments)

        return wrapped

    def counted_while(going: Any, body: Any, value: Any) -> Any:
        return counted("loop", while_loop)(going, counted("loop", body), value)

    def counted_fori(low: Any, high: Any, body: Any, value: Any) -> Any:
        if isinstance(high, jax.core.Tracer):
            return counted("loop", fori_loop)(low, high, counted("loop", body), value)
        return fori_loop(low, high, body, value)

    jax.clear_caches()
    with (
        mock.patch.multiple(
            jax.lax, while_loop=counted_while, fori_loop=counted_fori, cond=counted("branch", cond)
        ),
        mock.patch("jax.default_backend", lambda: platform),
    ):
        result = jax.jit(airig.solve)(work.problem, work.x0)
        if not result.success:
            raise SystemExit(result.message)
        jax.effects_barrier()
    return counts["loop"], counts["branch"]


def row(name: str) -> list[Any]:
    work = WORKLOADS[name]()
    (plain, _), (blocked, branches) = (loop_tests(work, platform) for platform in ("cpu", "gpu"))
    return [name, kernels_per_step(work), plain, blocked, branches]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(device_name(), end="\n\n")
    header = ["workload", "kernels a step", "loop tests, CPU", "for accelerators", "branches"]
    print_table(header, map(row, ["svm", "cvar"]))
