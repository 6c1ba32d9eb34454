"""The training data that the flags name, and what every report says about a file."""

import argparse
import csv
import tempfile
from pathlib import Path
from typing import Any

from ..files import ReadOptions
from ..files.dataset import Dataset, read_training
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
    return {
        "rows": rows,
        "features": features,
        "missing_cells": data.missing_cells,
        "classes": list(data.encoding.classes),
        "notices": list(data.notices),
    }


def described(data: Dataset) -> str:
    rows, features = data.features.shape
    return f"{rows:,} rows, {features:,} features, {data.missing_cells:,} missing cells"


def _write_breast_cancer(path: Path) -> None:
    from sklearn.datasets import load_breast_cancer  # slow to import

    bundle = load_breast_cancer()
    diagnoses = bundle.target_names[bundle.target]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*bundle.feature_names, "diagnosis"])
        writer.writerows([*row, name] for row, name in zip(bundle.data, diagnoses, strict=True))
