"""The `airig` command. A subcommand's heavy imports wait until it runs, so --help is instant."""

import contextlib
import importlib
import io
import os
import shlex
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from ..files import InputError, printable
from .arguments import build_parser
from .output import check_inputs

DONE, NOT_SOLVED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. Without `argv`, the process is the command's."""
    if argv is not None or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return _guarded(argv)
    presses = []

    def press(number: int, _: object) -> None:
        presses.append(number)
        raise KeyboardInterrupt

    def unraisable(failure: Any) -> None:
        """Python drops what a garbage collector's callback raises, and JAX has one."""
        if failure.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        else:
            sys.__unraisablehook__(failure)

    signal.signal(signal.SIGINT, press)
    sys.unraisablehook = unraisable
    code = _guarded(argv)
    if presses:
        # An interrupted compilation goes on in a thread, which crashes if Python shuts down.
        os._exit(code)
    return code


def _guarded(argv: Sequence[str] | None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label may not fit the terminal
    try:
        code = _execute(argv)
        print(end="", flush=True)
        return code
    except KeyboardInterrupt:
        return _fail("interrupted", NOT_SOLVED)
    except BrokenPipeError:
        return NOT_SOLVED
    except MemoryError:
        return _fail("error: this machine's memory is too small for the problem", BAD_INPUT)
    except InputError as error:
        return _fail(f"error: {_with_command(error, argv)}", BAD_INPUT)
    except (ValueError, OSError, ImportError) as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            return _fail("interrupted", NOT_SOLVED)  # while an extension module was loading
        return _fail(f"error: {printable(str(error))}", BAD_INPUT)
    finally:
        _drop_unwritable_output()


def _execute(argv: Sequence[str] | None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or DONE)
    # Before the import, which loads JAX.
    inputs = ("model", "file") if args.command == "predict" else ("file", "test")
    check_inputs(getattr(args, name, None) for name in inputs)
    return importlib.import_module(f".{args.command}", __name__).execute(args)


def _with_command(error: InputError, argv: Sequence[str] | None) -> str:
    """The message, and the user's command with the flags that settle it."""
    if not error.flags:
        return str(error)
    command, *words = sys.argv[1:] if argv is None else argv
    flags: list[str] = []
    for name, *values in error.flags:
        # argparse takes a value that starts with a dash for a flag; the reader drops the space.
        flags += [name, *(" " * (value[0] == "-" != value) + value for value in values)]
    end = words.index("--") if "--" in words else len(words)
    line = printable(shlex.join(["airig", command, *words[:end], *flags, *words[end:]]))
    lead = "Mend what no flag settles, and run:" if error.by_hand else "This command reads it:"
    return f"{error}\n{lead}\n  {line}" if "\n" in str(error) else f"{error}. {lead} {line}"


def _fail(message: str, code: int) -> int:
    with contextlib.suppress(OSError):
        print(f"airig: {message}", file=sys.stderr)
    return code


def _drop_unwritable_output() -> None:
    """Python flushes the streams again as it exits, and would report a closed pipe there."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
