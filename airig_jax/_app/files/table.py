"""A delimited file as columns of text."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from airig_jax._app.files import limits
from airig_jax._app.files.cells import clean, finder
from airig_jax._app.files.layout import (
    Layout,
    Row,
    Vocabulary,
    find_delimiter,
    find_layout,
    split_rows,
)
from airig_jax._app.files.messages import InputError, listed, quoted
from airig_jax._app.files.options import ReadOptions
from airig_jax._app.files.source import Source

SEPARATOR = "\0"  # never in a source's lines


@dataclass(frozen=True)
class Table:
    """Each column is one string of cells joined by `SEPARATOR`: far smaller than a list."""

    columns: list[str]
    names: list[str]  # "" where the file gives none
    has_header: bool
    lines: np.ndarray  # each row's line number
    delimiter: str

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split(SEPARATOR)

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """Return a column's clean texts in order of appearance, and each row's place in them."""
        cells = self.cells(column)
        texts: dict[str, int] = {}
        places = {cell: texts.setdefault(clean(cell), len(texts)) for cell in dict.fromkeys(cells)}
        return list(texts), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))

    def is_blank(self, column: int) -> bool:
        return not self.names[column] and not self.columns[column].strip(SEPARATOR + " \t")

    def title(self, column: int) -> str:
        """Name a column as messages do, and as flags accept it."""
        return quoted(self.names[column]) if self.names[column] else str(column + 1)

    def where(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.title(column)}"

    def find(self, wanted: str, flag: str) -> int:
        """Return the column that a flag means, by name or else by number."""
        width, wanted = len(self.names), clean(wanted)
        if wanted and (place := finder(self.names)(wanted)) is not None:
            return place
        if wanted in map(str, range(1, width + 1)):
            return int(wanted) - 1
        names = f"are {listed(self.names, 20)}" if self.has_header else "have no names"
        raise InputError(
            f"{flag} {quoted(wanted)} matches no column: they {names}, numbered 1 to {width}"
        )


def read_table(
    source: Source, options: ReadOptions, notices: list[str], known: Vocabulary | None = None
) -> Table:
    """Split a source into columns, refusing any row that does not fit."""
    head = source.head()
    delimiter = options.delimiter or find_delimiter(head)
    sample = list(split_rows(head, delimiter, source.skip))
    layout = find_layout(sample, options, known)
    if layout.titles:
        titles = [delimiter.join(row.cells).strip(delimiter) for row in sample[: layout.titles]]
        notices.append(f"skipped {layout.titles} line(s) above the table: {listed(titles, 3)}")

    below_titles = islice(split_rows(source.lines(), delimiter, source.skip), layout.titles, None)
    rows = _fitted(below_titles, layout, delimiter)
    names = [""] * layout.width if layout.header is None else _unique(next(rows).cells)
    pieces: list[list[str]] = [[] for _ in names]
    lines: list[int] = []
    while chunk := list(islice(rows, max(64, 20_000 // layout.width))):
        lines.extend(row.line for row in chunk)
        limits.check_dense(len(lines), layout.width)
        columns = zip(*(row.cells for row in chunk), strict=True)
        for piece, cells in zip(pieces, columns, strict=True):
            piece.append(SEPARATOR.join(cells))
    if not lines:
        raise InputError("the file has a header but no data rows")
    joined = [SEPARATOR.join(pieces.pop()) for _ in names][::-1]  # freeing as it goes
    return Table(joined, names, layout.header is not None, np.array(lines), delimiter)


def _fitted(rows: Iterator[Row], layout: Layout, delimiter: str) -> Iterator[Row]:
    width = layout.width
    for row in rows:
        cells = row.cells
        if row.last_line > row.line and any(_swallows_rows(c, delimiter, width) for c in cells):
            raise InputError(
                f"line {row.line}: a quote is left open, and runs on to line {row.last_line}"
            )
        if len(cells) != width:
            if len(cells) < layout.needed or any(map(str.strip, cells[width:])):
                raise InputError(
                    f"line {row.line} has {len(cells)} cell(s) where other rows have {width}: "
                    f"{quoted(delimiter.join(cells))}. Mend it, or pass --delimiter if "
                    f"{delimiter!r} is wrong, or --skip N for lines above the table"
                )
            cells[:] = (cells + [""] * width)[:width]
        yield row


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return "\n" in cell.rstrip() and cell.count(delimiter) >= max(1, width - 1)


def _unique(header: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for name in map(clean, header):
        seen[name] += 1
        names.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return names
