"""Reading a training file, and reading later files the same way."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from airig_jax._app.files import limits
from airig_jax._app.files.cells import missing_marks
from airig_jax._app.files.columns import Filled, TableSchema, apply_schema, assemble, fit_table
from airig_jax._app.files.labels import LabelColumn, find_classes, to_signs
from airig_jax._app.files.layout import Vocabulary
from airig_jax._app.files.libsvm import count_pair_lines, read_libsvm
from airig_jax._app.files.matching import match_columns
from airig_jax._app.files.messages import InputError, blaming, printable
from airig_jax._app.files.options import ReadOptions
from airig_jax._app.files.source import Source, open_source
from airig_jax._app.files.table import Table, read_table

_NO_FLAGS = ReadOptions()


@dataclass(frozen=True, eq=False)
class Encoding:
    """All that turns a file into features and signs as in training."""

    classes: tuple[str, str]  # for -1 and +1, as the user wrote them
    width: int
    sparse: bool = False
    schema: TableSchema | None = None  # None for LIBSVM
    index_base: int = 1
    offset: np.ndarray | None = None  # features are (raw - offset) / scale
    scale: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A file's rows, all of them and in order."""

    features: Any  # float64: a NumPy array, or a SciPy CSR array if `encoding.sparse`
    labels: np.ndarray | None  # -1.0 and +1.0
    encoding: Encoding
    missing_cells: int = 0
    notices: tuple[str, ...] = ()  # printable lines, each starting with the file's name


def read_training(
    path: str | os.PathLike[str], options: ReadOptions = _NO_FLAGS, *, standardize: bool = False
) -> Dataset:
    """Read a labelled file and fit an encoding on it. Raises `InputError`."""
    notices: list[str] = []
    with blaming(path):
        source = open_source(path, options, notices)
        pairs, others = count_pair_lines(source)
        is_libsvm = pairs >= max(1, others) and not options.delimiter
        data = _fit_libsvm(source, options) if is_libsvm else _fit_table(source, options, notices)
        return _with_notices(standardized(data) if standardize else data, path, notices)


def read_encoded(
    path: str | os.PathLike[str],
    encoding: Encoding,
    options: ReadOptions = _NO_FLAGS,
    *,
    require_labels: bool = False,
) -> Dataset:
    """Read a file as the training file was read. Raises `InputError`.

    Unless labels are required, absent ones give `labels=None`, and unusable ones a notice too.
    """
    notices: list[str] = []
    with blaming(path):
        source = open_source(path, options, notices)
        if encoding.schema:
            features, column, gaps = _apply_table(source, encoding, options, notices)
        else:
            features, column, gaps = _apply_libsvm(source, encoding, options, notices)
        missing, labels = missing_marks(options.missing), None
        if column and any(text.casefold() not in missing for text in column.texts):
            try:
                labels = to_signs(column, encoding.classes, missing, notices)
            except InputError as error:
                if require_labels:
                    raise
                notices.append(f"{error}, so the file's labels are ignored")
        elif require_labels:
            raise InputError("there are no labels to test against; --label names their column")
        data = Dataset(_scaled(features, encoding), labels, encoding, gaps)
        return _with_notices(data, path, notices)


def standardized(data: Dataset) -> Dataset:
    """Give unscaled data unit variance, and zero mean unless it is sparse."""
    from sklearn.preprocessing import StandardScaler  # slow to import

    scaler = StandardScaler(with_mean=not data.encoding.sparse).fit(data.features)
    offset = None if data.encoding.sparse else scaler.mean_
    encoding = replace(data.encoding, offset=offset, scale=scaler.scale_)
    return replace(data, features=_scaled(data.features, encoding), encoding=encoding)


def _scaled(features: Any, encoding: Encoding) -> Any:
    if encoding.scale is None:
        return features
    if encoding.sparse:
        features = features.copy()
        features.data /= encoding.scale[features.indices]
    else:
        features = features - encoding.offset
        features /= encoding.scale
    return features


