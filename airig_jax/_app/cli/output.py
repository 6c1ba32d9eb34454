"""What the commands print, and checks on where they write."""

import errno
import json
import os
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..files.messages import InputError, blaming, printable

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def note(text: str) -> None:
    """Show a line of progress, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def as_json(report: Mapping[str, Any]) -> str:
    """Strict JSON, in which NaN and infinity become null."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None))


def as_summary(lines: Iterable[tuple[str, str]], notices: Iterable[str]) -> str:
    """Named lines in two columns, and then the notices."""
    named = [*lines, *(("notice", notice) for notice in notices)]
    return "\n".join(f"{name:<10} {printable(text)}" for name, text in named)


def check_inputs(paths: Iterable[str | None]) -> None:
    """Refuse a file that is not there, without opening it: a pipe can be read only once."""
    for path in paths:
        if path is not None:
            with blaming(path):
                os.stat(path)
                if os.path.isdir(path):
                    raise InputError(os.strerror(errno.EISDIR))


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a flag whose file cannot be written or is needed otherwise."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for flag, path in outputs.items():
        if path is None:
            continue
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"{flag} {path} would overwrite {role}")
        if fault := _unwritable(path):
            raise InputError(f"{flag} {path}: {fault}")
        if flag == "--plot" and Path(path).suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot {path}: the name must end in {', '.join(_PLOT_SUFFIXES)}")
        taken.append((path, f"the file of {flag}"))


def _same_file(one: str, other: str) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def _unwritable(path: str) -> str | None:
    target = Path(os.path.realpath(path))
    if not os.path.basename(path) or os.path.isdir(target):
        return "give the name of a file, not a folder"
    if os.path.exists(path) and not os.path.isfile(path):
        return "it is not a regular file"
    if os.path.exists(path) and not os.access(path, os.W_OK):
        return "it is read-only"
    try:
        # Files are written as a draft with a name like this one, and then renamed.
        with tempfile.NamedTemporaryFile(
            prefix=f".{target.name}.", suffix=".tmp", dir=target.parent
        ):
            return None
    except OSError as error:
        return f"cannot write in {target.parent}: {error.strerror}"
