"""Timing a solver in a fresh process: a true cold time, its own peak memory, and hard limits."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

from .timing import device_name, seconds

GIB = 2**30
# A fork would inherit JAX's threads and compiled programs.
_PROCESSES = multiprocessing.get_context("spawn")
_REPEATS, _REPEAT_SECONDS = 15, 3.0


class Job(NamedTuple):
    call: Callable[[], Any]  # timed
    check: Callable[[Any], Any]  # not timed: turns the call's value into a small report
    compiles: bool = False  # whether a second call is needed for a warm time
    repeats: bool = True  # false where only the report matters


class Measured(NamedTuple):
    cold: float | None = None
    warm: float | None = None
    peak: float | None = None  # GiB of host memory, with the interpreter and the data
    report: Any = None
    failure: str | None = None

    def cells(self, reported: int) -> list[Any]:
        """For a table: the times, the peak and so many entries of the report; or the failure."""
        if self.failure:
            return [self.failure, *[""] * (2 + reported)]
        return [self.warm, self.cold, self.peak, *self.report]


def add_limits(parser: argparse.ArgumentParser, time_limit: float) -> None:
    import psutil  # the tests use the jobs without it

    half = round(psutil.virtual_memory().total / GIB / 2, 1)
    for flag, default, unit, what in [
        ("--time-limit", time_limit, "S", "seconds for one call of a solver"),
        ("--memory-limit", half, "GIB", "resident memory for a solver's process"),
    ]:
        text = f"{what} (default {default:g})"
        parser.add_argument(flag, type=float, default=default, metavar=unit, help=text)


def found_device() -> str:
    """The device's name, asked in another process so that this one reserves no GPU memory."""
    with _PROCESSES.Pool(1) as pool:
        return pool.apply(device_name)


def measure(
    make_job: Callable[[], Job], limits: argparse.Namespace, tree: Path | None = None
) -> Measured:
    """Build the job in a new float64 process and time it. `make_job` must be picklable.

    `tree` is a folder with another version of the library.
    """
    import psutil

    receiver, sender = _PROCESSES.Pipe(duplex=False)
    child = _PROCESSES.Process(target=_work, args=(make_job, sender))
    with mock.patch.object(sys, "path", [os.fspath(tree), *sys.path] if tree else sys.path):
        child.start()
    sender.close()
    process, allowed, since = psutil.Process(child.pid), float("inf"), time.monotonic()
    try:
        while True:
            if receiver.poll(0.1):
                message = receiver.recv()
                if isinstance(message, Measured):
                    return message
                allowed = limits.time_limit if message == "timing" else float("inf")
                since = time.monotonic()
            elif time.monotonic() - since > allowed:
                return Measured(failure=f"over {allowed:g} s")
            elif process.memory_info().rss > limits.memory_limit * GIB:
                return Measured(failure=f"over {limits.memory_limit:g} GiB")
    except (EOFError, psutil.NoSuchProcess):
        child.join()  # its traceback is on standard error
        return Measured(failure=f"failed with exit code {child.exitcode}")
    finally:
        child.kill()
        child.join()


def _work(make_job: Callable[[], Job], parent: Connection) -> None:
    def timed_call() -> tuple[float, Any]:
        parent.send("timing")
        outcome = seconds(job.call)
        parent.send("idle")
        return outcome

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # starting the backend is no solver's cost
    job = make_job()
    cold, value = timed_call()
    again = job.repeats and (job.compiles or cold < _REPEAT_SECONDS)
    later = [timed_call()[0]] if again else []
    while later and len(later) < _REPEATS and sum(later) + later[-1] < _REPEAT_SECONDS:
        later.append(timed_call()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / GIB
    parent.send(Measured(cold, min([cold, *later]), peak, job.check(value)))
