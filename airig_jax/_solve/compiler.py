"""XLA's options for the programs that the host compiles. A transformation can be given none."""

import functools
from typing import Any

import jax
import numpy as np

from .._problem.problem import Problem
from .._problem.sparse import is_sparse
from .._tracing.programs import Options
from .systems.plan import SPARSE, SystemPlan

# A solve is a few large products among many small kernels. Where XLA still has these options
# they halve its compile time on a CPU, and the products run no slower.
_DENSE_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def _devices(problem: Problem) -> set[Any]:
    return {d for leaf in jax.tree.leaves(problem) for d in getattr(leaf, "devices", set)()}


def _is_on_cpu(problem: Problem) -> bool:
    return jax.default_backend() == "cpu" and all(d.platform == "cpu" for d in _devices(problem))


def is_on_one_cpu(problem: Problem) -> bool:
    return _is_on_cpu(problem) and len(_devices(problem)) <= 1 and problem._layout is None


def compiler_options(problem: Problem, plan: SystemPlan) -> Options:
    # Sparse products need the scatter kernels that the options turn off.
    sparse = any(map(is_sparse, jax.tree.leaves(problem, is_leaf=is_sparse)))
    if sparse or plan.kind == SPARSE or not _is_on_cpu(problem):
        return ()
    options = dict(_known_options())
    if problem._variables and problem._variables.dtype == np.float32:
        options.pop("xla_disable_hlo_passes", None)  # long float32 sums need a tree's accuracy
    if jax.config.read("jax_disable_most_optimizations"):
        options.pop("xla_backend_optimization_level", None)
    return tuple(options.items())


@functools.cache
def _known_options() -> Options:
    """XLA's options come and go between releases, and an unknown one is an error that names it."""
    options, nothing = dict(_DENSE_CPU_OPTIONS), jax.jit(lambda: None).lower()
    while options:
        try:
            nothing.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in unknown}
    return tuple(options.items())
