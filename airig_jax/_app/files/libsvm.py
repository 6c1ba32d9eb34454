"""LIBSVM files. scikit-learn parses the features; this adds word labels and line numbers."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from airig_jax._app.files import limits
from airig_jax._app.files.cells import clean, parse_number
from airig_jax._app.files.labels import LabelColumn
from airig_jax._app.files.messages import InputError, quoted
from airig_jax._app.files.source import Source

_PAIR = re.compile(r"(?:qid|-?\d+):[^,;:|]*")
_COMMA_PAIR = re.compile(rf"{_PAIR.pattern}(,\d+)?")


@dataclass(frozen=True)
class IndexedRows:
    """A file's content, with each feature in the column of its index as written."""

    matrix: sparse.csr_array
    labels: LabelColumn

    def index_base(self, asked: int | None, trained: int | None = None) -> int:
        """Return the first index: as asked, else as in training, else 0 if that one is used."""
        base = trained if asked is None else asked
        zeros = np.flatnonzero(self.matrix.indices == 0)
        if base == 1 and len(zeros):
            row = np.searchsorted(self.matrix.indptr, zeros[0], side="right") - 1
            why = "--index-base is 1" if asked else "the training file was read as counting from 1"
            raise InputError(
                f"line {self.labels.lines[row]} has the feature index 0, but {why}: "
                "pass --index-base 0 wherever a file that counts from 0 is read"
            )
        return int(not len(zeros)) if base is None else base

    def features(self, base: int, width: int) -> sparse.csr_array:
        """Return exactly `width` features, from index `base` on."""
        matrix = self.matrix[:, base : base + width]
        matrix.resize((matrix.shape[0], width))
        matrix.eliminate_zeros()
        return matrix


def count_pair_lines(source: Source) -> tuple[int, int]:
    """Count the first lines that end in index:value pairs, and those that are not LIBSVM."""
    pairs = others = 0
    for line in source.head():
        tokens = line.partition("#")[0].split(maxsplit=6)[:6]
        if not tokens:
            continue
        rest = tokens if _PAIR.fullmatch(tokens[0]) else tokens[1:]
        # One pair with a comma is more likely a time of day and the next cell.
        pattern = _COMMA_PAIR if len(rest) > 1 else _PAIR
        if re.search("[,;|]", tokens[0]) or not all(map(pattern.fullmatch, rest)):
            others += 1
        elif rest:
            pairs += 1
    return pairs, others


def read_libsvm(source: Source) -> IndexedRows:
    """Parse every row; one with no label gets the label ""."""
    texts: dict[str, int] = {}
    blocks, places, lines = [], [], []
    for chunk in _chunks(source):
        blocks.append(_parse({line: pairs for line, _, pairs in chunk}))
        places += [texts.setdefault(label, len(texts)) for _, label, _ in chunk]
        lines += [line for line, _, _ in chunk]
    if not blocks:
        raise InputError("the file has no data rows")
    width = max(block.shape[1] for block in blocks)
    for block in blocks:
        block.resize((block.shape[0], width))
    labels = LabelColumn(list(texts), np.array(places), np.array(lines))
    return IndexedRows(sparse.vstack(blocks, format="csr"), labels)


def _chunks(source: Source) -> Iterator[list[tuple[int, str, str]]]:
    chunk, size = [], 0
    for number, line in enumerate(source.lines(), source.skip + 1):
        if text := line.partition("#")[0].strip():
            label = text.split(maxsplit=1)[0]
            label = "" if ":" in label else label
            chunk.append((number, clean(label), text[len(label) :]))
            size += len(text) + 20
        if size > 2**22:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _parse(rows: dict[int, str]) -> sparse.csr_array:
    try:
        return _load(list(rows.values()))
    except (ValueError, OverflowError):
        return _load([_mend(pairs, line) for line, pairs in rows.items()])


def _load(rows: list[str]) -> sparse.csr_array:
    from sklearn.datasets import load_svmlight_file  # slow to import, and tables do without

    text = "".join(f"0 {pairs}\n" for pairs in rows)
    matrix = sparse.csr_array(load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)[0])
    in_range = (np.abs(matrix.data) <= limits.MAX_MAGNITUDE).all()
    if "_" in text or not in_range or matrix.shape[1] > limits.MAX_FEATURES + 1:
        raise ValueError("some row needs a closer look")
    return matrix


def _mend(pairs: str, line: int) -> str:
    """Return a row's pairs sorted and plainly spelled, or say what is wrong with them."""
    values: dict[int, float] = {}
    for pair in pairs.split():
        digits, colon, text = pair.partition(":")
        if digits == "qid":
            continue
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
        raise InputError(f"line {line}: {quoted(pair)} {fault}")
    return " ".join(f"{index}:{value!r}" for index, value in sorted(values.items()))
