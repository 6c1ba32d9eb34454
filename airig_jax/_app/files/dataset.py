"""Reading a training file, and reading later files the same way. Both raise `InputError`."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import limits
from .applying import apply_table
from .cells import meaning
from .fitting import fit_table
from .labels import Texts
from .libsvm import count_pair_lines, read_libsvm
from .messages import Findings, InputError, Path, listed, printable, quoted
from .options import ReadOptions
from .schema import Dataset, Encoding, Reading
from .source import Source, open_source
from .table import Table

_UNSET = ReadOptions()


def read_training(path: Path, options: ReadOptions = _UNSET, standardize: bool = False) -> Dataset:
    """Read a labelled file and fit an encoding on it."""
    with open_source(path, options) as source:
        pairs, others = count_pair_lines(source.head)
        code_page = None if source.encoding.startswith("utf") else source.encoding
        reading = Reading(code_page, source.skip, header=options.header, single_quotes=True)
        is_libsvm = pairs >= max(1, others) and not options.delimiter
        data = _fit_libsvm(source, reading) if is_libsvm else fit_table(Table(source), reading)
    encoding, counts = data.encoding, np.bincount(data.labels)
    rare = [encoding.classes[each] for each in np.flatnonzero(counts == 1)]
    if rare and len(counts) > 2:
        source.found.notices.append(f"only one row has the class {listed(rare)}: is it misspelt?")
    if standardize:
        from sklearn.preprocessing import StandardScaler  # slow to import

        data = replace(data, features=_by_rows(data.features))
        scaler = StandardScaler(with_mean=not encoding.sparse).fit(data.features)
        offset = None if encoding.sparse else scaler.mean_
        encoding = replace(encoding, offset=offset, scale=scaler.scale_)
    return _finished(replace(data, encoding=encoding), path, source.found)


def read_encoded(
    path: Path, encoding: Encoding, options: ReadOptions = _UNSET, require_labels: bool = False
) -> Dataset:
    """Unless labels are required, absent ones give `labels=None`, and unusable ones a notice."""
    remembered = encoding.table.missing if encoding.table else ()
    options, labels = replace(options, missing=(*remembered, *options.missing)), None
    with open_source(path, options, encoding.reading.encoding) as source:
        found, (pairs, others), name = source.found, count_pair_lines(source.head), None
        if not encoding.table:
            features, column, empty = _apply_libsvm(source, encoding)
        elif pairs > others and not options.delimiter and encoding.reading.delimiter != ":":
            raise InputError("the model was trained on a table, and this is a LIBSVM file")
        else:
            empty = (table := Table(source, encoding)).empty_lines
            features, column, name = apply_table(table, encoding.table, encoding)
        if empty and not require_labels:
            found.notices.append(f"line {listed(empty, 20)} is empty, and gets no prediction")
        if column and column.classes(options):
            flaws = found if require_labels else Findings(found.notices)
            labels = column.numbered(encoding.classes, options, flaws)
            found.notices += [f"{text}. The file's labels are ignored" for text in flaws.faults]
            labels = None if flaws.faults else labels
        elif require_labels:
            raise InputError("there are no labels to test against; --label names their column")
    data = Dataset(_by_rows(features), labels, encoding, None if labels is None else name)
    return _finished(data, path, found)


def _by_rows(features: Any) -> Any:
    """Sums depend on the order in memory, and stored models and checkpoints on their last bits."""
    return np.ascontiguousarray(features) if isinstance(features, np.ndarray) else features


def _finished(data: Dataset, path: Path, found: Findings) -> Dataset:
    features, encoding = data.features, data.encoding
    if encoding.scale is not None and encoding.sparse:
        features.data /= encoding.scale[features.indices]
    elif encoding.scale is not None:
        features -= encoding.offset
        features /= encoding.scale
    if found.missing_cells:
        text = "a number takes its column's training mean, and a text is a category of its own"
        found.notices.append(f"{found.missing_cells} missing cell(s): {text}")
    notices = tuple(printable(f"{path}: {notice}") for notice in found.notices)
    return replace(data, missing_cells=found.missing_cells, notices=notices)


def _fit_libsvm(source: Source, reading: Reading) -> Dataset:
    options, found = source.options, source.found
    if options.label is not None or options.drop or options.categorical:
        found.fault("--label, --drop and --categorical are for tables, and this is LIBSVM")
    features, column, base, _ = read_libsvm(source, None)
    if not features.nnz and not found.faults:
        found.fault("no row has a feature")
    if unfit := column.why_not_labels(options):
        raise InputError(unfit)
    features.eliminate_zeros()
    (count, width), classes = features.shape, column.classes(options)
    sparse = count * width > min(4 * features.nnz, limits.MAX_DENSE_CELLS)
    encoding = Encoding(classes, width, sparse, reading, index_base=base)
    labels = column.numbered(classes, options, found)
    return Dataset(features if sparse else features.toarray(), labels, encoding)


def _apply_libsvm(source: Source, encoding: Encoding) -> tuple[Any, Texts | None, list[int]]:
    first, notices = source.head[0].strip(), source.found.notices
    is_row = count_pair_lines([first])[0] or meaning(first) in map(meaning, encoding.classes)
    if encoding.reading.skip and source.options.skip is None and not is_row:
        source = replace(source, skip=encoding.reading.skip)
        notices.append(f"skipped {source.skip} line(s), as in training: {quoted(first)}")
    pairs, others = count_pair_lines(source.head)
    if others > pairs:
        raise InputError("the model was trained on a LIBSVM file, and this is not one")
    features, column, _, blank = read_libsvm(source, encoding.index_base)
    if beyond := int((features.indices >= encoding.width).sum()):
        notices.append(f"ignored {beyond} value(s) beyond the {encoding.width} trained features")
    features.resize((features.shape[0], encoding.width))
    cells = 0 if encoding.sparse else features.shape[0] * encoding.width
    limits.check(cells, limits.MAX_DENSE_CELLS, "cells")
    return features if encoding.sparse else features.toarray(), column, blank
