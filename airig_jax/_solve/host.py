"""Driving `solve` from the host in chunks, for progress, time limits and Ctrl-C."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from .._incremental.chunks import timed_chunks
from .._problem.problem import Problem
from .._problem.result import Result, Status
from .._problem.trees import replace
from .._tracing.programs import Programs
from . import program
from .compiler import compiler_options
from .start import Start
from .state import Phase, Settings, SolveState, State, opened, sealed
from .systems.plan import SystemPlan

_PHASE_NAMES: dict[int, str] = {
    Phase.OPTIMISE: "Newton",
    Phase.FEASIBILITY: "feasibility",
    Phase.RAY: "feasibility",
    Phase.LEAST_VIOLATION: "least violation",
    Phase.WARM_UP: "aIR-IG",
    Phase.AIRIG: "aIR-IG",
}


def drive(
    problem: Problem,
    plan: SystemPlan,
    start: Start,
    settings: Settings,
    time_limit: float | None,
    progress: bool,
    callback: Callable[[Result], object] | None,
) -> Result:
    began = time.perf_counter()

    def clock() -> float:
        seconds = time.perf_counter() - began
        if problem._layout is None or jax.process_count() == 1:
            return seconds
        # Every process must make the same decisions.
        return float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))

    def result(unfinished: Status) -> Result:
        given = state, np.int32(unfinished), settings.tol
        whole = programs.call(_finish, *given, static=(plan,))
        entries = int(opened(_read(state)).logbook.entries)
        history = jax.tree.map(lambda column: np.asarray(column)[:entries], whole.history)
        return replace(whole, history=history)

    programs = Programs(problem, compiler_options(problem, plan))
    state = programs.call(_begin, start, settings)
    left = None if time_limit is None else time_limit - clock()
    bar = _progress_bar(float(settings.tol)) if progress else contextlib.nullcontext()
    with contextlib.suppress(KeyboardInterrupt), bar as show, _deferred_ctrl_c() as pressed:
        for steps in timed_chunks(lambda: np.inf, left, clock):
            now = opened(state)
            folds = program.has_working_sets(plan, now, settings) and bool(
                now.fold and now.fold.in_use
            )
            state = programs.call(_advance, state, settings, np.int32(steps), static=(plan, folds))
            now = opened(_read(state))
            if show is not None:
                show(now)
            if not program.is_live(now, settings):
                return result(Status.MAX_EPOCHS)
            if callback is not None:
                callback(result(Status.INTERRUPTED))
            if pressed.is_set():
                break
    return result(Status.INTERRUPTED)


def _begin(problem: Problem, start: Start, settings: Settings) -> SolveState:
    return _on_mesh(problem, program.begin(problem, start, settings))


def _advance(
    problem: Problem,
    plan: SystemPlan,
    folds: bool,
    state: SolveState,
    settings: Settings,
    steps: Any,
) -> SolveState:
    return _on_mesh(problem, program.advance(problem, plan, folds, opened(state), settings, steps))


def _finish(
    problem: Problem, plan: SystemPlan, state: SolveState, unfinished: Any, tol: Any
) -> Result:
    return program.finish(problem, plan, opened(state), unfinished, tol)


def _read(state: SolveState) -> SolveState:
    """With its scalars on the host. No array of rows leaves its device."""
    return jax.tree.map(lambda leaf: leaf if leaf.ndim else np.asarray(leaf)[()], state)


def _on_mesh(problem: Problem, state: State) -> SolveState:
    """Each record's entries on its device. A state that moved would compile the loop again."""
    layout, packed = problem._layout, sealed(state)
    if layout is None:
        return packed
    lengths = {len(counts) * max(counts) for counts in layout.records if counts and any(counts)}

    def place(leaf: Any) -> Any:
        split = [layout.axis] if leaf.ndim > 1 and len(leaf) in lengths else []
        sharding = NamedSharding(layout.mesh, PartitionSpec(*split))
        return jax.lax.with_sharding_constraint(leaf, sharding)

    return jax.tree.map(place, packed)


@contextlib.contextmanager
def _deferred_ctrl_c() -> Iterator[threading.Event]:
    """Let a first Ctrl-C wait for the chunk: an abandoned compilation crashes Python at exit."""
    pressed = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def press(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, press)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def _progress_bar(tol: float) -> Iterator[Callable[[State], None]]:
    """A bar on standard error that fills as the error gains the digits of `tol`."""
    from rich import console, progress  # slow to import, and seldom needed

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task("compiling", total=1.0)

        def show(state: State) -> None:
            phase, marks = state.course.phase, state.logbook.best.marks
            objective, error = (
                marks.objective,
                np.max([marks.violation, marks.stationarity, marks.gap]),
            )
            digits = np.log(np.clip(np.nan_to_num(error, nan=1), tol, 1)) / np.log(min(tol, 0.5))
            name = _PHASE_NAMES.get(int(phase), "done")
            text = f"{name}: epoch {state.epochs}, objective {objective:.7g}, error {error:.0e}"
            bar.update(task, completed=digits, description=text)

        yield show
