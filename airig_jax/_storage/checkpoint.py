"""Saving the state of `run` or `solve` to a file, and getting it back."""

import os
from typing import Any

import jax

from .._incremental.driver import RunState, init
from .._incremental.method import Method
from .._problem.meshes import brought, mesh_of, no_mesh
from .._problem.problem import Problem, place, prepare
from .._problem.trees import PyTree, require_like
from .._solve.state import SolveState
from .._tracing.context import on_host
from . import migrations, solve_state
from .archive import read_archive, write_archive
from .fingerprint import difference, fingerprint
from .members import from_members, members

_KIND, _VERSION = "checkpoint", 2
# They decide `run`'s iterates, but nothing about the answer of `solve`.
_LAYOUT: tuple[str, ...] = "number of agents", "sharding"


def save_state(
    path: str | os.PathLike[str], state: RunState | SolveState, problem: Problem, x0: PyTree
) -> None:
    """Write a state to a file, atomically and with no pickle.

    Args:
        path: the file, which is replaced whole or not at all.
        state: a `result.state` of `run` or `solve`, or a state from `init` or `step`.
        problem: the problem that the state belongs to. Only a fingerprint of it is saved.
        x0: the start. Only its structure, shapes and dtype matter.
    """
    Checkpoint(path, problem, x0).save(state)


def load_state(
    path: str | os.PathLike[str], problem: Problem, x0: PyTree, method: Method | None = None
) -> Any:
    """Read what `save_state` wrote, to pass as `state` to `solve` or `run`.

    A state of `solve` from another version, platform or number of agents goes on from its point and
    multipliers, not with exactly the iterates that it would have had.

    Args:
        path: the file, which is never changed.
        problem, x0: as they were given to `save_state`.
        method: the method, for a state of `run`; None for a state of `solve`.

    Raises:
        ValueError: the file is damaged, has a newer format, or belongs to another problem.
    """
    return Checkpoint(path, problem, x0).load(method)


class Checkpoint:
    """One problem's checkpoint file. It reads the data once, however often it saves."""

    @no_mesh()
    def __init__(self, path: str | os.PathLike[str], problem: Problem, x0: PyTree) -> None:
        if not on_host():
            raise ValueError("checkpoints work only outside jit, vmap and grad")
        self._path = path
        self._placed, x0 = place(problem, brought(x0, mesh_of(problem)))
        self._problem, self._x0 = prepare(problem, x0)
        self._fingerprint = fingerprint(self._placed, self._problem)

    @no_mesh()
    def save(self, state: RunState | SolveState) -> None:
        header: dict[str, Any] = {"problem": self._fingerprint}
        state = brought(state, mesh_of(self._problem))
        if isinstance(state, SolveState):
            arrays = solve_state.as_arrays(state, self._problem)
            header |= {"solver": "solve", "exact": solve_state.setting(self._problem)}
        elif isinstance(state, RunState):
            require_like(state.x, self._x0, "state belongs to another x0")
            header["solver"], arrays = "run", members(state, "state")
        else:
            raise TypeError(f"state must be a result's state, not a {type(state).__name__}")
        write_archive(self._path, _KIND, _VERSION, header, arrays)

    @no_mesh()
    def load(self, method: Method | None = None) -> Any:
        header, arrays = read_archive(self._path, _KIND, _VERSION)
        self._check(header, "solve" if method is None else "run")
        if method is not None:
            blank = init(self._problem, self._x0, method)
            fault = f"{self._path} is damaged, or is from another method"
            return jax.device_put(from_members(arrays, blank, "state", fault))
        try:
            if header["version"] == 1:
                arrays = migrations.solve_from_version_1(arrays, self._problem)
            return solve_state.from_arrays(arrays, header.get("exact"), self._problem)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{self._path} is a damaged checkpoint: {error}") from error

    def _check(self, header: dict[str, Any], wanted: str) -> None:
        current, ignored = self._fingerprint, _LAYOUT if wanted == "solve" else ()
        if header["version"] == 1 and self._problem._layout is not None:
            # Its fingerprint and its multipliers include the padding of each device.
            current, ignored = fingerprint(self._placed, self._problem, padded=True), ignored[:1]
        try:
            solver = header["solver"]
            changed = difference(header["problem"], current, self._placed, ignored)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{self._path} is a damaged checkpoint: bad header") from error
        if changed:
            raise ValueError(f"{self._path} is from another problem: it differs in {changed}")
        if solver != wanted:
            raise ValueError(
                f"{self._path} holds a state of {solver!r}, not of {wanted!r}: "
                "load it with the method that made it"
            )
