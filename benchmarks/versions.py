"""`--against REVISION`: the same jobs on another commit of the library, in the same run."""

import argparse
import atexit
import os
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from .isolated import Job, Measured, measure
from .timing import print_table

ROOT = Path(__file__).parents[1]
_FIGURES = ("warm", "cold", "peak")


class Revision(NamedTuple):
    name: str
    tree: Path


def exported(revision: str) -> Revision:
    """Only the package, so that both versions run these benchmarks' code."""
    words = ["git", "-C", os.fspath(ROOT), "archive", revision, "airig_jax"]
    archive = subprocess.run(words, capture_output=True, check=False)
    if archive.returncode:
        raise argparse.ArgumentTypeError(archive.stderr.decode().strip())
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Revision(revision, Path(folder))


def add_against(parser: argparse.ArgumentParser, rounds: bool = True) -> None:
    parser.add_argument("--against", type=exported, metavar="REVISION", help="also run this commit")
    if rounds:
        text = "run the versions in turn N times, and keep each one's least figures"
        parser.add_argument("--rounds", type=int, default=1, metavar="N", help=text)


class Versions:
    """Measures jobs on this checkout and on any other version, and keeps their ratios."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._pairs: dict[str, list[tuple[str, Measured, Measured]]] = {}

    def measure(self, case: str, way: str, make_job: Callable[[], Job]) -> dict[str, Measured]:
        """The runs by name, this checkout's under `way`. Each way gets a mean of its own."""
        args, trees = self._args, {way: None}
        if args.against:
            trees[f"{way} at {args.against.name}"] = args.against.tree
        # In turn, because a machine's speed drifts.
        rounds = [
            {name: measure(make_job, args, tree) for name, tree in trees.items()}
            for _ in range(max(1, args.rounds))
        ]
        runs = {name: _least([each[name] for each in rounds]) for name in trees}
        if args.against:
            self._pairs.setdefault(way, []).append((case, *runs.values()))
        return runs

    def print_ratios(self) -> None:
        if self._pairs:
            print(f"{self._args.against.name} over this checkout, so above 1 is a gain:\n")
            print_table(["case", "call", "warm", "cold", "peak memory"], self._ratios())

    def _ratios(self) -> Iterable[list[Any]]:
        for way, pairs in self._pairs.items():
            found = []
            for case, new, old in pairs:
                if new.failure or old.failure:
                    yield [case, way, new.failure or f"the other: {old.failure}", "", ""]
                else:
                    found.append([getattr(old, each) / getattr(new, each) for each in _FIGURES])
                    yield [case, way, *found[-1]]
            if len(found) > 1:
                means = map(statistics.geometric_mean, zip(*found, strict=True))
                yield [f"geometric mean of {len(found)}", way, *means]


def _least(runs: list[Measured]) -> Measured:
    for run in runs:
        if run.failure:
            return run
    return runs[0]._replace(**{each: min(getattr(run, each) for run in runs) for each in _FIGURES})
