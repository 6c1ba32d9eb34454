"""From a path to lines of text: compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from airig_jax._app.files import limits
from airig_jax._app.files.messages import InputError, quoted
from airig_jax._app.files.options import ReadOptions

_BLOCK = 2**22
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\xfd7zXZ": "an xz archive",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
}


@dataclass(frozen=True)
class Source:
    """A text file held in memory, so that a pipe too can be read more than once."""

    data: bytes
    encoding: str
    skip: int

    def lines(self) -> Iterator[str]:
        """Yield the lines from number `skip + 1` on, free of NULs."""
        with io.TextIOWrapper(io.BytesIO(self.data), self.encoding) as text:
            for line in islice(text, self.skip, None):
                # Joined files have a byte-order mark inside; DOS ends a file with Ctrl-Z.
                yield line.strip("\ufeff\x1a").replace("\0", " ")

    def head(self) -> list[str]:
        """Return enough of the first lines to tell the layout."""
        lines, size = [], 0
        for line in self.lines():
            lines.append(line)
            size += len(line) + 200 if line.strip() else 0
            if size > 200_000 and len(lines) >= 30:
                break
        return lines


def open_source(path: str | os.PathLike[str], options: ReadOptions, notices: list[str]) -> Source:
    """Load a file and find its encoding."""
    data = _read_bytes(path)
    source = Source(data, _find_encoding(data, options.encoding, notices), options.skip or 0)
    if not any(line.strip() for line in source.lines()):
        raise InputError("the file is empty" + (" after --skip" if options.skip else ""))
    return source


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        start = file.peek(10)
        if start.startswith(b"\x1f\x8b"):
            unpack = gzip.open
        elif re.match(rb"BZh\d(1AY&SY|\x17rE8P)", start):
            unpack = bz2.open  # type: ignore[assignment]
        else:
            return _read_limited(file)
        try:
            with unpack(file) as unpacked:
                return _read_limited(unpacked)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"the compressed file is damaged or cut short ({error})") from None


def _read_limited(file: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while block := file.read(_BLOCK):
        if not content.tell():
            _refuse_binary(block[:4096])
        content.write(block)
        if content.tell() > limits.MAX_BYTES:
            raise InputError(f"the text is longer than the limit of {limits.MAX_BYTES:,} bytes")
    return content.getvalue()


def _refuse_binary(start: bytes) -> None:
    for magic, name in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"this is {name}: unpack it, or save it as CSV or LIBSVM text")
    text = start.decode(_marked_encoding(start) or "latin-1", "replace")
    controls = len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1e]", text))
    if controls > len(text) / 50 or text.count("\0") > 0.7 * len(text):
        raise InputError("this is binary data, not CSV or LIBSVM text")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and delimiter.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), min(len(data), 4096) / 6):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _find_encoding(data: bytes, asked: str | None, notices: list[str]) -> str:
    marked = _marked_encoding(data)
    # A byte-order mark outranks the flag, which may be meant for the run's other file.
    declared = marked if data.startswith(tuple(_BYTE_ORDER_MARKS)) else asked or marked
    encoding = declared or "utf-8"
    line = _first_undecodable_line(data, encoding)
    if line is None:
        return encoding
    if not declared and _looks_western(data):
        notices.append(
            f"line {line} is not UTF-8, so the file is read as Windows-1252; "
            "if letters look wrong, name the code page with --encoding"
        )
        return "cp1252"
    raise InputError(
        f"line {line} is not valid {encoding} text: name the file's encoding with --encoding "
        "(such as cp1252, cp1251, shift_jis or gbk), or save it as UTF-8"
    )


def _first_undecodable_line(data: bytes, encoding: str) -> int | None:
    try:
        with io.TextIOWrapper(io.BytesIO(data), encoding) as text:
            while text.read(_BLOCK):
                pass
    except LookupError:
        raise InputError(f"--encoding {quoted(encoding)} is not a known text encoding") from None
    except UnicodeError:
        try:
            with io.TextIOWrapper(io.BytesIO(data), encoding, "replace") as text:
                return next((n for n, line in enumerate(text, 1) if "\ufffd" in line), 1)
        except UnicodeError:
            return 1
    return None


def _looks_western(data: bytes) -> bool:
    """Western text has accents here and there; other scripts and UTF-8 have runs of high bytes."""
    return (
        not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data)
        and not re.search(rb"(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])", data)
        and data.decode("utf-8", "ignore").isascii()
    )
