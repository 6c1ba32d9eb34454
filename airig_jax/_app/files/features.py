"""A table's columns as numbers or categories, in training and in any later file."""

import re
import statistics
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from . import limits
from .cells import finder, is_number, looks_missing, parse_number, unit_of, with_minus
from .messages import Flag, listed, quoted
from .schema import Column, Reading
from .table import Table, as_floats, holds

_USUAL_DECIMAL = {",": ".", ";": ","}  # by delimiter
_PARTS = frozenset("%‰¢")  # signs that change the size of a number


def find_decimal(table: Table, places: Sequence[int], trained: Reading) -> Any:
    """The one decimal mark that fits the numbers in these columns, or None if none has a mark."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    delimiter, asked = table.dialect.delimiter, table.options.decimal
    usual = _USUAL_DECIMAL.get(delimiter)
    for mark in "" if asked else ",.":
        if mark == "." and not (proof or doubt or "," in (usual, trained.decimal)):
            # Nothing speaks for a comma.
            return "." if re.search(r"\.\d", "".join(table.head)) else None
        for row, place in _cells_with(mark, table, places):
            text = table.cell(row, place)
            fits = [each for each in ".," if parse_number(text, each, unit_of(text)) is not None]
            if len(fits) == 1:
                proof.setdefault(fits[0], _where(table, [row], place))
                break
            if fits and mark not in doubt:
                doubt[mark] = _where(table, [row], place)
    if len(proof) == 2:
        text = f"{proof['.']} has a decimal point but {proof[',']} a decimal comma: mend one"
        table.found.fault(f"{text}, or pass --categorical for a column that holds no numbers")
    for mark, where in proof.items():
        if trained.decimal not in (None, mark):
            table.found.notices.append(f"{where} shows the decimal mark {mark!r}, unlike training")
        return mark
    alike = delimiter == trained.delimiter or usual in (None, trained.decimal)
    if settled := asked or (alike and trained.decimal):
        return settled
    if unsure := doubt.get(",") or ("," in (usual, trained.decimal) and doubt.get(".")):
        text = f"{unsure} could have a decimal mark or a thousands mark: pass --decimal . or ,"
        table.found.fault(text, ("--decimal", usual or "."))
    return (usual or ".") if doubt else None


def _cells_with(mark: str, table: Table, places: Sequence[int]) -> Iterator[tuple[int, int]]:
    for place in (each for each in places if mark == "." or each not in table.plain):
        if holds(cells := table.text(place), pattern := rf"\{mark}\d"):
            hits = pc.match_substring_regex(cells, f"^[^a-zA-Z]*{pattern}").combine_chunks()
            yield from ((row.as_py(), place) for row in pc.indices_nonzero(hits))


def _where(table: Table, rows: Any, place: int) -> str:
    lines = listed([table.lines[row] for row in rows], 3)
    return f"line {lines}, column {table.title(place)}: {quoted(table.cell(rows[0], place))}"


class Numbers:
    """A column's `values`, NaN for a missing cell or a word, and its `words` with their `rows`."""

    def __init__(self, table: Table, place: int, decimal: str, unit: str | None = None) -> None:
        """Without the `unit` of training, it is the sign that most different numbers carry."""
        self._table, self.place, options = table, place, table.options
        self.words, self.unit = [], unit or ""
        self.rows = self._signed = self._owed = np.zeros(0, int)
        self.values: Any = _plain_numbers(table, place, decimal)
        if self.values is None:
            texts, places, _ = table.distinct(place)
            signs = [*map(unit_of, texts)]
            if unit is None:
                usual = statistics.mode([unit_of(t) for t in texts[:200] if is_number(t)] or [""])
                scaled = (
                    s for s, t in zip(signs, texts, strict=True) if s in _PARTS and is_number(t)
                )
                self.unit = usual or next(scaled, "")
            number = partial(parse_number, decimal=decimal, unit=self.unit)
            read = [np.nan if options.is_missing(text) else number(text) for text in texts]
            self.values = np.array(read, float)[places]
            self.words = [text for text, value in zip(texts, read, strict=True) if value is None]
            self.rows = np.flatnonzero(np.take([value is None for value in read], places))
            self._signed = np.flatnonzero(np.take([*map(bool, signs)], places))
            owed = np.take([with_minus(text) != text for text in texts], places)
            self._owed = np.flatnonzero(owed & (self.values < 0))
        for value in {parse_number(mark, decimal) for mark in options.missing_marks} - {None}:
            self.values[self.values == value] = np.nan

    def checked(self, meant: Sequence[str], training: bool, *cure: Flag) -> np.ndarray:
        """The values, if none is infinite or a word. Texts that are `meant` mark no gap."""
        table, place = self._table, self.place
        if self.words:
            self._refuse_words(meant, training, cure)
        if self.unit:
            self._check_unit(training)
        if len(self._owed):
            table.found.notices.append(f"{_where(table, self._owed, place)} is read as negative")
        if len(huge := np.flatnonzero(abs(self.values) > limits.MAX_MAGNITUDE)):
            text = f"is infinite or over the limit of {limits.MAX_MAGNITUDE:g}"
            table.found.fault(f"{_where(table, huge, place)} {text}")
            self.values[huge] = 0
        return self.values

    def _refuse_words(self, meant: Sequence[str], training: bool, cure: Sequence[Flag]) -> None:
        table, place = self._table, self.place
        # Accountants write zero as a dash.
        taken = {
            text.casefold() for text in (*meant, *table.names, *"-−–—" * bool(len(self._owed)))
        }
        marks = {
            word for word in self.words if looks_missing(word) and word.casefold() not in taken
        }
        texts, places, _ = table.distinct(place)
        marked = np.take([text in marks for text in texts], places[self.rows])
        stray = "is not a number, in a column of numbers. Mend it"
        if marks and not cure:
            flags = [("--missing", word) for word in self.words if word in marks]
            text = f"{stray}, or pass --missing {quoted(flags[0][1])} if it marks a missing cell"
            table.found.fault(f"{_where(table, self.rows[marked], place)} {text}", *flags)
        if not len(rows := self.rows[~marked]):
            return
        if is_number(word := table.cell(rows[0], place)) and unit_of(word) not in ("", self.unit):
            others = "its numbers in training" if not training else "the others"
            text = f"is not a number like {others}, which have {self.unit or 'no sign'}"
            text = f"{text}. Write it in their unit, without the {unit_of(word)}"
        else:
            text = stray + f", or pass --categorical {table.title(place)} for categories" * training
            text += f", or --drop {table.title(place)} if it is an ID" * bool(cure)
            text += "; if this line is the real header, pass --skip N" * int(rows[0] == 0)
        table.found.fault(f"{_where(table, rows, place)} {text}", *cure)

    def _check_unit(self, training: bool) -> None:
        """Beside 15%, a bare 0.15 may be the same or a hundredth of it. Zero is zero either way."""
        table, place, sized = self._table, self.place, np.flatnonzero(abs(self.values) > 0)
        signed = np.isin(sized, self._signed)
        if len(sized) and not signed.any() and not training:
            text = f"had {self.unit!r} in training, and has none here"
            cell = table.cell(sized[0], place)
            table.note(
                place, f"{text}: {quoted(cell)} is read as {cell}{self.unit}. Is that meant?"
            )
        elif self.unit in _PARTS and signed.any() and not signed.all():
            bare, full = (_where(table, sized[rows], place) for rows in (~signed, signed))
            table.found.fault(f"{bare} has no {self.unit!r}, unlike {full}. Write them all one way")


