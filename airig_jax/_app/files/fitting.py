"""Learning from a training table which column holds the labels, and what the others hold."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from . import limits
from .features import Numbers, assemble, coded, find_decimal
from .messages import InputError, listed
from .schema import Column, Dataset, Encoding, Reading, TableSchema
from .table import Table

_Read = tuple[Column, np.ndarray]
_LABEL_NAME = re.compile(r"(?i)(.*[ _.-])?(label|target|outcome)s?|class|y|diagnosis|survived")
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id([ _.-].*)?|index|row.?(no|number))|.*[a-z\d](Id|ID)")
_INDEX_NAME = re.compile(r"(Unnamed: 0(\.\d+)?)?")  # what pandas and R call their row names
_YEAR, _MONTH = r"(1[89]|20)\d\d", r"[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]"
_DATE = re.compile(
    rf"({_YEAR}{_MONTH}\d\d?|\d\d?{_MONTH}({_YEAR}|\d\d))(\D.*)?|{_YEAR}-[01]\d|"
    r"\d+:\d\d.*|\w+ \d+, \d+"
)
_AMOUNT = re.compile(
    r"(?P<before>[^\w\s#]|[A-Z]{3} |[A-Z]{3}(?=\d+[.,])|USD|EUR|GBP|)"
    r"[-+]?(?!0\d)[\d.,]+ ?(?P<after>(?![-_][A-Z])\D{0,12})"
)
_FEW_UNITS = 5  # more than these, and the letters are part of a code
_FEW_STRAYS = 3


def fit_table(table: Table, reading: Reading) -> Dataset:
    """Choose the label, and learn each other column's kind, mean or categories."""
    options, found, earlier = table.options, table.found, dict(table.found.faults)
    dropped = {table.find(name, "--drop") for name in options.drop}
    forced = {table.find(name, "--categorical") for name in options.categorical}
    present = [place for place in range(len(table.names)) if not table.is_blank(place)]
    kept = [place for place in present if place not in dropped]
    if len(kept) < 2:
        text = f"training needs a column of labels and one of features, but there are {len(kept)}"
        raise InputError(f"{text}. If {table.dialect.delimiter!r} is wrong, pass --delimiter")
    label = kept[-1] if options.label is None else table.find(options.label, "--label")
    kept, texts = [place for place in kept if place != label], table.distinct(label)
    classes = texts.classes(options)
    if unfit := texts.why_not_labels(options):
        advice = "" if table.has_header else ", and --header reads the first row as names"
        found.fault(f"{unfit}. They are column {table.title(label)}: --label picks another{advice}")
    labels = None if unfit else texts.numbered(classes, options, found)
    decimal = find_decimal(table, [place for place in kept if place not in forced], reading)
    fit = partial(_fit, table, decimal or ".", classes)
    read = [*filter(None, (_categories(table, p, True) if p in forced else fit(p) for p in kept))]
    if options.label is None and (other := _likelier_label(table, kept, label, unfit)) is not None:
        text = f"may hold the labels, not the last, {table.title(label)}"
        if found.faults:  # the other faults depend on the choice
            flag, found.faults = table.flag("--label", other), earlier
            found.fault(f"column {table.title(other)} {text}{unfit and ', where '}{unfit}", flag)
            table.options = replace(options, label=flag[1])
            return fit_table(table, reading)
        table.note(other, f"{text}: if so, pass --label {table.title(other)}")
    for at in (ids := [column.position for column, v in read if _is_id(table, column, v)]):
        table.note(at, f"looks like an ID but is used: --drop {table.title(at)} omits it")
        # A column of years counts the rows too.
        if found.faults and len(ids) < len(read) and _ID_NAME.fullmatch(table.names[at]):
            found.fault(found.notices[-1], table.flag("--drop", at))
    if not read:
        raise InputError("no column is left to serve as a feature")
    columns, names = tuple(column for column, _ in read), table.names[: max(present[-1], label) + 1]
    width = sum(column.width for column in columns)
    sparse = width > max(1000, 4 * len(read)) or width * len(table.lines) > limits.MAX_DENSE_CELLS
    reading = replace(reading, delimiter=table.dialect.delimiter, decimal=decimal)
    schema = TableSchema(names, label, columns, tuple(options.missing))
    encoding = Encoding(classes, width, sparse, reading, schema)
    return Dataset(assemble(table, read, sparse), labels, encoding, names[label] or label + 1)


