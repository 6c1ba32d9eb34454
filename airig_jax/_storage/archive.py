"""The one on-disk container: a zip of NumPy arrays with a versioned JSON header, and no pickle."""

import functools
import json
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

_HEADER = "header"


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` whole, with its mode, or else vanishes."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        old = target.stat() if target.exists() else None
        # A private file's new content must not be readable even as a draft.
        opener = functools.partial(os.open, mode=0o600 if old else 0o666)
        with open(draft, "xb", opener=opener) as file:
            if old:
                with suppress(OSError, AttributeError):  # not every user or file system may
                    os.chown(draft, -1, old.st_gid)
                with suppress(OSError):
                    os.chmod(draft, stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Store `header` and `arrays` atomically as format `version` of `kind`."""
    text = json.dumps({**header, "format": f"airig {kind}", "version": version})
    members: dict[str, Any] = {**arrays, _HEADER: np.frombuffer(text.encode(), np.uint8)}
    with atomic_write(path) as file:
        np.savez(file, **members)


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a `kind` file no newer than `version`, or say why not."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                arrays = {name: np.asarray(stored[name]) for name in stored.files}
            header = json.loads(arrays.pop(_HEADER).tobytes())
            found_format, found_version = str(header["format"]), int(header["version"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            MemoryError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is damaged, or is not an airig {kind}: {error}") from error
    if found_format != f"airig {kind}":
        raise ValueError(f"{path} is not an airig {kind}: its format is {found_format!r}")
    if found_version > version:
        raise ValueError(
            f"{path} has {kind} format version {found_version}, newer than the version {version} "
            "that this release reads: upgrade airig_jax"
        )
    return header, arrays
