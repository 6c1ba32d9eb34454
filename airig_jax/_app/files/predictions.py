"""Predictions as CSV in which a label stays text, in a spreadsheet and in a terminal."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ..._storage.archive import atomic_write
from .messages import Path, blaming, printable

_HARMLESS = re.compile(r"[+-]([\d.,]+([eE][+-]?\d+)?)?")


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run; -1, +1, - and + stay as they are."""
    text = printable(text)
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _HARMLESS.fullmatch(text)
    return "'" + text if is_formula else text


def format_predictions(labels: Sequence[str], scores: Iterable[float]) -> str:
    """Return a header and one `prediction,score` line for each row."""
    cells = {label: spreadsheet_text(label) for label in set(labels)}
    # Where spreadsheets split at semicolons, an unquoted one would start a new cell.
    quoting: Any = csv.QUOTE_NONNUMERIC if ";" in "".join(cells.values()) else csv.QUOTE_MINIMAL
    writer = csv.writer(text := io.StringIO(), lineterminator="\n", quoting=quoting)
    writer.writerow(["prediction", "score"])
    writer.writerows(zip(map(cells.get, labels), map(float, scores), strict=True))
    return text.getvalue()


def write_predictions(path: Path, labels: Sequence[str], scores: Iterable[float]) -> None:
    """Write `format_predictions` atomically, in UTF-8. Raises `InputError`."""
    with blaming(path), atomic_write(path) as file:
        file.write(format_predictions(labels, scores).encode())
