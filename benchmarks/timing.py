"""Timing and reporting that the benchmarks share."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    cold: float  # seconds for the first call, compilation included
    warm: float  # seconds for the fastest later call
    value: Any


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """How long one call takes until its result is ready, and that result."""
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return time.perf_counter() - start, value


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    cold, value = seconds(call)
    return Timing(cold, min(seconds(call)[0] for _ in range(repeats)), value)


def device_name() -> str:
    """The device that JAX computes on, and the host around it."""
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    host = f"{_processor()}, {cores} cores"
    name = host if device.platform == "cpu" else f"{device.device_kind} (host: {host})"
    return f"{device.platform}: {name}; JAX {jax.__version__}"


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line.split(":")[1].strip() for line in lines if "model name" in line)
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, each row as soon as it is known. Floats get three significant digits."""

    def cell(value: Any) -> str:
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)

    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print()
