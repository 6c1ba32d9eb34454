"""What is found in a file, the error for bad input, and users' text made fit for a terminal."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

# Controls, line separators, direction overrides, and surrogates (from undecodable file names).
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_BY_HAND = 20  # faults that no flag settles

Path = str | os.PathLike[str]
Flag = tuple[str, ...]  # its name, and its value if it takes one


class InputError(ValueError):
    """A file cannot be used. `flags` settle its faults, except those to be mended `by_hand`."""

    def __init__(self, *lines: str, flags: Sequence[Flag] = (), by_hand: bool = True) -> None:
        super().__init__("\n".join(map(printable, lines)))
        self.flags, self.by_hand = flags, by_hand


@dataclass
class Findings:
    """Reading goes on past a fault as if its flags had been given, so that one pass finds all."""

    notices: list[str] = field(default_factory=list)
    faults: dict[str, tuple[Flag, ...]] = field(default_factory=dict)
    missing_cells: int = 0

    def fault(self, text: str, *flags: Flag) -> None:
        self.faults[text] = flags
        if [*self.faults.values()].count(()) == _MOST_BY_HAND and not flags:
            raise InputError("reading stopped here")


@contextmanager
def blaming(path: Path) -> Iterator[Findings]:
    """Turn all that is wrong with a file into one `InputError` that starts with its name."""
    found = Findings()
    try:
        yield found
    except (InputError, OSError) as error:
        found.faults[getattr(error, "strerror", None) or str(error)] = ()
    except MemoryError:
        found.faults["too large for this machine's memory"] = ()
    if faults := [*found.faults]:
        title = faults.pop() if len(faults) == 1 else f"{len(faults)} problems:"
        flags = [*dict.fromkeys(flag for each in found.faults.values() for flag in each)]
        lines, by_hand = [f"  - {text}" for text in faults], not all(found.faults.values())
        raise InputError(f"{path}: {title}", *lines, flags=flags, by_hand=by_hand)


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey instead of showing."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str) -> str:
    """Quote a cell or a name for a message, cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[str] | Iterable[int], most: int = 6) -> str:
    """The first few texts, quoted, or line numbers."""
    shown = [quoted(item) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")
