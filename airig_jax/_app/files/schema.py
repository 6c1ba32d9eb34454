"""What is read from a file, and remembered of it. Defaults are those of model format 1."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Column:
    """How a column becomes features: one for numbers, or one for each category."""

    position: int
    fill: float = 0.0  # for a missing number
    categories: tuple[str, ...] | None = None  # "" stands for a missing cell
    unit: str = ""  # a sign around the numbers
    span: tuple[float, float] | None = None

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)


@dataclass(frozen=True)
class TableSchema:
    names: tuple[str, ...]  # of all the columns; "" where the file gave none
    label: int
    columns: tuple[Column, ...]  # those that became features
    missing: tuple[str, ...]  # the user's own marks


@dataclass(frozen=True)
class Reading:
    """How the text was read. It settles what a later file leaves open."""

    encoding: str | None = None  # unless the text showed it
    skip: int = 0
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None  # unless no number had a mark
    header: bool | None = None  # if a flag said so
    single_quotes: bool = False  # whether they may enclose cells


@dataclass(frozen=True, eq=False)
class Encoding:
    """All that turns a file into features and classes as in training."""

    classes: tuple[str, ...]  # in order, as the user wrote them
    width: int
    sparse: bool
    reading: Reading = Reading()
    table: TableSchema | None = None  # None for LIBSVM
    index_base: Literal[0, 1] = 1
    offset: Any = None  # features are (raw - offset) / scale
    scale: Any = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A file's rows, all of them and in order."""

    features: Any  # float64: a NumPy array, or a SciPy CSR array if `encoding.sparse`
    labels: Any  # an array of places in `encoding.classes`, or None
    encoding: Encoding
    label_column: str | int | None = None  # its name, or else its number from 1
    missing_cells: int = 0
    notices: tuple[str, ...] = ()  # printable lines, each starting with the file's name
