"""Sizes beyond which a file is refused before it exhausts memory."""

from .messages import InputError

MAX_BYTES = 8 * 2**30  # after decompression
MAX_FEATURES = 50_000_000
MAX_DENSE_CELLS = 1_000_000_000
MAX_MAGNITUDE = 1e100  # sums of squares stay finite


def check(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"it is over the limit of {most:,} {what}")
