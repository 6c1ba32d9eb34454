"""The training data that the flags name, and what every report says about a file."""

import argparse
import csv
import tempfile
from pathlib import Path
from typing import Any

from ..files import ReadOptions
from ..files.dataset import read_training
from ..files.model import Model
from ..files.schema import Dataset
from .output import note


def training_data(args: argparse.Namespace) -> Dataset:
    options = ReadOptions.from_args(args)
    note(f"Reading {source_name(args)}")
    if args.file is not None:
        return read_training(args.file, options, standardize=args.standardize)
    # As a table it gets named columns, and obeys the same flags as any other.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "breast-cancer.csv")
        _write_breast_cancer(path)
        return read_training(path, options, standardize=args.standardize)


def source_name(args: argparse.Namespace) -> str:
    return "scikit-learn's breast-cancer data" if args.file is None else args.file


def facts(data: Dataset) -> dict[str, Any]:
    rows, features = data.features.shape
    table = data.encoding.table
    names = [name or place + 1 for place, name in enumerate(table.names)] if table else []
    used = {each.position: each for each in table.columns} if table else {}
    unused = set(range(len(names))) - {*used, table and table.label}
    return {
        "rows": rows,
        "features": features,
        "missing_cells": data.missing_cells,
        "classes": list(data.encoding.classes),
        "label_column": data.label_column,
        "left_out": [names[place] for place in sorted(unused)],
        "one_hot": [
            {"column": names[place], "categories": column.width}
            for place, column in used.items()
            if column.categories is not None
        ],
        "notices": list(data.notices),
    }


def described(data: Dataset) -> str:
    rows, features = data.features.shape
    return f"{rows:,} rows, {features:,} features, {data.missing_cells:,} missing cells"


def understood(data: Dataset) -> list[tuple[str, str]]:
    """The lines of a summary that say how the file was read."""
    lines, found = [("data", described(data))], facts(data)
    if data.encoding.table:
        one_hot = ["{column!r} ({categories:,} categories)".format(**c) for c in found["one_hot"]]
        lines += [
            ("label", "none" if data.labels is None else f"column {data.label_column!r}"),
            ("left out", ", ".join(f"column {each!r}" for each in found["left_out"]) or "none"),
            ("one-hot", ", ".join(f"column {each}" for each in one_hot) or "none"),
        ]
    classes = data.encoding.classes
    if len(classes) == 2:
        return [*lines, ("classes", "{} (negative), {} (positive)".format(*classes))]
    return [*lines, ("classes", f"{len(classes)}, each against the rest: {', '.join(classes)}")]


def accuracy(model: Model, data: Dataset) -> float:
    return float((model.classify(data.features) == data.labels).mean())


def _write_breast_cancer(path: Path) -> None:
    from sklearn.datasets import load_breast_cancer  # slow to import

    bundle = load_breast_cancer()
    diagnoses = bundle.target_names[bundle.target]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*bundle.feature_names, "diagnosis"])
        writer.writerows([*row, name] for row, name in zip(bundle.data, diagnoses, strict=True))
