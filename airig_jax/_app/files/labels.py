"""The classes, as the user wrote them, and each row's number among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import is_fraction, meaning
from .messages import Findings, listed, quoted
from .options import ReadOptions

_LIMITS, _LIMITS_WITH_FRACTIONS = (10, 1000), (2, 10)  # classes always taken, and ever


class Texts(NamedTuple):
    """A column's clean texts in order of appearance, and each row's place in them and line."""

    texts: list[str]
    places: np.ndarray
    lines: Sequence[int]

    def classes(self, options: ReadOptions) -> tuple[str, ...]:
        """The different labels in order, each in its first spelling."""
        first = {meaning(text): text for text in self.texts[::-1] if not options.is_missing(text)}
        return tuple(first[key] for key in sorted(first, key=lambda k: (isinstance(k, str), k)))

    def why_not_labels(self, options: ReadOptions) -> str:
        """Why training cannot use them, or "" if it can."""
        classes, rows = self.classes(options), len(self.lines)
        if len(classes) < 2:
            there = f"only one class, {quoted(classes[0])}" if classes else "no label"
            return f"there is {there}, and training needs two"
        few, most = _LIMITS_WITH_FRACTIONS if any(map(is_fraction, classes)) else _LIMITS
        text = f"{rows:,} rows have {len(classes):,} different labels ({listed(classes, 4)})"
        too_many = len(classes) > min(most, max(few, rows / 2))
        return f"{text}, which look like measurements or names, not classes" if too_many else ""

    def numbered(self, classes: Sequence[str], options: ReadOptions, found: Findings) -> np.ndarray:
        """Each row's place in `classes`. A row that has none is a fault."""
        exact = {meaning(name): number for number, name in enumerate(classes)}
        bare = {meaning(name.rstrip(".")): number for number, name in enumerate(classes)}
        loose = bare if len(bare) == len(classes) else {}
        near = {text: loose.get(meaning(text.rstrip(".")), -1) for text in self.texts}
        known = {text: exact.get(meaning(text), number) for text, number in near.items()}
        if stopped := [t for t, number in known.items() if number >= 0 and meaning(t) not in exact]:
            text = f"matched the labels {listed(stopped)} to {listed(classes)}"
            found.notices.append(f"{text}, which differ by a full stop")
        numbers = np.take([*known.values()], self.places)
        if rows := np.flatnonzero(numbers < 0).tolist():
            text, lines = self.texts[self.places[rows[0]]], listed([self.lines[r] for r in rows])
            other = f"{quoted(text)} is not one of {listed(classes)}"
            absent = "is missing: fill it in, or remove the row"
            found.fault(f"line {lines}: the label {absent if options.is_missing(text) else other}")
        return numbers
