"""Telling a table's delimiter, title lines and header from its first rows."""

import csv
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airig_jax._app.files.cells import clean, is_number, meaning, missing_marks
from airig_jax._app.files.messages import InputError, listed, quoted
from airig_jax._app.files.options import ReadOptions

_DELIMITERS = ",;\t|"


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int


@dataclass(frozen=True)
class Vocabulary:
    """The column names and the words of a training file, which tell a later file's header."""

    names: Collection[str]
    words: Collection[str]


@dataclass(frozen=True)
class Layout:
    titles: int  # rows above the table
    header: list[str] | None
    width: int
    needed: int  # the columns after this many look empty, so a row may leave them off


def split_rows(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, cells, skipped + reader.line_num)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; is a quote left open?") from None


def find_delimiter(head: Sequence[str]) -> str:
    """Choose the delimiter that splits the rows most cleanly and evenly."""
    scores = {mark: score for mark in _DELIMITERS if (score := _score(head, mark))}
    if not scores:
        return " " if _score(head, " ") else ","
    best = [mark for mark, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"each of {listed(best)} could separate the columns: pass --delimiter")
    return best[0]


def _score(head: Sequence[str], delimiter: str) -> tuple[bool, float, float] | None:
    try:
        rows = [row.cells for row in split_rows(head, delimiter)]
    except InputError:  # reported later, if this is the delimiter after all
        rows = [line.split(delimiter) for line in head if line.strip()]
    split = [row for row in rows if len(row) > 1]
    if not split or (2 * len(split) <= len(rows) and len(rows[-1]) == 1):
        return None
    width = _usual_width(split)
    even = [row for row in split if len(row) == width]
    cells = [cell.strip() for row in even[-30:] for cell in row[:200]]
    words = [cell for cell in cells if not is_number(cell)]
    tidy = not any(other in word for word in words for other in _DELIMITERS if other != delimiter)
    return tidy and 2 * len(even) >= len(rows), len(even) / len(rows), -len(words) / len(cells)


def _usual_width(rows: Sequence[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (width > 1, counts[width], width))


def find_layout(sample: Sequence[Row], options: ReadOptions, known: Vocabulary | None) -> Layout:
    """Find where the table starts, and whether its first row names the columns."""
    rows = [row._replace(cells=[clean(cell) for cell in row.cells]) for row in sample]
    if not rows:
        raise InputError("the file has no data rows")
    width = _usual_width([row.cells for row in rows])
    used = max(place + 1 for row in rows for place, cell in enumerate(row.cells) if cell)
    needed = min(width, used)

    def is_header(start: int) -> bool:
        if options.header is not None:
            return options.header
        return _is_header(rows[start], rows[start + 1 :], missing_marks(options.missing), known)

    start = plain = 0
    if options.skip is None:
        while start < len(rows) - 1 and _may_be_title(rows[start].cells, needed, width):
            start += 1
        while plain < start and _is_plain_title(rows[plain].cells, needed):
            plain += 1
    # Anything that could be a damaged data row passes for a title only above a header.
    if start > plain and not is_header(start):
        start = plain
    return Layout(start, rows[start].cells if is_header(start) else None, width, needed)


def _is_plain_title(cells: list[str], needed: int) -> bool:
    alone = not any(cells[1:]) and len(cells) < needed
    return alone or cells[0].startswith(("# ", "sep="))


def _may_be_title(cells: list[str], needed: int, width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if is_number(filled[0]):
        return False
    misfit = len(cells) < needed or any(cells[width:])
    few = len(filled) < needed and len(filled) <= (2 if needed > 3 else 1)
    return misfit or few or cells[0].startswith("sep=")


def _is_header(
    first: Row, body: Sequence[Row], missing: frozenset[str], known: Vocabulary | None
) -> bool:
    filled = [cell for cell in first.cells if cell.casefold() not in missing]
    if known and known.names:
        names = {name.casefold() for name in known.names}
        hits = [cell for cell in filled if cell.casefold() in names]
        words = [cell for cell in hits if not is_number(cell) and cell not in known.words]
        if (words and 2 * len(hits) > len(filled)) or len(hits) == len(filled) >= len(names):
            return True

    numbers, over_numbers, repeated, fresh = [], [], [], []
    for place, cell in enumerate(first.cells):
        if cell.casefold() in missing:
            continue
        if is_number(cell):
            numbers.append(cell)
            continue
        below = [row.cells[place] for row in body if place < len(row.cells)]
        below = [text for text in below if text.casefold() not in missing]
        if cell.casefold() in map(str.casefold, below) or (known and cell in known.words):
            repeated.append(cell)
        elif below and 2 * sum(map(is_number, below[:50])) >= len(below[:50]):
            over_numbers.append(cell)
        else:
            fresh.append(cell)

    # Data frames name their columns 0, 1, 2, ...
    keys = [meaning(cell) for cell in numbers]
    counting = any(keys == list(range(base, base + len(keys))) for base in (0, 1))
    counting = counting and all(cell.isdecimal() for cell in numbers)
    if over_numbers:
        if len(over_numbers) > len(repeated) and not numbers:
            return True
        if counting and len(numbers) >= 3 and not repeated:
            return True
    elif numbers:
        if not (counting and len(numbers) >= 4 and not repeated and not known):
            return False
    elif len(repeated) >= len(fresh) or (known and repeated):
        return False
    elif not repeated and not (known and body):
        return True
    raise InputError(
        f"line {first.line} could be column names or data, in view of "
        f"{quoted((over_numbers or fresh or numbers)[0])}: pass --header or --no-header "
        "(and --skip N for lines above the table)"
    )
