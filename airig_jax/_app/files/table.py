"""A delimited file as columns.

Arrow parses the file as it is if every line is one plainly written row. Python's `csv` first
rewrites any other file: it is slower, but allows padding and tells each row's line.
"""

import csv
import io
import os
import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow

from . import limits
from .cells import clean, finder
from .labels import Texts
from .layout import Layout, find_dialect
from .messages import InputError, listed, quoted
from .schema import Encoding
from .source import Source

_PLAIN = re.compile(r"[-+\d.eE]*\d[-+\d.eE]*")
_GAPS = ["", "?", "NA", "N/A", "null", "NULL"]  # the usual spellings, which need no closer look


def parse(data: Any, types: dict[str, str], marks: tuple[str, Any], **reading: Any) -> pa.Table:
    """Arrow's reading, correctly rounded. Raises `ValueError` if a row does not fit."""
    breaks = isinstance(data, pa.Buffer)  # only rewritten rows may span lines
    return arrow.read_csv(
        data,
        arrow.ReadOptions(column_names=[*types], **reading),
        arrow.ParseOptions(delimiter=marks[0], quote_char=marks[1], newlines_in_values=breaks),
        arrow.ConvertOptions(column_types=types, null_values=_GAPS if marks[1] else []),
    )


class Table:
    """`columns` with their `names` ("" for none), and each row's number in `lines`.

    Those that start with `plain` numbers are parsed as floats, which is twice as quick. If that
    fails, or the `text` of one is wanted after all, the file is parsed again as text.
    """

    def __init__(self, source: Source, known: Encoding | None = None) -> None:
        self.options, self.found, self.head = source.options, source.found, source.head
        self.dialect = find_dialect(source, known)
        layout, schema = Layout(source, self.dialect, known), known and known.table
        self.has_header, self.names = bool(layout.header), _unique(layout.header, layout.width)
        texts = {self.options.label or str(layout.needed), *self.options.categorical}
        texts |= {schema.names[schema.label] or str(schema.label + 1)} if schema else set()
        plain = {
            place
            for place, name in enumerate(self.names)
            if texts.isdisjoint([name, str(place + 1)])
            if (cells := layout.below(layout.start, place)) and all(map(_PLAIN.fullmatch, cells))
        }
        for prepare in self._as_it_is, self._rewritten:
            self.lines: list[int] = []
            self.empty_lines: list[int] = []
            self._parse = prepare(source, layout)
            limits.check(len(self.lines) * layout.width, limits.MAX_DENSE_CELLS, "cells")
            for floats in (plain, set()) if self._parse and self.lines else ():
                with suppress(ValueError):
                    if self._read(floats) == len(self.lines):
                        return
        raise InputError("it cannot be parsed" if self.lines else "it has no data rows")

    def _read(self, plain: set[int]) -> int:
        types = {str(p): "double" if p in plain else "string" for p in range(len(self.names))}
        self.columns, self.plain = self._parse(types).columns, plain
        self._distinct: dict[int, Texts] = {}
        return len(self.columns[0])

    def _as_it_is(self, source: Source, layout: Layout) -> Any:
        (delimiter, quote), first = self.dialect, layout.first_line
        blank, spaced = f"{delimiter}{quote} \t\n", delimiter == " "
        for number, line in enumerate(source.lines(first, raw=True), first):
            loose = spaced and any(run in f" {line}\n" for run in ("  ", "\t", " \n"))
            padded = quote in line and (f" {quote}" in line or line.count(quote) % 2)
            stray = "\0" in line or "\x1a" in line or "\ufeff" in line
            if loose or padded or stray or (line != "\n" and not line.lstrip(blank).strip()):
                return None
            (self.empty_lines if line == "\n" else self.lines).append(number)
        how = {"encoding": source.encoding.removesuffix("-sig"), "skip_rows": first - 1}
        return lambda types: parse(pa.OSFile(os.fsencode(source.path)), types, self.dialect, **how)

    def _rewritten(self, source: Source, layout: Layout) -> Any:
        width, mark, first = layout.width, self.dialect.delimiter, layout.first_line
        text = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
        write, longest = csv.writer(text, quoting=csv.QUOTE_ALL).writerow, 2**20
        for line, cells, after in self.dialect.rows(source.lines(first), first):
            broken = (cell for cell in cells if "\n" in cell.rstrip())
            if after > line + 1 and any(cell.count(mark) >= max(1, width - 1) for cell in broken):
                raise InputError(f"line {line}: a quote is left open, up to line {after - 1}")
            if not any(map(str.strip, cells)):
                self.empty_lines.append(line)
            elif len(cells) < layout.needed or any(map(str.strip, cells[width:])):
                self.found.fault(
                    f"line {line} has {len(cells)} cell(s) where other rows have {width}: "
                    f"{quoted(mark.join(cells))}. Mend it, or pass --delimiter if {mark!r} is "
                    "wrong, or --skip N for lines above the table"
                )
            else:
                longest = max(longest, write((cells + [""] * width)[:width]))
                self.lines.append(line)
        data = pa.py_buffer(text.detach().getvalue())
        return lambda types: parse(data, types, (",", '"'), block_size=4 * longest)

    def text(self, place: int) -> pa.ChunkedArray:
        if place in self.plain:
            self._read(set())
        return self.columns[place]

    def distinct(self, place: int) -> Texts:
        if place not in self._distinct:
            coded = self.text(place).dictionary_encode().combine_chunks()
            texts: dict[str, int] = {}
            codes = [texts.setdefault(clean(t), len(texts)) for t in coded.dictionary.tolist()]
            places = np.take(codes, np.from_dlpack(coded.indices))
            self._distinct[place] = Texts([*texts], places, self.lines)
        return self._distinct[place]

    def cell(self, row: int, place: int) -> str:
        return clean(self.text(place)[row].as_py())

    def is_blank(self, place: int) -> bool:
        filled = self.names[place] or place in self.plain or self.cell(0, place)
        return not (filled or any(self.distinct(place).texts))

    def title(self, place: int) -> str:
        """Name a column as messages do."""
        return repr(self.names[place] or place + 1)

    def note(self, place: int, text: str) -> None:
        self.found.notices.append(f"column {self.title(place)} {text}")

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
        raise InputError(f"{flag} {quoted(wanted)} matches no column: they {names} (1 to {width})")


def _unique(header: list[str] | None, width: int) -> tuple[str, ...]:
    seen: Counter[str] = Counter()
    names = []
    for name in header or [""] * width:
        seen[name] += 1
        names.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return tuple(names)
