"""From a path to lines of text: compression, encoding and line ends."""

import bz2
import codecs
import gzip
import mmap
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from . import limits
from .messages import Findings, InputError, Path, blaming, quoted
from .options import ReadOptions

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # before UTF-16, whose mark starts it
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    "a zip archive or a spreadsheet": "PK\x03\x04|\xd0\xcf\x11\xe0",
    "an xz, zstd, 7z or tar archive": "\xfd7zXZ|\\(\xb5/\xfd|7z\xbc\xaf|(?s:.{257})ustar[\0 ]",
    "a NumPy array": "\x93NUMPY",
    "a Parquet file": "PAR1\x15",
    "a PDF document": "%PDF-",
    "JSON": r'\s*(\[\s*[\[{]|\{\s*")',
    "a web page or XML": r"(?i)\s*<(\?xml|!doctype|html)",
    "Weka's ARFF": r"(?i)(\s*%[^\r\n]*[\r\n])*\s*@relation\s",
    "a Git LFS pointer to the data, which `git lfs pull` fetches": r"version \S+git-lfs\S+\s+oid ",
}
# Western text has accents here and there; other scripts and UTF-8 have runs of high bytes.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xdf][\x80-\xbf]"
    rb"|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
)


@dataclass(frozen=True)
class Source:
    """A text file, which can be read again and again, and what has been found in it."""

    path: Path
    options: ReadOptions
    found: Findings
    encoding: str
    skip: int

    def lines(self, first: int = 0) -> Iterator[str]:
        """Yield the lines from number `first` or `skip + 1` on, with spaces for NULs."""
        with open(self.path, encoding=self.encoding) as text:
            for line in islice(text, max(self.skip, first - 1), None):
                # Joined files have a byte-order mark inside; DOS ends a file with Ctrl-Z.
                yield line.strip("\ufeff\x1a").replace("\0", " ")

    @cached_property
    def head(self) -> list[str]:
        """Enough of the first lines to tell the layout."""
        lines, size = [], 0
        for line in self.lines():
            lines.append(line)
            size += len(line) + 200 if line.strip() else 0
            if size > 200_000 and len(lines) >= 30:
                break
        return lines


@contextmanager
def open_source(path: Path, options: ReadOptions, trained: str | None = None) -> Iterator[Source]:
    """Open a file and find its encoding, which may be the one of the `trained` file."""
    with blaming(path) as found, open(path, "rb") as file, ExitStack() as stack:
        limits.check(os.fstat(file.fileno()).st_size, limits.MAX_BYTES, "bytes")
        packed = re.match(rb"(\x1f\x8b)|BZh\d(1AY&SY|\x17rE8P)", file.peek(10))
        if packed or not os.path.isfile(path) or os.fspath(path).startswith("/dev/"):
            path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "text")
            _copy((gzip if packed[1] else bz2).open(file) if packed else file, path)
        encoding = _find_encoding(path, options.encoding, trained, found)
        source = Source(path, options, found, encoding, options.skip or 0)
        if not "".join(source.head).strip():
            raise InputError("the file is empty" + (" after --skip" if options.skip else ""))
        yield source


def _copy(stream: Any, path: Path) -> None:
    try:
        with open(path, "wb") as copy:
            while block := stream.read(2**22):
                if not copy.tell():
                    _refuse_other_formats(block)
                limits.check(copy.tell() + copy.write(block), limits.MAX_BYTES, "bytes")
    except (EOFError, OSError, zlib.error) as error:
        if getattr(error, "errno", None):  # the disk's fault, not the file's
            raise
        raise InputError(f"the compressed file is damaged or cut short ({error})") from None


def _refuse_other_formats(start: bytes) -> None:
    text = start.decode(_marked_encoding(start) or "latin-1", "replace").lstrip("\ufeff")
    for name, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, text):
            raise InputError(f"this is {name}; airig reads CSV and LIBSVM text")
    text = text[:4096]
    controls = len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1e]", text))
    if controls > len(text) / 50 or text.count("\0") > 0.7 * len(text):
        raise InputError("this is binary data, not CSV or LIBSVM text")


def _marked_encoding(start: bytes, asked: str | None = None) -> str | None:
    # A byte-order mark outranks the flag, which may be meant for the run's other file.
    marked = [name for name, marks in _BYTE_ORDER_MARKS.items() if start.startswith(marks)]
    # Without a mark, UTF-16 shows in the zero half of each digit and delimiter.
    even, odd = start[0:4096:2].count(0), start[1:4096:2].count(0)
    wide = max(even, odd) > max(4 * min(even, odd), min(len(start), 4096) / 6)
    unmarked = ("utf-16-le" if odd > even else "utf-16-be") if wide else None
    return marked[0] if marked else asked or unmarked


def _find_encoding(path: Path, asked: str | None, trained: str | None, found: Findings) -> str:
    with open(path, "rb") as file:
        _refuse_other_formats(start := file.read(2**16))
        encoding = (declared := _marked_encoding(start, asked)) or "utf-8"
        if not (line := _first_undecodable_line(path, encoding)):
            return encoding
        foreign = _NOT_WESTERN.search(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    guess = None if declared else trained or (None if foreign else "cp1252")
    if guess and not _first_undecodable_line(path, guess):
        text = f"line {line} is not UTF-8, so the file is read as {guess}"
        found.notices.append(f"{text}; if letters look wrong, name the code page with --encoding")
        return guess
    advice = "name the file's encoding with --encoding (such as cp1251 or gbk), or save it as UTF-8"
    raise InputError(f"line {line} is not valid {encoding} text: {advice}")


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    try:
        with open(path, encoding=encoding, newline="") as text:
            while text.read(2**16):
                pass
    except LookupError:
        raise InputError(f"{quoted(encoding)} is not a known text encoding") from None
    except UnicodeError:
        with suppress(UnicodeError), open(path, encoding=encoding, errors="replace") as text:
            return next((n for n, line in enumerate(text, 1) if "\ufffd" in line), 1)
        return 1
    return None