def _likelier_label(table: Table, others: list[int], last: int, unfit: str) -> int | None:
    """A column that is named like the labels; or, if the last cannot be them, one of the first."""
    named = [place for place in (last, *others) if _LABEL_NAME.fullmatch(table.names[place])]
    for place in named or (others[:2] if unfit else []):
        texts = table.distinct(place)
        repeated = 2 * len(texts.texts) <= len(texts.lines)
        if (named or repeated) and not texts.why_not_labels(table.options):
            return None if place == last else place
    return None


def _is_id(table: Table, column: Column, values: np.ndarray) -> bool:
    """Whole numbers that are named like an ID, or count the rows."""
    counts = values[-1] - values[0] == len(values) - 1 >= 9 and np.diff(values).all()
    alike = counts or _ID_NAME.fullmatch(table.names[column.position])
    return bool(alike and column.categories is None and not np.any(values % 1 > 0))


def _fit(table: Table, decimal: str, classes: tuple[str, ...], place: int) -> _Read | None:
    read, names = Numbers(table, place, decimal), table.names
    numbers = read.values[~gaps] if (gaps := np.isnan(read.values)).any() else read.values
    unnamed = all(map(_INDEX_NAME.fullmatch, names[: place + 1])) and any(names[place:-1])
    index = unnamed and bool(read.words or np.all(numbers == numbers.round()))
    if index or not (len(numbers) or read.words):
        table.note(place, f"is left out: it has {'row names or numbers' if index else 'no values'}")
        return None
    # Words must outnumber numbers, in cells and in variety, or they count as strays.
    if len(read.rows) > len(numbers) and len(read.words) >= len(np.unique(numbers)):
        return _categories(table, place, False)
    # Such as ticket numbers, of which only some have letters. Other strays may be measurements.
    codes = [word for word in read.words if re.fullmatch(r"(?a)[A-Z][\w./ -]*\d{2}", word)]
    is_id = len(codes) > max(_FEW_STRAYS, len(read.words) / 2) and not np.any(numbers % 1)
    is_id = is_id and _is_too_varied(table, place) and not _disguise(table, place, codes)
    values = read.checked(classes, True, *[table.flag("--drop", place)] * is_id)
    if read.unit:
        table.note(place, f"is read as numbers, without their {read.unit!r}")
    span, mean = (numbers.min(), numbers.max()), np.nanmean(values) if gaps.any() else values.mean()
    return Column(place, float(mean), None, read.unit, (float(span[0]), float(span[1]))), values


def _is_too_varied(table: Table, place: int) -> bool:
    column = table.distinct(place)
    filled = [not table.options.is_missing(text) for text in column.texts]
    texts, rows = sum(filled), np.take(filled, column.places).sum()
    named = texts == rows > 2 and _ID_NAME.fullmatch(table.names[place])
    return bool(named or (texts >= 10 and texts > 0.9 * rows) or texts > max(100, rows / 2))


def _disguise(table: Table, place: int, words: list[str]) -> str:
    """What most of the words are, if they have an order."""
    if _ID_NAME.fullmatch(table.names[place]):
        return ""
    if 2 * sum(map(bool, map(_DATE.fullmatch, words))) > len(words):
        return "dates or times"
    units = [match.group("before", "after") for match in map(_AMOUNT.fullmatch, words) if match]
    shared = sum(count for _, count in Counter(units).most_common(_FEW_UNITS))
    return "numbers with a unit" * (
        2 * shared > len(words) and len({*units}) <= max(1, len(units) / 2)
    )


def _categories(table: Table, place: int, forced: bool) -> _Read | None:
    texts = ["" if table.options.is_missing(text) else text for text in table.distinct(place).texts]
    spellings, words = {text.casefold(): text for text in texts[::-1]}, [*filter(None, texts)]
    title, kind = table.title(place), _disguise(table, place, words)
    what = kind and f"holds {kind} ({listed(words[:3])}), whose order one-hot encoding loses"
    if not forced and _is_too_varied(table, place):
        text = f"column {title} {what or 'looks like an ID'}; it has {len(words)} different texts"
        advice = "Write them as plain numbers, or pass" if kind else "Pass"
        advice += f" --drop {title} to leave it out, or --categorical {title} to encode it"
        table.found.fault(f"{text}. {advice}", table.flag("--drop", place))
        return None
    if what and not forced:
        table.note(place, f"{what}. Write them as plain numbers, or pass --drop {title}")
    if merged := [word for word in words if spellings[word.casefold()] != word]:
        table.note(place, f"is read without the letter case of {listed(merged)}")
    looks = Counter(" ".join(text.split()) for text in spellings)
    if twins := [look for look, count in looks.items() if count > 1]:
        table.note(place, f"has {listed(twins)} with different spacings, as separate categories")
    categories = tuple(sorted(spellings.values()))
    return Column(place, categories=categories), coded(table, place, categories)
