"""The folder of compiled programs. Whoever can write to it can run code, so it must be private."""

import contextlib
import glob
import os
import stat
import zlib
from pathlib import Path

import platformdirs

from .output import note

_MOST_BYTES = 2**28


def cache_folder() -> Path | None:
    """The user's own cache folder, or None if it is turned off or cannot be trusted."""
    if os.environ.get("AIRIG_NO_CACHE", "") not in ("", "0"):
        return None
    folder = platformdirs.user_cache_path("airig_jax", appauthor=False)
    try:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        fault = _exposure(folder)
        if not fault:
            _prune(folder)
            return folder
    except OSError as error:
        fault = error.strerror or str(error)
    note(f"Not using the compilation cache {folder}: {fault}")
    return None


def drop_damaged(folder: Path, program: str) -> None:
    """Remove a program's entries that are cut short: JAX never writes over one."""
    for path in folder.glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:  # where JAX uses zstd, whole ones go too, and are compiled again
                path.unlink()


def _exposure(folder: Path) -> str | None:
    if not hasattr(os, "getuid"):
        return None  # Windows guards the user's profile with access lists, not modes
    found = folder.stat()
    if found.st_uid != os.getuid():
        return "it belongs to another user"
    if found.st_mode & 0o077:
        return "other users have access to it; its mode must be 700"
    for parent in folder.parents:
        found = parent.stat()
        open_to_all = found.st_mode & stat.S_IWOTH and not found.st_mode & stat.S_ISVTX
        if open_to_all or found.st_uid not in (0, os.getuid()):
            return f"another user could replace it, through {parent}"
    return None


def _prune(folder: Path) -> None:
    """Remove the oldest programs beyond the limit, and any that a kill left empty."""
    entries, total = [(path.stat(), path) for path in folder.glob("*-cache")], 0
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += found.st_size
        if total > _MOST_BYTES or not found.st_size:
            path.unlink(missing_ok=True)