def _with_notices(data: Dataset, path: str | os.PathLike[str], notices: list[str]) -> Dataset:
    if data.missing_cells:
        notices.append(
            f"{data.missing_cells} missing cell(s): a number takes its column's training mean, "
            "and a text is a category of its own"
        )
    return replace(data, notices=tuple(printable(f"{path}: {notice}") for notice in notices))


def _fit_libsvm(source: Source, options: ReadOptions) -> Dataset:
    if options.label is not None or options.drop or options.categorical:
        raise InputError("--label, --drop and --categorical are for tables, and this is LIBSVM")
    rows = read_libsvm(source)
    if not rows.matrix.nnz:
        raise InputError("no row has a feature")
    missing = missing_marks(options.missing)
    classes = find_classes(rows.labels, missing)
    base = rows.index_base(options.index_base)
    features = rows.features(base, rows.matrix.shape[1] - base)
    count, width = features.shape
    sparse = count * width > min(4 * features.nnz, limits.MAX_DENSE_CELLS)
    encoding = Encoding(classes, width, sparse, index_base=base)
    labels = to_signs(rows.labels, classes, missing, [])
    return Dataset(features if sparse else features.toarray(), labels, encoding)


def _apply_libsvm(
    source: Source, encoding: Encoding, options: ReadOptions, notices: list[str]
) -> tuple[Any, LabelColumn | None, int]:
    pairs, others = count_pair_lines(source)
    if others > pairs:
        raise InputError("the model was trained on a LIBSVM file, and this is not one")
    rows = read_libsvm(source)
    base = rows.index_base(options.index_base, encoding.index_base)
    if beyond := int((rows.matrix.indices >= base + encoding.width).sum()):
        notices.append(f"ignored {beyond} value(s) beyond the {encoding.width} trained features")
    features = rows.features(base, encoding.width)
    if not encoding.sparse:
        limits.check_dense(*features.shape)
        features = features.toarray()
    return features, rows.labels, 0


def _fit_table(source: Source, options: ReadOptions, notices: list[str]) -> Dataset:
    table = read_table(source, options, notices)
    schema, filled = fit_table(table, options, notices)
    column, missing = _label_column(table, schema.label), missing_marks(options.missing)
    advice = f". The labels were taken from column {table.title(schema.label)}: --label picks one"
    if not table.has_header:
        advice += ", and --header reads the first row as names"
    classes = find_classes(column, missing, advice)
    width = sum(each.width for each in schema.columns)
    sparse = width > max(1000, 4 * len(filled)) or width * len(table.lines) > limits.MAX_DENSE_CELLS
    encoding = Encoding(classes, width, sparse, schema)
    labels = to_signs(column, classes, missing, [])
    return Dataset(assemble(filled, sparse), labels, encoding, _count_missing(filled))


def _apply_table(
    source: Source, encoding: Encoding, options: ReadOptions, notices: list[str]
) -> tuple[Any, LabelColumn | None, int]:
    schema = encoding.schema
    assert schema
    pairs, others = count_pair_lines(source)
    if pairs > others and not options.delimiter:
        raise InputError("the model was trained on a table, and this is a LIBSVM file")
    options = replace(options, missing=(*schema.missing, *options.missing))
    words = {word for column in schema.columns for word in column.categories or ()}
    known = Vocabulary([name for name in schema.names if name], {*words, *encoding.classes})
    table = read_table(source, options, notices, known)
    places, label = match_columns(table, schema, encoding.classes, options.label, notices)
    filled = apply_schema(table, schema, places, options, notices)
    column = None if label is None else _label_column(table, label)
    return assemble(filled, encoding.sparse), column, _count_missing(filled)


def _label_column(table: Table, place: int) -> LabelColumn:
    return LabelColumn(*table.distinct(place), table.lines)


def _count_missing(filled: list[Filled]) -> int:
    return sum(each.missing_cells for each in filled)
