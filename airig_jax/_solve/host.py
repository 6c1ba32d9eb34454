"""Driving `solve` from the host in chunks, for progress, time limits and Ctrl-C."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._incremental.chunks import timed_chunks
from .._problem.problem import Problem
from .._problem.result import Result, Status
from .._problem.trees import replace
from .engines import engine_for
from .lifecycle import Start
from .loop import is_live
from .phases import Phase
from .state import Settings, State, epochs_of

_PHASE_NAMES: dict[int, str] = {
    Phase.WARM_UP: "aIR-IG",
    Phase.POLISH: "polish",
    Phase.CHECK: "check",
    Phase.FEASIBILITY: "feasibility",
    Phase.RUNAWAY: "feasibility",
    Phase.LEAST_VIOLATION: "least violation",
    Phase.AIRIG: "aIR-IG",
}


def drive(
    problem: Problem,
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
        whole, entries = engine.result(state, unfinished), int(state.logbook.entries)
        history = jax.tree.map(lambda column: np.asarray(column)[:entries], whole.history)
        return replace(whole, history=history)

    engine = engine_for(problem, settings)
    state = engine.start(start)
    left = None if time_limit is None else time_limit - clock()
    bar = _progress_bar(float(settings.tol)) if progress else contextlib.nullcontext()
    with contextlib.suppress(KeyboardInterrupt), bar as show, _deferred_ctrl_c() as pressed:
        for chunk, turns in enumerate(timed_chunks(lambda: np.inf, left, clock)):
            # The first turn may only evaluate the start, and every call should make some progress.
            state = engine.advance(state, turns + (chunk == 0))
            if int(state.course.phase) == Phase.WAKE:
                awake = replace(problem, _plan=problem._plan._replace(dormant=()))
                engine = engine_for(awake, replace(settings, wakes=False))
                state = engine.advance(engine.start(Start(start.x, None, None, state)), 1)
            if show is not None:
                show(state)
            if not is_live(np.int32(state.course.phase), jax.device_get(state.work), settings):
                return result(Status.MAX_EPOCHS)
            if callback is not None:
                callback(result(Status.INTERRUPTED))
            if pressed.is_set():
                break
    return result(Status.INTERRUPTED)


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
            work, phase, best = jax.device_get(state.work), state.course.phase, state.logbook.best
            objective, error = float(best.marks.objective), float(best.marks.error)
            digits = np.log(np.clip(np.nan_to_num(error, nan=1), tol, 1)) / np.log(min(tol, 0.5))
            name = _PHASE_NAMES.get(int(phase), "done")
            text = f"{name}: epoch {epochs_of(work)}, objective {objective:.7g}, error {error:.0e}"
            bar.update(task, completed=digits, description=text)

        yield show
