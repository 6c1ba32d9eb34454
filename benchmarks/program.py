"""The kernels in an agent's step of aIR-IG, each of which an accelerator must launch."""

import re
from typing import Any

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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(device_name(), end="\n\n")
    rows = ([name, kernels_per_step(WORKLOADS[name]())] for name in ("svm", "cvar"))
    print_table(["workload", "kernels a step"], rows)
