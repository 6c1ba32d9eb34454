"""The epoch loop that drives every incremental method."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.agents import sweep
from .._problem.arguments import copied
from .._problem.bound import BoundProblem
from .._problem.meshes import apart_from_callers_mesh, brought, mesh_of
from .._problem.problem import Problem, prepare
from .._problem.result import History, Result, Status
from .._problem.trees import (
    PyTree,
    all_finite,
    cast_floats,
    dtype_of,
    pytree,
    replace,
    require_count,
    require_like,
    tree_where,
)
from .._tracing.context import on_host, own_transfers
from .._tracing.programs import compiled
from .method import Method
from .step import averaged


@pytree
@dataclass(frozen=True, eq=False)
class RunState:
    """Where `run` stands between two epochs. Only `x`, `last` and `epoch` are public."""

    x: PyTree  # the answer so far
    last: PyTree  # the iterate
    epoch: Array
    finite: Array  # once false, the state no longer moves
    total_weight: Array
    memory: PyTree


@own_transfers()
@apart_from_callers_mesh
def init(problem: Problem, x0: PyTree, method: Method) -> RunState:
    """The state before the first epoch, for a loop of your own around `step`."""
    return _init(*_prepared(problem, x0, method))


@own_transfers()
@apart_from_callers_mesh
def step(
    problem: Problem, state: RunState, method: Method, *, shuffle: int | Array | None = None
) -> RunState:
    """The state after every agent has taken one more step. Read its `x`, `last` and `epoch`."""
    state = _checked_state(state)
    problem, _, method = _prepared(problem, state.last, method)
    return _step(problem, state, method, _shuffle_key(shuffle))


@own_transfers()
@apart_from_callers_mesh
def run(
    problem: Problem,
    x0: PyTree,
    method: Method,
    epochs: int,
    *,
    state: RunState | None = None,
    history_every: int | None = None,
    shuffle: int | Array | None = None,
) -> Result:
    """Run an incremental method as published, with no scaling, tuning or stopping test.

    Args:
        problem: the problem.
        x0: the start, a pytree of float arrays. It is projected onto the domain first.
        method: `AIRIG`, `ProjectedIG`, `ProximalIAG` or `SAGA`.
        epochs: how many epochs to run, on top of those in `state`.
        state: an earlier `result.state` to go on from, in place of `x0`.
        history_every: record the objective, violation and φ after every so many epochs.
        shuffle: a seed or PRNG key, to visit the agents in a new random order each epoch.

    Returns:
        A `Result` whose status is `MAX_EPOCHS`, or `NON_FINITE` if the iterates diverged.
    """
    problem, x0, method = _prepared(problem, x0, method)
    epochs = require_count(epochs, "epochs", least=0)
    if history_every is not None:
        history_every = require_count(history_every, "history_every", least=1)
    if state is not None:
        state = _checked_state(state)
    key = _shuffle_key(shuffle)
    # On the host a new number of epochs needs no new program. Reverse mode needs a fixed one.
    if history_every is None and on_host():
        return _run(problem, x0, method, state, key, np.int32(epochs))
    return _run(
        problem, x0, method, state, key, None, fixed_epochs=epochs, history_every=history_every
    )


def run_status(finite: Array) -> Array:
    return jnp.where(finite, int(Status.MAX_EPOCHS), int(Status.NON_FINITE)).astype(jnp.int32)


def _prepared(problem: Problem, x0: PyTree, method: Method) -> tuple[Problem, PyTree, Method]:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as AIRIG(0.1, 1.0), not {method!r}")
    problem, x0 = prepare(problem, x0)
    method = cast_floats(method._prepared(problem, x0), dtype_of(x0))._read(x0)
    return problem, x0, brought(method, mesh_of(problem))


def _checked_state(state: Any) -> RunState:
    if not isinstance(state, RunState):
        raise TypeError(f"state must come from run, init or step, not be a {type(state).__name__}")
    return copied(state)


def _shuffle_key(shuffle: int | Array | None) -> Array | None:
    if shuffle is None or shuffle is False:
        return None
    is_seed = jnp.ndim(shuffle) == 0 and jnp.issubdtype(jnp.result_type(shuffle), jnp.integer)
    if shuffle is True or not (is_seed or isinstance(shuffle, Array)):
        raise TypeError(f"shuffle must be an integer seed or a PRNG key, not {shuffle!r}")
    return jax.random.key(shuffle) if is_seed else jnp.asarray(shuffle)


def _first_state(bound: BoundProblem, x0: PyTree, method: Method) -> RunState:
    x, memory = method._start(bound, x0)
    epoch = jnp.zeros((), jnp.int32)
    weight = method._weight(epoch, bound.dtype)
    total = jnp.zeros((), bound.dtype) if weight is None else weight
    return RunState(x, x, epoch, jnp.asarray(True), total, memory)


def _epoch(bound: BoundProblem, state: RunState, method: Method, key: Array | None) -> RunState:
    k = state.epoch
    numbers = method._numbers(k, bound.dtype)
    order = method._order(k, bound.agents)
    if order is None and key is not None:
        order = jax.random.permutation(jax.random.fold_in(key, k), bound.agents)
    last, memory = sweep(
        bound,
        lambda carry, agent: method._step(agent, numbers, *carry),
        (state.last, state.memory),
        order,
    )
    x, total = last, state.total_weight
    weight = method._weight(k + 1, bound.dtype)
    if weight is not None:
        total += weight
        x = averaged(state.x, last, weight, total)
    finite = state.finite & all_finite(x)
    advanced = RunState(x, last, k + 1, finite, total, memory)
    return tree_where(finite, advanced, replace(state, finite=finite))


@compiled
def _init(problem: Problem, x0: PyTree, method: Method) -> RunState:
    return _first_state(BoundProblem(problem), x0, method)


@compiled
def _step(problem: Problem, state: RunState, method: Method, key: Array | None) -> RunState:
    return _epoch(BoundProblem(problem), state, method, key)


@compiled
def _run(
    problem: Problem,
    x0: PyTree,
    method: Method,
    state: RunState | None,
    key: Array | None,
    epochs: Any,
    fixed_epochs: int | None = None,
    history_every: int | None = None,
) -> Result:
    bound = BoundProblem(problem)
    if state is None:
        state = _first_state(bound, x0, method)
    else:
        expected = jax.eval_shape(lambda: _first_state(bound, x0, method))
        require_like(state, expected, "state belongs to another problem, method or x0")

    def advance(state: RunState, epochs: Any) -> RunState:
        return lax.fori_loop(0, epochs, lambda _, state: _epoch(bound, state, method, key), state)

    def record(state: RunState, _: None) -> tuple[RunState, History]:
        state = advance(state, history_every)
        return state, History(state.epoch, *bound.measure(state.x, method._penalty))

    history = None
    epochs = fixed_epochs if epochs is None else epochs
    if history_every is not None:
        entries, epochs = divmod(epochs, history_every)
        state, history = lax.scan(record, state, length=entries)
    if history_every is None or epochs:
        state = advance(state, epochs)
    objective, violation, _ = bound.measure(state.x)
    finite = state.finite & all_finite((objective, violation))
    status = run_status(finite)
    return Result(state.x, objective, violation, status, state.epoch, history, state, state.last)
