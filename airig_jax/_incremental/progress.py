"""A bar on standard error for epochs that run inside a compiled program."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

_REPORTS = 50  # for each loop; one takes about 0.3 ms

# A program is given its bar's ticket, and not the bar, so that the next bar compiles nothing.
_bars: dict[int, Callable[[float], None]] = {}
_tickets = itertools.count()


def progress_display() -> Any:
    """A `rich.progress.Progress` on standard error."""
    from rich import console, progress  # slow to import, and seldom needed

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    return progress.Progress(*columns, console=console.Console(stderr=True))


@contextlib.contextmanager
def epoch_bar(total: int, extension: int) -> Iterator[np.int32]:
    """The ticket of a bar for `total` epochs, which grows by `extension` whenever more are run."""
    with progress_display() as bar:
        task, ticket = bar.add_task("compiling", total=total), next(_tickets)

        def advance(epochs: float) -> None:
            bar.update(task, advance=epochs, description="tuning")
            overrun = max(round(bar.tasks[0].completed) - total, 0)
            bar.update(task, total=total + -(-overrun // extension) * extension)

        _bars[ticket] = advance
        try:
            yield np.int32(ticket)
            jax.effects_barrier()
            bar.update(task, completed=bar.tasks[0].total)  # whatever the shares were rounded to
        finally:
            del _bars[ticket]


def repeated(
    epoch: Callable[[T], T], epochs: Array, state: T, ticket: Array | None, share: float
) -> T:
    """The state after so many epochs, each of which adds `share` of one to the ticket's bar."""

    def advance(count: Array, state: T) -> T:
        return lax.fori_loop(0, count, lambda _, state: epoch(state), state)

    if ticket is None:
        return advance(epochs, state)
    stride = -(-epochs // _REPORTS)

    def advance_and_report(part: Array, state: T) -> T:
        count = jnp.minimum(stride, epochs - part * stride)
        jax.debug.callback(_report, ticket, share * count.astype(jnp.float32))
        return advance(count, state)

    return lax.fori_loop(0, -(-epochs // stride), advance_and_report, state)


def _report(ticket: Array, epochs: Array) -> None:
    if advance := _bars.get(int(ticket)):  # after Ctrl-C the program outlives its bar
        advance(float(epochs))
