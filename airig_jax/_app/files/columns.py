"""Turning a table into features: fitted on the training file, then applied to any other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from airig_jax._app.files import limits
from airig_jax._app.files.cells import finder, missing_marks
from airig_jax._app.files.messages import InputError, listed
from airig_jax._app.files.numeric import check_numbers, find_decimal, read_numbers
from airig_jax._app.files.options import ReadOptions
from airig_jax._app.files.table import Table

_AMOUNT = re.compile(r"[-+]?[$€£¥'] ?[-+]?[\d.,]+'?|[-+]?[\d.,]+\s?[%$€£¥]|[-+]?\d+[.,]\d+\s?\w+")
_ID_NAME = re.compile(r"(.*[ _.-])?id|index|unnamed: 0|", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """How a column becomes features: one for numbers, or one for each category."""

    position: int
    fill: float = 0.0  # for a missing number
    categories: tuple[str, ...] | None = None  # "" stands for a missing cell

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)


@dataclass(frozen=True)
class TableSchema:
    """What a training table looked like."""

    names: tuple[str, ...]  # of all its columns; "" where it gave none
    label: int
    columns: tuple[Column, ...]  # those that became features
    missing: tuple[str, ...]  # the user's own marks


@dataclass(frozen=True)
class Filled:
    """A column's number or category in each row (-1 for an unseen one)."""

    column: Column
    values: np.ndarray
    missing_cells: int


def fit_table(
    table: Table, options: ReadOptions, notices: list[str]
) -> tuple[TableSchema, list[Filled]]:
    """Choose the label, and learn each other column's kind, mean or categories."""
    dropped = {table.find(name, "--drop") for name in options.drop}
    forced = {table.find(name, "--categorical") for name in options.categorical}
    present = [place for place in range(len(table.names)) if not table.is_blank(place)]
    kept = [place for place in present if place not in dropped]
    if len(kept) < 2:
        raise InputError(
            f"training needs a column of labels and one of features, but there are {len(kept)} "
            f"in all. If {table.delimiter!r} is not the delimiter, pass --delimiter"
        )
    label = kept[-1] if options.label is None else table.find(options.label, "--label")
    kept = [place for place in kept if place != label]
    missing = missing_marks(options.missing)
    decimal = options.decimal or find_decimal(table, [p for p in kept if p not in forced])

    filled = []
    for place in kept:
        if place not in forced:
            values, words = read_numbers(table, place, decimal, missing)
            if not _is_text(table, place, values, words):
                advice = f", or --categorical {table.title(place)} if the column holds categories"
                check_numbers(table, place, values, words, advice)
                if _is_useful(table, place, values, notices):
                    filled.append(_fill(Column(place, float(np.nanmean(values))), values))
                continue
        texts, places = _read_categories(table, place, missing)
        if place not in forced:
            _check_categories(table, place, texts, places)
        column = Column(place, categories=tuple(sorted(set(texts))))
        filled.append(_look_up(column, texts, places))
    if not filled:
        raise InputError("no column is left to serve as a feature")
    columns = tuple(each.column for each in filled)
    names = tuple(table.names[: max(present[-1], label) + 1])
    return TableSchema(names, label, columns, tuple(options.missing)), filled


def _is_text(table: Table, place: int, values: np.ndarray, words: np.ndarray) -> bool:
    """Words must outnumber numbers, in cells and in variety, or they count as strays."""
    numbers = values[~np.isnan(values)]
    if words.sum() <= len(numbers):
        return False
    if not len(numbers):
        return True
    return len(np.unique(table.distinct(place)[1][words])) >= len(np.unique(numbers))


def _is_useful(table: Table, place: int, values: np.ndarray, notices: list[str]) -> bool:
    title, name = table.title(place), table.names[place]
    if np.isnan(values).all():
        notices.append(f"left out column {title}, which has no values")
        return False
    if table.has_header and _ID_NAME.fullmatch(name) and len(np.unique(values)) == len(values):
        if place == 0 and not name and (values % 1 == 0).all():
            notices.append("left out column 1, which holds row numbers under no name")
            return False
        notices.append(f"column {title} looks like an ID but is used: --drop {title} leaves it out")
    return True


