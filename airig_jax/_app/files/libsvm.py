"""LIBSVM files. Arrow parses the pairs, as a table with a colon between its two columns."""

import re
from array import array
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from . import limits
from .cells import clean, parse_number
from .labels import Texts
from .messages import Findings, InputError, quoted
from .source import Source
from .table import parse

_PAIR = re.compile(r"(?:qid|-?\d+):[^,;:|]*")
_COMMA_PAIR = re.compile(rf"{_PAIR.pattern}(,\d+)?")
_QUERY = re.compile(r"qid:\S*")


def count_pair_lines(lines: Iterable[str]) -> tuple[int, int]:
    """Count the lines that end in index:value pairs, and those that are not LIBSVM."""
    pairs = others = 0
    for line in lines:
        if tokens := line.partition("#")[0].split(maxsplit=6)[:6]:
            rest = tokens if _PAIR.fullmatch(tokens[0]) else tokens[1:]
            # One pair with a comma is more likely a time of day and the next cell.
            pattern = _COMMA_PAIR if len(rest) > 1 else _PAIR
            other = bool(re.search("[,;|]", tokens[0])) or not all(map(pattern.fullmatch, rest))
            others, pairs = others + other, pairs + (bool(rest) and not other)
    return pairs, others


def read_libsvm(source: Source, trained_base: int | None) -> tuple[Any, Texts, Any, list[int]]:
    """The features, the labels ("" for none), the first index, and the blank lines."""
    texts: dict[str, int] = {}
    # These grow in place, so that nothing is held twice.
    values, indices, counts, places, lines, blank = (array(kind) for kind in "diiiqq")
    numbered = enumerate(source.lines(), source.skip + 1)
    at_once = max(256, 2**22 // (max(map(len, source.head), default=0) + 50))
    while block := [*islice(numbered, at_once)]:
        rows = {}
        for number, line in block:
            if text := line.partition("#")[0].strip():
                label = "" if ":" in (first := text.split(maxsplit=1)[0]) else first
                rows[number] = _QUERY.sub("", text[len(label) :])
                places.append(texts.setdefault(clean(label), len(texts)))
            elif "#" not in line:
                blank.append(number)
        try:
            parts = _load([*rows.values()])
        except ValueError:
            parts = _load([_mend(pairs, line, source.found) for line, pairs in rows.items()])
        for whole, part in zip((values, indices, counts), parts, strict=True):
            whole.frombytes(part.tobytes())
        lines.extend(rows)
    if not lines:
        raise InputError("it has no data rows")
    columns, starts = np.asarray(indices), np.cumsum([0, *counts], dtype=np.intc)
    asked, least = source.options.index_base, int(columns.min(initial=1))
    base = next(each for each in (asked, trained_base, least) if each is not None)
    if base > least:
        number = lines[int(np.searchsorted(starts, columns.argmin(), side="right")) - 1]
        why = "--index-base is 1" if asked else "the training file was read as counting from 1"
        text = f"line {number} has the feature index 0, but {why}: pass --index-base 0 wherever"
        source.found.fault(f"{text} a file that counts from 0 is read", ("--index-base", "0"))
    columns -= min(base, least)
    shape = len(lines), int(columns.max(initial=0)) + 1
    matrix = sparse.csr_array((np.asarray(values), columns, starts), shape=shape)
    return matrix, Texts([*texts], np.asarray(places), lines), base, blank.tolist()


def _load(rows: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, their indices, and how many each row has, if all are plainly written."""
    text = " ".join([*rows, "0:0"]).replace(" ", "\n").replace("\t", "\n")  # Arrow needs one line
    pairs = parse(pa.BufferReader(text.encode()), {"i": "int32", "v": "double"}, (":", False))
    indices, values = (np.from_dlpack(each.combine_chunks())[:-1] for each in pairs.columns)
    counts = np.array([row.count(":") for row in rows], np.intc)
    rising = np.diff(np.repeat(np.arange(len(rows)) * 2**32, counts) + indices) > 0
    usual = (np.abs(values) <= limits.MAX_MAGNITUDE) & (indices.view("u4") <= limits.MAX_FEATURES)
    if "x" in text.lower() or not (rising.all() and usual.all()):  # Arrow reads hexadecimal
        raise ValueError("some row needs a closer look")
    return values, indices, counts


def _mend(pairs: str, line: int, found: Findings) -> str:
    """Return a row's pairs sorted and plainly spelled, and say what is wrong with any."""
    values: dict[int, float] = {}
    for pair in pairs.split():
        digits, colon, text = pair.partition(":")
        value = parse_number(text, ".") if "," not in text else None
        if not colon or not digits.isdecimal():
            fault = "is not index:value with a whole index from 0 up"
        elif len(digits) > 18 or int(digits) > limits.MAX_FEATURES:
            fault = f"has a feature index over the limit of {limits.MAX_FEATURES:,}"
        elif value is None:
            fault = "has a value that is not a number (use a decimal point; leave gaps out)"
        elif abs(value) > limits.MAX_MAGNITUDE:
            fault = f"is infinite or over the limit of {limits.MAX_MAGNITUDE:g}"
        elif int(digits) in values:
            fault = "repeats a feature index"
        else:
            values[int(digits)] = value
            continue
        found.fault(f"line {line}: {quoted(pair)} {fault}")
        break
    return " ".join(f"{index}:{value!r}" for index, value in sorted(values.items()))
