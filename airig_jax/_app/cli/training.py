"""Training for each class in turn, by either method, with a time limit and a checkpoint."""

import argparse
import contextlib
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from ..._incremental.airig import AIRIG
from ..._incremental.chunks import timed_chunks
from ..._incremental.driver import run
from ..._incremental.tune import Search, tune
from ..._problem.result import Result, Status
from ..._solve.solve import solve
from ..._storage.checkpoint import Checkpoint
from ..classes import without_ties
from ..files.model import Model, signs
from ..files.schema import Dataset
from ..svm import SVM
from .arguments import AIRIG_EPOCHS, SOLVE_EPOCHS, TUNE_EPOCHS
from .output import note

# With no constraints only γ0·η0 matters, so the grid's second axis is the decay b of η.
_DECAYS = (0.05, 0.15, 0.25, 0.35, 0.45)
_LONG_SEARCH = 10**7  # entries of the data times epochs: from here on, running outlasts compiling
_SAVE_SECONDS = 2.0
_SAVE_SHARE = 0.05  # of the time, at most


@dataclass(frozen=True, eq=False)
class Outcome:
    """With several classes, the numbers are sums, and the status is the most serious."""

    model: Model
    status: Status
    objective: float
    epochs: int
    curve: np.ndarray  # rows of epoch and objective, ending at the result
    resumed_from: int | None  # an epoch
    seconds: float
    failures: list[str]  # of checkpoints that could not be written


def machines(data: Dataset, C: float) -> Iterator[SVM]:
    """One SVM for two classes, and otherwise one for each class against the rest."""
    classes = data.encoding.classes
    for place, each in enumerate(signs(data.labels, classes)):
        if len(classes) > 2:
            note(f"Class {place + 1} of {len(classes)}: {classes[place]}")
        yield SVM(data.features, each, C)


def model_of(data: Dataset, fits: list[tuple[np.ndarray, float]], C: float) -> Model:
    weights, intercepts = map(np.array, zip(*fits, strict=True))
    weights, intercepts = without_ties(data.features, data.labels, C, weights, intercepts)
    return Model(data.encoding, weights, intercepts, C)


def checkpoint_paths(path: str | None, data: Dataset) -> list[str | None]:
    """One for each of `machines`."""
    count = len(data.encoding.classes)
    return [path, *(path and f"{path}.{number + 1}" for number in range(1, count) if count > 2)]


def train(data: Dataset, args: argparse.Namespace) -> Outcome:
    began, paths = time.perf_counter(), checkpoint_paths(args.checkpoint, data)
    deadline = began + (args.time_limit or math.inf)
    method = _by_solve if args.method == "solve" else _by_airig
    # A class that Ctrl-C leaves untrained keeps w = 0 and b = 0, where each row costs C.
    fits = [(np.zeros(data.encoding.width), 0.0)] * len(paths)
    curves = [np.array([[0, args.C * data.features.shape[0]]])] * len(paths)
    statuses, resumed = [], []
    failures: list[str] = []
    for place, svm in enumerate(machines(data, args.C)):
        keeper = _Keeper(paths[place], svm)
        result, status, curve = method(svm, args, keeper, deadline)
        if status is not Status.NON_FINITE:
            keeper.save(result)
        fits[place] = svm.coefficients(result.x)
        curves[place] = np.array([*curve, (int(result.epochs), float(result.objective))], float)
        statuses.append(status)
        if keeper.resumed_from is not None:
            resumed.append(keeper.resumed_from)
        failures += filter(None, [keeper.failure])
        if status is Status.INTERRUPTED and time.perf_counter() < deadline:
            break
    curve = _in_sequence(curves)
    serious = Status.NON_FINITE, Status.INTERRUPTED, *set(statuses) - {Status.SOLVED}
    return Outcome(
        model_of(data, fits, args.C),
        next((each for each in serious if each in statuses), Status.SOLVED),
        float(curve[-1, 1]),
        int(curve[-1, 0]),
        curve,
        sum(resumed) if resumed else None,
        time.perf_counter() - began,
        failures,
    )


def _in_sequence(curves: list[np.ndarray]) -> np.ndarray:
    """The total epochs and objective, while one class after another follows its curve."""
    parts = []
    for place, curve in enumerate(curves):
        others = [done[-1] for done in curves[:place]] + [due[0] for due in curves[place + 1 :]]
        parts.append(curve + sum(others))
    return np.concatenate(parts)


