"""The flags that settle what a file leaves open. Kept free of heavy imports, for `--help`."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

from .cells import clean

_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"})


@dataclass(frozen=True)
class ReadOptions:
    """One field a flag; `None` leaves the choice to the file's content."""

    label: str | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    header: bool | None = None
    skip: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index_base: int | None = None

    @cached_property
    def missing_marks(self) -> frozenset[str]:
        return _MISSING | {clean(mark).casefold() for mark in self.missing}

    def is_missing(self, text: str) -> bool:
        return text.casefold() in self.missing_marks

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> Self:
        """Collect the flags that `add_read_options` declared."""
        given = {field.name: getattr(args, field.name, None) for field in fields(cls)}
        return cls(**{name: value for name, value in given.items() if value is not None})


def add_read_options(parser: argparse.ArgumentParser, *, training: bool = True) -> None:
    """Declare the flags; without `training`, leave out those that a saved model has settled."""
    add = parser.add_argument_group(
        "reading files", "Ordinary files need none of these. COLUMN is a name, or a number from 1."
    ).add_argument
    default = "the last" if training else "as in training"
    add("--label", metavar="COLUMN", help=f"the column of labels (default: {default})")
    if training:
        add("--drop", action="append", metavar="COLUMN", help="leave a column out; repeatable")
        add("--categorical", action="append", metavar="COLUMN", help="one-hot encode; repeatable")
    add("--missing", action="append", metavar="TEXT", help="a mark of missing cells; repeatable")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip", type=_line_count, metavar="N", help="ignore the first N lines")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251 or shift_jis")
    add("--index-base", type=int, choices=(0, 1), help="the first feature index of LIBSVM files")


def _line_count(text: str) -> int:
    if not text.isdecimal() or len(text) > 9:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return character
