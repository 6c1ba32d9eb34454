"""The error for bad input, and users' text made fit for a terminal."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Controls, line separators, direction overrides, and surrogates (from undecodable file names).
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """A file cannot be used. The message is one printable line that names the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey instead of showing."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str) -> str:
    """Quote a cell or a name for a message, cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], most: int = 6) -> str:
    """Quote the first few of `texts`."""
    items = list(texts)
    return ", ".join(map(quoted, items[:most])) + (", ..." if len(items) > most else "")


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn what goes wrong with a file into an `InputError` that starts with its name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory") from None
