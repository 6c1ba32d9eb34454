"""What a cell's text means: a number, a missing value, or a word that may be spelled otherwise."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation

_GROUPING = " '’\xa0\u202f\u2009"
_UNIT = re.compile("[%‰$¢-¥\u20a0-\u20c0]")  # per cent, and the currency signs
# An accountant's minus: brackets, perhaps with the unit outside them, or a sign after the digits.
_OWED = re.compile(
    rf"({_UNIT.pattern}?)\s*\(\s*(.*\d.*?)\s*\)\s*({_UNIT.pattern}?)|(.*\d)[−-]\s*({_UNIT.pattern}?)"
)
# With no digits and no other meaning: "nil" is zero, "<" a bound, and "ten" a number.
_GAP = re.compile(
    r"[-−–—_.?*/ ]+|\\N|#(div/0|value|ref|num|null|name|nv)[!?]?|[(<\[]?(n[./ ]*[ad]\.?|k\. ?a\.|"
    r"nat|none|null|miss(ing)?|unk(nown)?|undefined|unavailable|blank|empty|tb[acd]|"
    r"no[ _-]?(data|value|answer)|not[ _-]?(available|applicable|known|recorded|given))[)>\]]?",
    re.I,
)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+−-]?(?:(?:{digits})(?:e[+−-]?\d+)?|(?a:inf|infinity)|∞)", re.I)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({"−": "-", "∞": "inf", mark: "."} | dict.fromkeys(other + _GROUPING))
    for mark, other in (".,", ",.")
}


def clean(cell: str) -> str:
    """Drop padding, and store accents one way."""
    return unicodedata.normalize("NFC", cell.strip())


def unit_of(text: str) -> str:
    return match[0] if (match := _UNIT.search(text)) else ""


def with_minus(text: str) -> str:
    """Spell (2.0) and 2.0- as -2.0."""
    owed = len(text) < 100 and not text[-1:].isdigit() and _OWED.fullmatch(text)
    return "-" + "".join(owed.groups("")) if owed else text


def looks_missing(text: str) -> bool:
    return bool(_GAP.fullmatch(text))


def parse_number(text: str, decimal: str, unit: str = "") -> float | None:
    """Read a clean cell as a number with the given decimal mark and unit, if it is one."""
    text = with_minus(text)
    if unit:
        text = re.sub(rf"^([+−-]?)[{unit}]\s*|\s*[{unit}]$", r"\1", text, count=1)
    return float(text.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    """Tell whether a clean cell is a number or an amount, with either decimal mark."""
    return any(parse_number(text, mark, unit_of(text)) is not None for mark in ".,")


def meaning(text: str) -> Decimal | str:
    """Return a key that is equal for 1, +1 and 1.0, and for Yes and YES."""
    for decimal in ".,":
        if abs(parse_number(text, decimal) or 0) < math.inf and _NUMBER[decimal].fullmatch(text):
            with suppress(InvalidOperation):  # exact, as long codes differ beyond a float's digits
                return Decimal(text.translate(_TO_PYTHON[decimal]))
    return text.casefold()


def is_fraction(text: str) -> bool:
    return isinstance(key := meaning(text), Decimal) and key != key.to_integral_value()


def finder(known: Sequence[str]) -> Callable[[str], int | None]:
    """Return a search for a text's place in `known`: as spelled, or else by a unique meaning."""
    exact = {text: place for place, text in enumerate(known)}
    keys = [meaning(text) for text in known]
    counts = Counter(keys)
    loose = {key: place for place, key in enumerate(keys) if counts[key] == 1}
    return lambda text: exact[text] if text in exact else loose.get(meaning(text))
