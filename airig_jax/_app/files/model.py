"""A trained linear classifier, and its file."""

import json
from dataclasses import asdict, dataclass
from typing import Any, cast

import msgspec
import numpy as np

from ..._storage.archive import read_archive, write_archive
from .cells import meaning
from .messages import InputError, Path, blaming
from .schema import Encoding

_KIND, _VERSION = "model", 2


@dataclass(frozen=True, eq=False)
class Model:
    """One row of weights for two classes, and otherwise one for each class against the rest."""

    encoding: Encoding
    weights: np.ndarray  # for the features that `encoding` gives, scaling included
    intercepts: np.ndarray
    C: float

    def scores(self, features: Any) -> np.ndarray:
        """A column for each row of weights, above zero where its class is favoured."""
        return np.column_stack([features @ row for row in self.weights]) + self.intercepts

    def classify(self, features: Any) -> np.ndarray:
        """Each row's place in the classes."""
        scores = self.scores(features)
        return scores.argmax(1) if len(self.weights) > 1 else (scores[:, 0] > 0).astype(int)


def signs(labels: Any, classes: tuple[str, ...]) -> list[np.ndarray]:
    """For each row of a model's weights, +1 where the label is its class and −1 elsewhere."""
    own = range(len(classes)) if len(classes) > 2 else [1]
    return [np.where(labels == each, 1, -1).astype(np.int8) for each in own]


def save_model(path: Path, model: Model) -> None:
    """Write `model` atomically. Raises `InputError`, leaving any earlier file as it was."""
    header = asdict(model.encoding)
    vectors = {name: header.pop(name) for name in ("offset", "scale")}
    one = 0 if len(model.weights) == 1 else ...  # two classes are stored as in version 1
    arrays = {"weights": model.weights[one]} | {k: v for k, v in vectors.items() if v is not None}
    header |= {"intercept": model.intercepts[one].tolist(), "C": float(model.C)}
    with blaming(path):
        try:
            _build(header, arrays)
        except ValueError as error:
            raise InputError(f"the model was not saved: {error}") from None
        write_archive(path, _KIND, _VERSION, header, arrays)


def load_model(path: Path) -> Model:
    """Read and check a model file of any version. Raises `InputError`."""
    try:
        with blaming(path):
            header, arrays = read_archive(path, _KIND, _VERSION)
    except (ValueError, OverflowError) as error:
        raise InputError(str(error)) from error
    try:
        return _build(header, arrays)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        lack = "it lacks " * isinstance(error, KeyError)
        raise InputError(f"{path} is a damaged model: {lack}{error}") from error


def _build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    json.dumps(header, allow_nan=False)  # raises unless every number is finite
    weights, scale = np.atleast_2d(arrays["weights"]), cast(Any, arrays.get("scale"))
    extras = {"width": weights.shape[1], "offset": arrays.get("offset"), "scale": scale}
    encoding = msgspec.convert(header | extras, Encoding)
    intercepts = np.atleast_1d(msgspec.convert(header["intercept"], float | list[float]))
    count, width, table = len(encoding.classes), encoding.width, encoding.table
    places = [table.label, *(column.position for column in table.columns)] if table else []
    checks = {
        "arrays": all(a.dtype.kind == "f" and np.isfinite(a).all() for a in arrays.values()),
        "classes": count == len(set(map(meaning, encoding.classes))) >= 2,
        "weights": weights.shape == (count if count > 2 else 1, max(width, 1)),
        "intercept": len(intercepts) == len(weights),
        "scale": scale is None or (scale.shape == (width,) and scale.min() > 0),
        "offset": np.shape(encoding.offset) == (() if encoding.sparse else np.shape(scale)),
        "delimiter": len(encoding.reading.delimiter or ",") == 1,
        "positions": not table or len({*places} & {*range(len(table.names))}) == len(places),
        "columns": not table or sum(column.width for column in table.columns) == width,
    }
    if failed := [name for name, holds in checks.items() if not holds]:
        raise ValueError(f"its {failed[0]!r} entry is not finite or does not fit the rest")
    return Model(encoding, weights, intercepts, msgspec.convert(header["C"], float))