def _plain_numbers(table: Table, place: int, decimal: str) -> np.ndarray | None:
    """Arrow's quick reading, if it takes every cell that is not missing."""
    if place in table.plain and decimal == ".":
        return table.plain[place]
    cells, top = table.text(place), table.cell(0, place)
    numeric = is_number(top) or table.options.is_missing(top)
    if numeric and not (decimal == "," and holds(cells, r"\.")):
        cells = pc.ascii_lower(pc.ascii_trim_whitespace(pc.replace_substring(cells, decimal, ".")))
        gaps = pc.is_in(cells, pa.array(table.options.missing_marks, pa.string()))
        with suppress(pa.ArrowInvalid):
            return as_floats(pc.if_else(gaps, None, cells).cast(pa.float64()))
    return None


def coded(table: Table, place: int, categories: Sequence[str]) -> np.ndarray:
    """Each row's category, or −1 for one that was not seen in training."""
    cells = table.distinct(place)
    texts = ["" if table.options.is_missing(text) else text for text in cells.texts]
    codes = [-1 if code is None else code for code in map(finder(categories), texts)]
    table.found.missing_cells += int(np.take([not text for text in texts], cells.places).sum())
    if unseen := [text for text, code in zip(texts, codes, strict=True) if text and code < 0]:
        table.note(place, f"has texts unseen in training ({listed(unseen, 3)}): they count as none")
    return np.take(codes, cells.places)


def assemble(table: Table, read: Sequence[tuple[Column, np.ndarray]], as_sparse: bool) -> Any:
    """Lay the columns side by side, with missing numbers filled in and categories one-hot."""
    count, width = len(table.lines), sum(column.width for column, _ in read)
    limits.check(width, limits.MAX_FEATURES, "features")
    limits.check(0 if as_sparse else count * width, limits.MAX_DENSE_CELLS, "cells")
    for column, values in read:
        table.found.missing_cells += int(np.count_nonzero(gaps := np.isnan(values)))
        values[gaps] = column.fill
    if as_sparse:
        return sparse.hstack([_sparse(*each) for each in read], format="csr")
    rows = [row for c, v in read for row in (v == np.c_[: c.width] if c.categories else [v])]
    with ThreadPoolExecutor() as pool:  # the time goes on touching new memory
        list(pool.map(np.copyto, dense := np.empty((width, count)), rows))
    return dense.T


def _sparse(column: Column, values: np.ndarray) -> Any:
    if column.categories is None:
        return sparse.csr_array(values[:, None])
    return sparse.eye_array(column.width + 1, column.width, format="csr")[values]  # −1 gives zeros
