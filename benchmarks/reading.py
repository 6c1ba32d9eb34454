"""Time and memory of the command line's reader, beside pandas on CSV and scikit-learn on LIBSVM.

Each figure is from a fresh process. Time leaves out the imports, and memory is the whole process's.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file

from .svm_data import sparse_labelled
from .timing import print_table

READERS = {
    "airig": ("from airig_jax._app.files.dataset import read_training", "read_training(path)"),
    "pandas": ("from pandas import read_csv", "read_csv(path)"),
    "scikit-learn": ("from sklearn.datasets import load_svmlight_file", "load_svmlight_file(path)"),
}
SCRIPT = """
import re, sys, time
{}
path, began = sys.argv[1], time.perf_counter()
{}
seconds = time.perf_counter() - began
print([seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20])
"""


def files(rows: int, path: Path) -> Iterator[tuple[str, str]]:
    """Write each case to `path` in turn, and name it and its peer."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 100))).add_prefix("x")
    labels = rng.choice(["no", "yes"], rows)
    frame.assign(y=labels).to_csv(path, index=False)
    yield "CSV, 17 digits", "pandas"
    frame.round(4).assign(y=labels).to_csv(path, index=False)
    yield "CSV, 4 decimals", "pandas"
    words = {f"x{place}": rng.choice(["red", "a, b", "blue"], rows) for place in range(10)}
    frame.round(4).mask(frame > 2).assign(**words, y=labels).to_csv(path, index=False)
    yield "the same with gaps, and 10 columns of text", "pandas"
    dump_svmlight_file(*sparse_labelled(rows, 50_000, 50), str(path))
    yield "LIBSVM, 50 of 50,000 features in a row", "scikit-learn"
    dump_svmlight_file(frame.round(4), labels == "yes", str(path))
    yield "LIBSVM, all of 100", "scikit-learn"
    dump_svmlight_file(frame.round(4).mask(frame < 0.6, 0), labels == "yes", str(path))
    yield "LIBSVM, 27 of 100", "scikit-learn"


def measured(reader: str, path: Path, repeats: int) -> np.ndarray:
    """The least seconds and GiB."""
    command = [sys.executable, "-c", SCRIPT.format(*READERS[reader]), path]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(repeats)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short check")
    rows, repeats = (2000, 1) if parser.parse_args().quick else (200_000, 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")

        def lines() -> Iterator[list[object]]:
            for name, peer in files(rows, path):
                ours, theirs = (measured(reader, path, repeats) for reader in ("airig", peer))
                figures = np.column_stack([ours, theirs, ours / theirs]).ravel()
                yield [name, peer, *(f"{figure:.2g}" for figure in figures)]

        columns = ["s", "the peer's", "ratio", "peak, GiB", "the peer's", "ratio"]
        print_table([f"{rows:,} rows", "peer", *columns], lines())


if __name__ == "__main__":
    main()
