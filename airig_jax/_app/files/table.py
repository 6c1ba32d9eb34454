"""A delimited file as columns.

Arrow parses the file as it is if every line is one plainly written row. Python's `csv` first
rewrites any other file: it is slower, but allows padding and tells each row's line.
"""

import csv
import io
import os
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow

from . import limits
from .cells import clean, finder, is_number
from .labels import Texts
from .layout import Layout, find_dialect, row_key
from .messages import InputError, listed, quoted
from .schema import Encoding
from .source import Source

_PLAIN = re.compile(r"[-+\d.eE]*\d[-+\d.eE]*")
_GAPS = ["", "?", "NA", "N/A", "null", "NULL"]  # the usual spellings, which need no closer look
_STRAYS = "\0\x1a\ufeff\t\r\n"


def parse(data: Any, types: dict[str, str], marks: tuple[str, Any], **reading: Any) -> pa.Table:
    """Arrow's reading, correctly rounded. Raises `ValueError` if a row does not fit."""
    lines = {"newlines_in_values": isinstance(data, pa.Buffer), "ignore_empty_lines": not marks[1]}
    return arrow.read_csv(
        data,
        arrow.ReadOptions(column_names=[*types], **reading),
        arrow.ParseOptions(delimiter=marks[0], quote_char=marks[1], **lines),
        arrow.ConvertOptions(column_types=types, null_values=_GAPS if marks[1] else []),
    )


def as_floats(cells: pa.ChunkedArray) -> np.ndarray:
    """With NaN for null. Arrow's other ways to NumPy import pandas."""
    batch = pa.RecordBatch.from_arrays([cells.combine_chunks()], ["numbers"])
    return np.asarray(batch.to_tensor(null_to_nan=True))[:, 0]


def holds(cells: pa.ChunkedArray, pattern: str) -> bool:
    """A search of the texts' bytes themselves, which is many times quicker than one for each."""
    return any(re.search(pattern.encode(), chunk.buffers()[2] or b"") for chunk in cells.chunks)


