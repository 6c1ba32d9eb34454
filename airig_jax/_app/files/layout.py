"""Telling a table's delimiter, quotes, title lines and header from its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from .cells import clean, is_fraction, is_number
from .messages import InputError, listed
from .schema import Encoding
from .source import Source

_DELIMITERS = ",;\t|"
_SINGLE_QUOTED = re.compile(r"(?m)(?:^|(?<=[,;\t| ]))'([^'\n]*' *(?=[,;\t| ]|$))?")


class Dialect(NamedTuple):
    delimiter: str
    quotechar: Any

    def rows(self, lines: Iterable[str], first: int = 1) -> Iterator[tuple[int, list[str], int]]:
        """Each row's first line, its cells, and the line after it."""
        if self.delimiter == " ":
            lines = (each.replace("\t", " ").strip() + "\n" for each in lines)
        reader, line = csv.reader(lines, skipinitialspace=True, **self._asdict()), first
        try:
            for cells in reader:
                yield line, cells, (line := first + reader.line_num)
        except csv.Error as error:
            raise InputError(f"line {line}: {error}; is a quote left open?") from None


def find_dialect(source: Source, known: Encoding | None) -> Dialect:
    """Choose the marks that split the rows most cleanly and evenly, or as in training."""
    head, trained = source.head, known.reading.delimiter if known else None
    closed = _SINGLE_QUOTED.findall(text := "".join(head))
    allowed = (known is None or known.reading.single_quotes) and '"' not in text
    quote = "'" if allowed and closed and all(closed) else '"'
    lines = [line.strip() for line in head if line.strip()]
    one_column = known and known.width == 1 and known.reading.decimal == ","
    as_trained = one_column and all(map(is_number, lines[1:] or lines)) and trained != ","
    if given := source.options.delimiter or (as_trained and trained):
        return Dialect(given, quote)
    marks = dict.fromkeys(_DELIMITERS + (trained or ""))
    scores = {each: s for each in marks if (s := _score(head, Dialect(each, quote), trained))}
    best = [mark for mark, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        text = f"each of {listed(best)} could separate the columns: pass --delimiter"
        source.found.fault(text, ("--delimiter", best[-1].replace("\t", "tab")))
    spaces = Dialect(" ", quote)
    return spaces if not best and _score(head, spaces, None) else Dialect([",", *best][-1], quote)


def _score(head: Sequence[str], dialect: Dialect, trained: str | None) -> tuple[float, ...] | None:
    try:
        rows = [cells for _, cells, _ in dialect.rows(head) if any(map(str.strip, cells))]
    except InputError:  # reported later, if this is the delimiter after all
        rows = [line.split(dialect.delimiter) for line in head if line.strip()]
    split = [row for row in rows if len(row) > 1]
    if not split or (2 * len(split) <= len(rows) and len(rows[-1]) == 1):
        return None
    width = _usual_width(split)
    even = [row for row in split if len(row) == width]
    cells = [cell.strip() for row in even[-30:] for cell in row[:200]]
    words = [cell for cell in cells if not is_number(cell)]
    others = {*_DELIMITERS, trained} - {dialect.delimiter, " "}
    tidy, share = others.isdisjoint("".join(words)), len(even) / len(rows)
    return tidy and share >= 0.5, share, dialect.delimiter == trained, -len(words) / len(cells)


def _usual_width(rows: Sequence[list[str]]) -> int:
    return max((width > 1, count, width) for width, count in Counter(map(len, rows)).items())[2]


def row_key(cells: Iterable[str]) -> tuple[str, ...]:
    """A row's texts, as rows are compared."""
    return tuple(text.casefold() for text in map(clean, cells) if text)


class Layout:
    """The `header`, if any, the `first_line` of data, and its `width`. A row has `needed` cells."""

    def __init__(self, source: Source, dialect: Dialect, known: Encoding | None) -> None:
        split = [r for r in dialect.rows(source.head, source.skip + 1) if "".join(r[1]).strip()]
        if not split:
            raise InputError("it has no data rows")
        self._lines = [line for line, _, _ in split]
        self._rows = [[*map(clean, cells)] for _, cells, _ in split]
        first: dict[tuple[str, ...], int] = {}
        self._firsts = [first.setdefault(row_key(row), at) for at, row in enumerate(self._rows)]
        self._options, self._known, table = source.options, known, known and known.table
        self._names = {name.casefold() for name in table.names if name} if table else set()
        categories = (column.categories or () for column in (table.columns if table else ()))
        self._words = set(known.classes if known else ()).union(*categories)
        self.width = _usual_width(self._rows)
        used = max(place + 1 for row in self._rows for place, cell in enumerate(row) if cell)
        self.needed = min(self.width, used)

        self.start = start = self._start()
        if titles := [" ".join(row).strip() for row in self._rows[:start]]:
            source.found.notices.append(f"skipped {start} line(s) of title: {listed(titles, 3)}")
        (line, _, next_line), names = split[start], self._shifted_names(start)
        named, names = bool(names) or self._is_header(start), names or self._rows[start]
        named = known.reading.header if known and named is None else named
        if named is None:
            named = sum(map(is_number, names)) < self.needed / 2 or _counted(names) > 0
            source.found.fault(
                f"line {line} could be column names or data ({listed(names, 5)}): pass --header or "
                "--no-header (and --skip N for lines above the table)",
                ("--header" if named else "--no-header",),
            )
        last = max(place for place, name in enumerate(names) if name)
        if table and names[last].casefold() == table.names[table.label].casefold():
            self.width = max(self.width, (last + 1) * (last == self.needed))  # rows lack the labels
        if named and (len(names) < self.needed or last >= self.width):
            raise InputError(f"line {line} has {len(names)} names, for rows of {self.width} cells")
        self.header = (names + [""] * self.width)[: self.width] if named else None
        self.first_line = next_line if named else line
        # Joined files repeat these rows. One of numbers alone could be data.
        above = map(row_key, self._rows[: start + 1] if named else [])
        self.headings = {row for row in above if not all(map(is_number, row))}

    def _start(self) -> int:
        """The first row below any titles."""
        last = len(self._rows) - 1 if self._options.skip is None else 0
        start = next((at for at in range(last) if not self._is_odd(at)), last)
        # Anything that could be a damaged data row passes for a title only above a header.
        if not start or self._is_header(start) is not False:
            return start
        if self._shifted_names(start - 1):
            return start - 1
        return next((at for at in range(start) if not self._is_plain_title(at)), start)

    def _shifted_names(self, at: int) -> list[str] | None:
        """The names, if NumPy wrote them as a comment, or R with none for its row names."""
        cells, firsts = self._rows[at], [row[0] for row in self._rows[at + 1 :]]
        if self._options.header is False or not all(cells) or any(map(is_number, cells)):
            return None
        if cells[0].startswith("#"):
            return cells[1:] if cells[0] == "#" and len(cells) == self.width + 1 else None
        row_names = len({*firsts}) == len(firsts) and not any(map(is_fraction, firsts))
        short = 1 < len(cells) == self.needed - 1 and not self._evidence(at)["recur"]
        return ["", *cells] if short and row_names else None

    def _is_odd(self, at: int) -> bool:
        cells = self._rows[at]
        filled = [cell for cell in cells if cell]
        misfit = len(cells) < self.needed or any(cells[self.width :]) or cells[0].startswith("sep=")
        few = len(filled) < self.needed and len(filled) <= (2 if self.needed > 3 else 1)
        if self._has_known_names(cells) and len(cells) >= self.needed and cells[0] != "#":
            return False
        return self._skipped_in_training(at) or ((misfit or few) and not is_number(filled[0]))

    def _skipped_in_training(self, at: int) -> bool:
        """Whether --skip covered this line, and this file has no data there either."""
        if not self._known or self._lines[at] > self._known.reading.skip:
            return False
        above_names = any(map(self._has_known_names, self._rows[at + 1 :]))
        misfit = len(self._rows[at]) != self.width
        return above_names or misfit or "over numbers" in self._evidence(at)

    def _is_plain_title(self, at: int) -> bool:
        cells, evidence = self._rows[at], self._evidence(at)
        if self._skipped_in_training(at) or re.match("sep=|#( |$)", cells[0]):
            return True
        if len(cells) < self.needed:
            return not any(cells[1:])
        alone = not (any(cells[1:]) or evidence["recur"] or self._known)
        return not cells[self.needed - 1] and (alone or "over numbers" in evidence)  # and padded

    def _has_known_names(self, cells: list[str]) -> bool:
        filled = [cell for cell in cells if not self._options.is_missing(cell)]
        hits = [cell for cell in filled if cell.casefold() in self._names]
        telling = any(not is_number(cell) and cell not in self._words for cell in hits)
        whole = len(hits) == len(filled) >= max(1, len(self._names) - (len(hits) > 1))
        return (telling and 2 * len(hits) > len(filled)) or whole

    def below(self, at: int, place: int) -> list[str]:
        """The cells under a row that are not missing, nor in a copy of that row."""
        rows = zip(self._rows[at + 1 :], self._firsts[at + 1 :], strict=True)
        cells = (
            row[place] for row, first in rows if first != self._firsts[at] and place < len(row)
        )
        return [cell for cell in cells if not self._options.is_missing(cell)]

    def _evidence(self, at: int) -> Counter[str]:
        """How many of a row's cells are of each kind, in view of those below them."""
        kinds: Counter[str] = Counter()
        for place, cell in enumerate(self._rows[at]):
            some = (below := self.below(at, place))[:50]
            if self._options.is_missing(cell):
                continue
            if is_number(cell):
                odd = cell.isdecimal() and 2 * sum(map(is_fraction, some)) > len(some)
                kinds["over fractions" if odd else "numbers"] += 1
            elif cell.casefold() in map(str.casefold, below) or cell in self._words:
                kinds["recur"] += 1
            else:
                numeric = 2 * sum(map(is_number, some)) >= len(some) > 0
                kinds["over numbers" if numeric else "new"] += 1
        return kinds

    def _is_header(self, at: int) -> bool | None:
        """None if the evidence is mixed."""
        if self._options.header is not None or self._has_known_names(self._rows[at]):
            return self._options.header is not False
        kinds, numbers = self._evidence(at), [cell for cell in self._rows[at] if is_number(cell)]
        recur, counted = kinds["recur"], 0 if kinds["recur"] else _counted(numbers)
        if kinds["over numbers"]:
            return (counted >= 3 if numbers else kinds["over numbers"] > recur) or None
        if numbers:
            doubt = counted and (kinds["over fractions"] or (counted >= 4 and not self._known))
            return None if doubt else False
        common = 5 * (self._firsts.count(self._firsts[at]) - 1) > len(self._rows)  # for a header
        if recur >= kinds["new"] or (self._known and recur) or common:
            return False
        return None if recur or (self._known and self._rows[at + 1 :]) else True


def _counted(cells: list[str]) -> int:
    """How many cells count from 0 or 1, as data frames name columns; the last need not. Else 0."""
    for count in len(cells), len(cells) - 1:
        if count > 1 and any(cells[:count] == [*map(str, range(b, b + count))] for b in (0, 1)):
            return count
    return 0
