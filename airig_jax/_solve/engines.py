"""The two ways in which the host advances a solve. They run the same loop."""

import functools
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._problem.problem import Problem
from .._problem.result import Result, Status
from .._problem.sparse import is_sparse
from .._problem.trees import replace
from .._tracing.programs import Options, Programs
from . import loop
from .lagrangian import Lagrangian
from .lifecycle import Start, started
from .phases import code
from .results import result_of
from .state import Settings, State
from .system_plan import SPARSE

# The passes are a few large products among many small kernels. Where XLA still has these options
# they halve its compile time on a CPU, and the products run no slower.
_DENSE_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


class Engine(Protocol):
    def start(self, start: Start) -> State: ...

    def advance(self, state: State, turns: int) -> State: ...

    def result(self, state: State, unfinished: Status) -> Result: ...


def _devices(problem: Problem) -> set[Any]:
    return {d for leaf in jax.tree.leaves(problem) for d in getattr(leaf, "devices", set)()}


def _is_on_cpu(problem: Problem) -> bool:
    return jax.default_backend() == "cpu" and all(d.platform == "cpu" for d in _devices(problem))


def runs_in_python(problem: Problem) -> bool:
    """NumPy can share the rows' arrays with XLA only on one CPU device."""
    return _is_on_cpu(problem) and len(_devices(problem)) <= 1 and problem._layout is None


def engine_for(problem: Problem, settings: Settings) -> Engine:
    kind = InPython if runs_in_python(problem) else OnDevice
    return kind(problem, settings, _options(problem) if _is_on_cpu(problem) else ())


class InPython:
    """Python runs the loop in NumPy, and only the passes that it reaches are compiled."""

    def __init__(self, problem: Problem, settings: Settings, options: Options) -> None:
        self._lagrangian, self._settings = Lagrangian(problem, options), _in_numpy(settings)

    def start(self, start: Start) -> State:
        with np.errstate(all="ignore"):
            return started(self._lagrangian, _in_numpy(start), self._settings)

    def advance(self, state: State, turns: int) -> State:
        with np.errstate(all="ignore"):
            return loop.advance(self._lagrangian, state, self._settings, np.int32(turns))

    def result(self, state: State, unfinished: Status) -> Result:
        with np.errstate(all="ignore"):
            result = result_of(self._lagrangian, state, code(unfinished), self._settings.tol)
        public = self._lagrangian.as_jax(replace(result, state=None, history=None))
        return replace(public, state=result.state, history=result.history)


def _in_numpy(tree: Any) -> Any:
    """A copy, since the caller may go on to change the start in place."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


class OnDevice:
    """The whole loop is one program, so that no array of rows leaves its device."""

    def __init__(self, problem: Problem, settings: Settings, options: Options) -> None:
        self._programs, self._settings = Programs(problem, options), settings

    def start(self, start: Start) -> State:
        return self._programs.call(_start, start, self._settings)

    def advance(self, state: State, turns: int) -> State:
        advanced = self._programs.call(_advance, state, self._settings, np.int32(turns))
        return jax.block_until_ready(advanced)

    def result(self, state: State, unfinished: Status) -> Result:
        return self._programs.call(_result, state, code(unfinished), self._settings.tol)


def _start(problem: Problem, start: Start, settings: Settings) -> State:
    return _on_mesh(problem, started(Lagrangian(problem), start, settings))


def _advance(problem: Problem, state: State, settings: Settings, turns: Any) -> State:
    return loop.advance(Lagrangian(problem), state, settings, turns)


def _on_mesh(problem: Problem, state: State) -> State:
    """Each record's entries on its device. A state that moved would compile the loop again."""
    layout = problem._layout
    if layout is None:
        return state
    lengths = {len(counts) * max(counts) for counts in layout.records if counts and any(counts)}
    lengths -= {len(state.point.x), len(state.logbook.history.epoch)}  # every process reads these

    def place(leaf: Any) -> Any:
        split = [layout.axis] if leaf.ndim and len(leaf) in lengths else []
        sharding = NamedSharding(layout.mesh, PartitionSpec(*split))
        return jax.lax.with_sharding_constraint(leaf, sharding)

    return jax.tree.map(place, state)


def _result(problem: Problem, state: State, unfinished: Any, tol: Any) -> Result:
    return result_of(Lagrangian(problem), state, unfinished, tol)


def _options(problem: Problem) -> Options:
    # Sparse products need the scatter kernels that the options turn off.
    sparse = any(map(is_sparse, jax.tree.leaves(problem, is_leaf=is_sparse)))
    if sparse or (problem._system and problem._system.kind == SPARSE):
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