def search_steps(svm: SVM, epochs: int, gammas: Any = None) -> Search:
    note(f"Tuning aIR-IG on runs of {epochs:,} epochs")
    axes = {} if gammas is None else {"gamma0": gammas, "eta0": 1.0}
    entries = sum(np.size(leaf) for leaf in jax.tree.leaves(svm.problem))
    # JAX does not cache a program that reports, so a short search shows only a clock.
    if entries * epochs > _LONG_SEARCH:
        return tune(svm.problem, svm.x0, epochs, b=_DECAYS, progress=True, **axes)
    with Progress(
        *Progress.get_default_columns()[:3], TimeElapsedColumn(), console=_console()
    ) as bar:
        task = bar.add_task("tuning", total=None)
        search = jax.block_until_ready(tune(svm.problem, svm.x0, epochs, b=_DECAYS, **axes))
        bar.update(task, total=1, completed=1)
    return search


def _console() -> Console:
    return Console(stderr=True)


class _Keeper:
    """Keeps the checkpoint file up to date, if there is one."""

    def __init__(self, path: str | None, svm: SVM) -> None:
        self._path, self._due = path or "", 0.0
        self._file = None if path is None else Checkpoint(path, svm.problem, svm.x0)
        self.resumed_from: int | None = None
        self.failure = ""  # of the latest save

    def load(self, method: AIRIG | None = None) -> Any:
        if self._file is None or not os.path.exists(self._path):
            return None
        state = self._file.load(method)
        self.resumed_from = int(state.epochs if method is None else state.epoch)
        note(f"Resuming from epoch {self.resumed_from:,} of {self._path}")
        return state

    def save(self, result: Result) -> None:
        """A failure does not stop the training, whose model is worth more than its checkpoint."""
        try:
            if self._file is not None:
                self._file.save(result.state)
            self.failure = ""
        except OSError as error:
            failure = f"{self._path}: {error.strerror or error}"
            if not self.failure:
                note(f"Going on without a new checkpoint. {failure}")
            self.failure = failure

    def save_if_due(self, result: Result) -> None:
        began = time.perf_counter()
        if began >= self._due:
            self.save(result)
            self._due = began + max(_SAVE_SECONDS, (time.perf_counter() - began) / _SAVE_SHARE)


def _by_solve(
    svm: SVM, args: argparse.Namespace, keeper: _Keeper, deadline: float
) -> tuple[Result, Status, Any]:
    state = keeper.load()
    note("Compiling and solving")
    result = solve(
        svm.problem,
        svm.x0,
        args.tol,
        max_epochs=args.epochs or SOLVE_EPOCHS,
        state=state,
        time_limit=args.time_limit and max(deadline - time.perf_counter(), 0),
        progress=True,
        callback=None if args.checkpoint is None else keeper.save_if_due,
    )
    assert result.history is not None
    curve = zip(result.history.epoch, result.history.objective, strict=True)
    return result, Status(int(result.status)), curve


def _by_airig(
    svm: SVM, args: argparse.Namespace, keeper: _Keeper, deadline: float
) -> tuple[Result, Status, Any]:
    total, state = args.epochs or AIRIG_EPOCHS, keeper.load(AIRIG())
    # The search does not depend on --epochs, so a resumed run finds the same steps again.
    method = search_steps(svm, TUNE_EPOCHS).best
    result = run(svm.problem, svm.x0, method, 0, state=state)
    curve: list[tuple[int, float]] = []

    def epochs_wanted() -> int:
        done, diverged = int(result.epochs), int(result.status) == Status.NON_FINITE
        # Chunks are short at first, where the curve is steep.
        return 0 if diverged else min(total - done, max(done // 8, 1))

    with Progress(console=_console()) as bar, contextlib.suppress(KeyboardInterrupt):
        task = bar.add_task("aIR-IG", total=total)
        for epochs in timed_chunks(epochs_wanted, deadline - time.perf_counter()):
            curve.append((int(result.epochs), float(result.objective)))
            result = run(svm.problem, svm.x0, method, epochs, state=result.state)
            text = f"aIR-IG: epoch {result.epochs}, objective {float(result.objective):.7g}"
            bar.update(task, completed=int(result.epochs), description=text)
            keeper.save_if_due(result)
    return result, Status.INTERRUPTED if epochs_wanted() > 0 else Status(int(result.status)), curve