def _read_categories(
    table: Table, place: int, missing: frozenset[str]
) -> tuple[list[str], np.ndarray]:
    texts, places = table.distinct(place)
    return ["" if text.casefold() in missing else text for text in texts], places


def _check_categories(table: Table, place: int, texts: list[str], places: np.ndarray) -> None:
    title, words = table.title(place), [text for text in texts if text]
    rows = int(np.array([bool(text) for text in texts])[places].sum())
    if 2 * sum(bool(_AMOUNT.fullmatch(word)) for word in words) > len(words):
        fault = f"holds numbers with a unit or a sign around them ({listed(words, 3)})"
    elif (len(words) >= 10 and len(words) > 0.9 * rows) or len(words) > max(100, rows / 2):
        fault = f"looks like an ID, with {len(words)} different texts in {rows} rows"
    elif len(words) == rows > 2 and table.names[place] and _ID_NAME.fullmatch(table.names[place]):
        fault = "looks like an ID, with a different text in every row"
    else:
        return
    raise InputError(
        f"column {title} {fault}. Pass --drop {title} to leave it out, "
        f"or --categorical {title} to make a feature of each text"
    )


def _fill(column: Column, values: np.ndarray) -> Filled:
    gaps = np.isnan(values)
    values[gaps] = column.fill
    return Filled(column, values, int(gaps.sum()))


def _look_up(column: Column, texts: list[str], places: np.ndarray) -> Filled:
    find = finder(column.categories or ())
    codes = np.array([-1 if (code := find(text)) is None else code for text in texts])
    return Filled(column, codes[places], int(np.array([not text for text in texts])[places].sum()))


def apply_schema(
    table: Table,
    schema: TableSchema,
    places: Sequence[int],
    options: ReadOptions,
    notices: list[str],
) -> list[Filled]:
    """Read the table's columns at `places` as the schema's columns."""
    missing = missing_marks(options.missing)
    pairs = list(zip(schema.columns, places, strict=True))
    numeric = [place for column, place in pairs if column.categories is None]
    decimal = options.decimal or find_decimal(table, numeric)
    filled = []
    for column, place in pairs:
        if column.categories is None:
            values, words = read_numbers(table, place, decimal, missing)
            check_numbers(table, place, values, words)
            filled.append(_fill(column, values))
            continue
        texts, rows = _read_categories(table, place, missing)
        filled.append(_look_up(column, texts, rows))
        unseen = [texts[row] for row in rows[filled[-1].values < 0] if texts[row]]
        if unseen:
            notices.append(
                f"column {table.title(place)} has {len(unseen)} cell(s) with a category unseen in "
                f"training ({listed(dict.fromkeys(unseen), 3)}), which set none of its features"
            )
    return filled


def assemble(filled: Sequence[Filled], as_sparse: bool) -> Any:
    """Lay the columns side by side, categories one-hot."""
    starts = np.cumsum([0] + [each.column.width for each in filled])
    shape = len(filled[0].values), int(starts[-1])
    if shape[1] > limits.MAX_FEATURES:
        raise InputError(f"the table is over the limit of {limits.MAX_FEATURES:,} features")
    if not as_sparse:
        limits.check_dense(*shape)
    dense = np.zeros((0, 0) if as_sparse else shape)
    entries = []
    for start, each in zip(starts, filled, strict=False):
        if each.column.categories is not None:
            rows = np.flatnonzero(each.values >= 0)
            entries.append((np.ones(len(rows)), rows, start + each.values[rows]))
        elif as_sparse:
            rows = np.flatnonzero(each.values)
            entries.append((each.values[rows], rows, np.full(len(rows), start)))
        else:
            dense[:, start] = each.values
    if as_sparse:
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    for values, rows, columns in entries:
        dense[rows, columns] = values
    return dense
