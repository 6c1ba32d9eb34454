"""What a cell's text means: a number, a missing value, or a word that may be spelled otherwise."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal, InvalidOperation

_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"})


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f\u2009]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+−-]?(?:(?:{digits})(?:e[+−-]?\d+)?|inf|infinity|∞)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans(
        {"−": "-", "∞": "inf", mark: "."} | dict.fromkeys(other + " '’\xa0\u202f\u2009")
    )
    for mark, other in (".,", ",.")
}


def clean(cell: str) -> str:
    """Drop padding, and store accents one way."""
    return unicodedata.normalize("NFC", cell.strip())


def missing_marks(extra: Iterable[str]) -> frozenset[str]:
    """Return the case-folded texts that stand for a missing cell."""
    return _MISSING | {clean(mark).casefold() for mark in extra}


def parse_number(text: str, decimal: str) -> float | None:
    """Read a clean cell as a number with the given decimal mark, if it is one."""
    if not _NUMBER[decimal].fullmatch(text):
        return None
    try:
        return float(text.translate(_TO_PYTHON[decimal]))
    except ValueError:  # case folding lets a dotless i through
        return None


def is_number(text: str) -> bool:
    """Tell whether a clean cell is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def meaning(text: str) -> Decimal | str:
    """Return a key that is equal for 1, +1 and 1.0, and for Yes and YES."""
    for decimal in ".,":
        number = parse_number(text, decimal)
        if number is not None and math.isfinite(number):
            try:  # exact, as long codes differ beyond a float's digits
                return Decimal(text.translate(_TO_PYTHON[decimal]))
            except InvalidOperation:
                break
    return text.casefold()


def finder(known: Sequence[str]) -> Callable[[str], int | None]:
    """Return a search for a text's place in `known`: as spelled, or else by a unique meaning."""
    exact = {text: place for place, text in enumerate(known)}
    keys = [meaning(text) for text in known]
    counts = Counter(keys)
    loose = {key: place for place, key in enumerate(keys) if counts[key] == 1}
    return lambda text: exact[text] if text in exact else loose.get(meaning(text))
