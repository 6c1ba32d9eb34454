"""A table's columns as numbers: the decimal mark, missing cells and stray words."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from airig_jax._app.files import limits
from airig_jax._app.files.cells import clean, parse_number
from airig_jax._app.files.messages import InputError, quoted
from airig_jax._app.files.table import SEPARATOR, Table

_OTHER = {".": ",", ",": "."}


def find_decimal(table: Table, columns: Sequence[int]) -> str:
    """Return the one decimal mark that fits the numbers in `columns`."""
    # Points are decimal unless something hints otherwise: a comma in a cell, or semicolons.
    if table.delimiter != ";" and not any("," in table.columns[column] for column in columns):
        return "."
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    for mark in ".,":
        for column, row, text in _cells_with(mark, table, columns):
            fits = [each for each in ".," if parse_number(text, each) is not None]
            if len(fits) == 1:
                proof.setdefault(fits[0], f"{quoted(text)} ({table.where(row, column)})")
                break
            if fits and mark not in doubt:
                doubt[mark] = f"{quoted(text)} ({table.where(row, column)})"
    if len(proof) == 2:
        raise InputError(
            f"{proof['.']} has a decimal point but {proof[',']} a decimal comma: mend one, "
            "or pass --categorical for a column that does not hold numbers"
        )
    if proof:
        return next(iter(proof))
    if unsure := doubt.get(",") or (table.delimiter == ";" and doubt.get(".")):
        raise InputError(
            f"{unsure} could have a decimal mark or a thousands mark: "
            "pass --decimal . or --decimal ,"
        )
    return "."


def _cells_with(mark: str, table: Table, columns: Sequence[int]) -> Iterator[tuple[int, int, str]]:
    for column in columns:
        if re.search(rf"[{mark}]\d", table.columns[column]):
            for row, cell in enumerate(table.cells(column)):
                if mark in cell:
                    yield column, row, cell.strip()


def read_numbers(
    table: Table, column: int, decimal: str, missing: frozenset[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, NaN for a missing cell or a word, and a mask of the words."""
    text = table.columns[column]
    # Python's own float syntax is quick, and right unless one of these is about.
    plain = "_" not in text and _OTHER[decimal] not in text
    quick = text.replace(decimal, ".").split(SEPARATOR) if plain else None
    values = np.full(len(table.lines), np.nan)
    if quick:
        try:
            values = np.fromiter(map(float, quick), float, len(quick))
        except ValueError:
            values = np.fromiter(map(_float_or_nan, quick), float, len(quick))
    gaps = _numbers_among(missing, decimal)
    for number in gaps:
        values[values == number] = np.nan

    words = np.zeros(len(values), bool)
    if rest := np.flatnonzero(np.isnan(values)).tolist():
        cells = table.cells(column)
        cells = [cells[row] for row in rest]
        read: dict[str, float | None] = {}
        for cell in set(cells):
            number = parse_number(clean(cell), decimal)
            read[cell] = np.nan if number in gaps or clean(cell).casefold() in missing else number
        values[rest] = np.array([read[cell] for cell in cells], float)
        words[rest] = [read[cell] is None for cell in cells]
    return values, words


def _numbers_among(texts: frozenset[str], decimal: str) -> set[float | None]:
    return {parse_number(text, decimal) for text in texts} - {None}


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def check_numbers(
    table: Table, column: int, values: np.ndarray, words: np.ndarray, advice: str = ""
) -> None:
    """Refuse a column of numbers that has a stray word or an infinite value."""
    if words.any():
        row = int(words.argmax())
        cell = quoted(clean(table.cells(column)[row]))
        above = "; if this line is the real header, pass --skip N" if row == 0 else ""
        raise InputError(
            f"{table.where(row, column)}: {cell} is not a number, in a column of numbers. "
            f"Mend it, or pass --missing {cell} if it marks a missing cell{advice}{above}"
        )
    if (huge := np.abs(values) > limits.MAX_MAGNITUDE).any():
        row = int(huge.argmax())
        raise InputError(
            f"{table.where(row, column)}: {quoted(clean(table.cells(column)[row]))} is infinite "
            f"or over the limit of {limits.MAX_MAGNITUDE:g}"
        )
