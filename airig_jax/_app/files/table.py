"""A delimited file as columns.

Arrow parses it, in blocks whose every line is one whole row. Python's `csv` first rewrites any
other block: it is slower, but allows padding and tells each row's line.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from . import limits
from .cells import clean, finder
from .labels import Texts
from .layout import Layout, find_dialect
from .messages import InputError, listed, quoted
from .schema import Encoding
from .source import Source

_PLAIN = re.compile(r"[-+\d.eE]*\d[-+\d.eE]*")
_GAPS = ["", "?", "NA", "N/A", "null", "NULL"]  # the usual spellings, which need no closer look


def parse(text: str, schema: pa.Schema, delimiter: str, quote: str = "") -> pa.Table:
    """Arrow's reading of a block, correctly rounded. Raises `ValueError` if a row does not fit."""
    quoting = {"quote_char": quote or False, "newlines_in_values": bool(quote) and quote in text}
    return pyarrow.csv.read_csv(
        pa.py_buffer(text.encode()),
        pyarrow.csv.ReadOptions(
            column_names=schema.names, block_size=max(2**20, 256 * len(schema))
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, **quoting),
        pyarrow.csv.ConvertOptions(column_types=schema, null_values=_GAPS if quote else []),
    ).combine_chunks()


class Table:
    """`columns` with their `names` ("" for none). A row that does not fit is a fault.

    Those that start with plain numbers are parsed as floats, which is twice as quick. If that
    fails, or the `text` of one is wanted after all, the file is read again as text.
    """

    def __init__(self, source: Source, known: Encoding | None = None) -> None:
        self.source, self.options, self.found = source, source.options, source.found
        self.dialect = find_dialect(source, known)
        self._layout = layout = Layout(source, self.dialect, known)
        self.has_header, self.names = (
            bool(layout.header),
            _unique(layout.header or [""] * layout.width),
        )
        label = known and known.table and known.table.names[known.table.label]
        named = {label or None, self.options.label, *self.options.categorical}
        plain = {
            place
            for place, name in enumerate(self.names[: layout.needed - 1])
            if place and named.isdisjoint([name, str(place + 1)])
            if (cells := layout.below(layout.start, place)) and all(map(_PLAIN.fullmatch, cells))
        }
        try:
            self._read(plain)
        except pa.ArrowInvalid:
            self._read(set())

    def _read(self, plain: set[int]) -> None:
        places, self._line = range(len(self.names)), self._layout.first_line
        self._schema = pa.schema(
            (str(p), pa.float64() if p in plain else pa.string()) for p in places
        )
        self.lines: list[int] = []  # of each row
        self.empty_lines: list[int] = []
        rest, blocks = islice(self.source.lines(), self._line - self.source.skip - 1, None), []
        while lines := [*islice(rest, self.source.block_lines)]:
            blocks.append(self._regular(lines) or self._irregular(lines, rest))
            limits.check(len(self.lines) * len(places), limits.MAX_DENSE_CELLS, "cells")
        if not self.lines:
            raise InputError("the file has a header but no data rows")
        self.columns, self.plain = pa.concat_tables(blocks).columns, plain

    def _regular(self, lines: list[str]) -> pa.Table | None:
        (delimiter, quote), text = self.dialect, "".join(lines)
        padded = quote in text and (f" {quote}" in text or lines[-1].count(quote) % 2)
        spaced = delimiter == " " and any(
            run in f"\n{text}\n" for run in ("  ", "\t", "\n ", " \n")
        )
        if not (padded or spaced) and all(
            line.lstrip(f"{delimiter}{quote} \t\n") for line in lines
        ):
            with suppress(ValueError):
                if len(block := parse(text, self._schema, delimiter, quote)) == len(lines):
                    self.lines += range(self._line, self._line + len(lines))
                    self._line += len(lines)
                    return block
        return None

    def _irregular(self, lines: list[str], rest: Iterator[str]) -> pa.Table:
        """A quoted line break in the last row takes further lines from `rest`."""
        width, mark, end = len(self.names), self.dialect.delimiter, self._line + len(lines)
        write = csv.writer(text := io.StringIO()).writerow
        for line, cells, self._line in self.dialect.rows(chain(lines, rest), self._line):  # noqa: B020
            broken = (
                [cell for cell in cells if "\n" in cell.rstrip()] if self._line > line + 1 else []
            )
            if any(cell.count(mark) >= max(1, width - 1) for cell in broken):
                raise InputError(f"line {line}: a quote is left open, up to line {self._line - 1}")
            if not any(map(str.strip, cells)):
                self.empty_lines.append(line)
            elif len(cells) < self._layout.needed or any(map(str.strip, cells[width:])):
                self.found.fault(
                    f"line {line} has {len(cells)} cell(s) where other rows have {width}: "
                    f"{quoted(mark.join(cells))}. Mend it, or pass --delimiter if {mark!r} is "
                    "wrong, or --skip N for lines above the table"
                )
            else:
                write((cells + [""] * width)[:width])
                self.lines.append(line)
            if self._line >= end:
                break
        return parse(text.getvalue() + "\n", self._schema, ",", '"')

    def text(self, place: int) -> pa.ChunkedArray:
        if place in self.plain:
            self._read(set())
        return self.columns[place]

    def distinct(self, place: int) -> Texts:
        coded = self.text(place).dictionary_encode().combine_chunks()
        texts: dict[str, int] = {}
        places = [texts.setdefault(clean(cell), len(texts)) for cell in coded.dictionary.tolist()]
        return Texts(
            [*texts], np.array(places)[np.from_dlpack(coded.indices).astype(int)], self.lines
        )

    def cell(self, row: int, place: int) -> str:
        return clean(self.text(place)[row].as_py())

    def is_blank(self, place: int) -> bool:
        filled = self.names[place] or place in self.plain or self.cell(0, place)
        return not (filled or any(self.distinct(place).texts))

    def title(self, place: int) -> str:
        """Name a column as messages do."""
        return repr(self.names[place] or place + 1)

    def flag(self, name: str, place: int) -> tuple[str, str]:
        """A flag for this column, as it can be typed."""
        return name, (self.names[place].isprintable() and self.names[place]) or str(place + 1)

    def find(self, wanted: str, flag: str) -> int:
        """Return the column that a flag means, by name or else by number."""
        width, wanted = len(self.names), clean(wanted)
        if wanted and (place := finder(self.names)(wanted)) is not None:
            return place
        if wanted in map(str, range(1, width + 1)):
            return int(wanted) - 1
        names = f"are {listed(self.names, 20)}" if self.has_header else "have no names"
        text = f"{flag} {quoted(wanted)} matches no column"
        raise InputError(f"{text}: they {names}, numbered 1 to {width}")


def _unique(header: list[str]) -> tuple[str, ...]:
    seen: Counter[str] = Counter()
    names = []
    for name in header:
        seen[name] += 1
        names.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return tuple(names)