class Table:
    """Columns with their `names` ("" for none), and each row's number in `lines`.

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
        if os.path.getsize(source.path) > limits.MAX_DENSE_CELLS:
            rows = sum(not line.isspace() for line in source.lines(layout.first_line))
            limits.check(rows * layout.width, limits.MAX_DENSE_CELLS, "cells")
        self._parse = partial(self._as_it_is, source, layout)
        self._rewrite = partial(self._rewritten, source, layout)
        self._read(plain)

    def _read(self, plain: set[int]) -> None:
        self._distinct: dict[int, Texts] = {}
        for rewrite in False, True:
            self._parse = self._rewrite() if rewrite else self._parse
            for floats in [plain, set()] if plain else [plain]:
                types = {str(p): "f8" if p in floats else "string" for p in range(len(self.names))}
                with suppress(ValueError), ThreadPoolExecutor() as pool:
                    self._cells = dict(enumerate(self._parse(types)))
                    numbers = pool.map(as_floats, map(self._cells.pop, floats))
                    self.plain = dict(zip(floats, numbers, strict=True))
                    if self.lines:
                        return
        raise InputError("it has no data rows")

    def _as_it_is(self, source: Source, layout: Layout, types: dict[str, str]) -> pa.Table:
        first = layout.first_line
        (delimiter, quote), file = self.dialect, pa.OSFile(os.fsencode(source.path))
        table = parse(file, types, self.dialect, encoding=source.encoding, skip_rows=first - 1)
        odd = (holds(c, m) for c in table if c.type == "string" for m in (*_STRAYS, f" {quote}"))
        if any(odd) or (delimiter == " " and any(map(_has_gap, table))):
            raise ValueError("Arrow may have read some cell otherwise than csv would")
        if _may_repeat(layout.header or [], table):
            raise ValueError("a row may be a header")
        kept, blank = np.ones(len(table), bool), f"{delimiter}{quote} \t\n"
        if all(map(_has_gap, table.columns[::-1])):
            kept = np.array([bool(line.lstrip(blank)) for line in source.lines(first)], bool)
            table = table.filter(kept)
        self.lines, self.empty_lines = ((np.flatnonzero(k) + first).tolist() for k in (kept, ~kept))
        return table

    def _rewritten(self, source: Source, layout: Layout) -> Any:
        width, mark, first = layout.width, self.dialect.delimiter, layout.first_line
        text = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
        self.lines, self.empty_lines = [], []
        write, longest = csv.writer(text, quoting=csv.QUOTE_ALL).writerow, 2**20
        names, repeats = row_key(layout.header or []), []
        openings = {*names, *(row[0] for row in layout.headings)} if layout.headings else ()
        for line, cells, after in self.dialect.rows(source.lines(first), first):
            broken = (cell for cell in cells if "\n" in cell.rstrip())
            if after > line + 1 and any(cell.count(mark) >= max(1, width - 1) for cell in broken):
                raise InputError(f"line {line}: a quote is left open, up to line {after - 1}")
            opening = next(filter(str.strip, cells), "")
            key = row_key(cells) if clean(opening).casefold() in openings else ()
            if not opening:
                self.empty_lines.append(line)
            elif key in layout.headings:
                repeats.append(line)
            elif key and _is_other_header(key, names):
                fault = "has other column names, or another order: give joined files one header"
                self.found.fault(f"line {line} {fault}")
            elif len(cells) < layout.needed or any(map(str.strip, cells[width:])):
                self.found.fault(
                    f"line {line} has {len(cells)} cell(s) where other rows have {width}: "
                    f"{quoted(mark.join(cells))}. Mend it, or pass --delimiter if {mark!r} is "
                    "wrong, or --skip N for lines above the table"
                )
            else:
                longest = max(longest, write((cells + [""] * width)[:width]))
                self.lines.append(line)
        if repeats:
            self.found.notices.append(
                f"skipped line {listed(repeats)}, where the header is repeated"
            )
        data = pa.py_buffer(text.detach().getvalue())
        return lambda types: parse(data, types, (",", '"'), block_size=4 * longest)

    def text(self, place: int) -> pa.ChunkedArray:
        if place in self.plain:
            self._read(set())
        return self._cells[place]

    def distinct(self, place: int) -> Texts:
        if place not in self._distinct:
            coded = self.text(place).dictionary_encode().combine_chunks()
            texts: dict[str, int] = {}
            codes = [texts.setdefault(clean(t), len(texts)) for t in coded.dictionary.tolist()]
            places = np.array(codes)[np.from_dlpack(coded.indices).astype(int)]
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


def _may_repeat(header: list[str], table: pa.Table) -> bool:
    """Whether the first column that has a word for a name also holds one of the names."""
    words = [place for place, name in enumerate(header) if name and not is_number(name)][:200]
    if not words or (cells := table.column(words[0])).type != "string":
        return False
    pattern = rf"^\s*({'|'.join(re.escape(header[place]) for place in words)})\s*$"
    return pc.any(pc.match_substring_regex(cells, pattern, ignore_case=True)).as_py()


def _is_other_header(row: tuple[str, ...], names: tuple[str, ...]) -> bool:
    """Most of the names, and the last: a basket's cells may spell theirs, but not the label's."""
    shared = {name for name in {*row} & {*names} if not is_number(name)}
    return 2 * len(shared) > len(names) > 2 and names[-1] in shared


def _has_gap(cells: pa.ChunkedArray) -> bool:
    texts = cells.type == "string"
    return pc.any(pc.match_substring_regex(cells, "^ *$")).as_py() if texts else cells.null_count


def _unique(header: list[str] | None, width: int) -> tuple[str, ...]:
    repeats: Any = defaultdict(lambda: count(1))
    numbered = [(name, next(repeats[name])) for name in header or [""] * width]
    return tuple(f"{name} ({nth})" if name and nth > 1 else name for name, nth in numbered)
