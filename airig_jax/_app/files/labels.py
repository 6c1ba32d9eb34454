"""Two classes: as the user wrote them, and as -1 and +1."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from airig_jax._app.files.cells import meaning
from airig_jax._app.files.messages import InputError, listed, quoted


@dataclass(frozen=True)
class LabelColumn:
    """The distinct texts in order of appearance, and each row's place in them and line."""

    texts: Sequence[str]
    places: np.ndarray
    lines: np.ndarray

    def first_line(self, text: str) -> int:
        return int(self.lines[np.argmax(self.places == self.texts.index(text))])


def find_classes(column: LabelColumn, missing: frozenset[str], advice: str = "") -> tuple[str, str]:
    """Return the negative and the positive class, each in its first spelling."""
    spellings: dict[Decimal | str, str] = {}
    for text in column.texts:
        if text.casefold() in missing:
            raise InputError(
                f"line {column.first_line(text)}: the label is missing. "
                f"Fill it in or remove the row{advice}"
            )
        spellings.setdefault(meaning(text), text)
    found = list(spellings.values())
    if len(found) == 1:
        raise InputError(
            f"there is only one class, {quoted(found[0])}, and training needs two{advice}"
        )
    if len(found) > 2:
        counts = dict(zip(column.texts, np.bincount(column.places), strict=True))
        rarest = min(found, key=counts.__getitem__)
        raise InputError(
            f"there are {len(found)} different labels ({listed(found)}), and training needs "
            f"exactly two; the rarest, {quoted(rarest)}, is on line "
            f"{column.first_line(rarest)}{advice}"
        )
    negative, positive = sorted(spellings, key=lambda key: (isinstance(key, str), key))
    return spellings[negative], spellings[positive]


def to_signs(
    column: LabelColumn, classes: tuple[str, str], missing: frozenset[str], notices: list[str]
) -> np.ndarray:
    """Return -1.0 or +1.0 for each row."""
    exact = dict(zip(map(meaning, classes), (-1.0, 1.0), strict=True))
    bare = {meaning(name.rstrip(".")): exact[meaning(name)] for name in classes}
    signs, stopped = [], []
    for text in column.texts:
        sign = exact.get(meaning(text))
        if sign is None and len(bare) == 2 and (sign := bare.get(meaning(text.rstrip(".")))):
            stopped.append(text)
        if sign is None:
            gone = text.casefold() in missing
            fault = "is missing" if gone else f"{quoted(text)} is not one of {listed(classes)}"
            raise InputError(f"line {column.first_line(text)}: the label {fault}")
        signs.append(sign)
    if stopped:
        notices.append(
            f"matched the labels {listed(stopped)} to {listed(classes)}, "
            "which differ by a full stop"
        )
    return np.array(signs)[column.places]
