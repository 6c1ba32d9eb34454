"""Sizes beyond which a file is refused before it exhausts memory."""

from airig_jax._app.files.messages import InputError

MAX_BYTES = 8 * 2**30  # after decompression
MAX_FEATURES = 50_000_000
MAX_DENSE_CELLS = 1_000_000_000
MAX_MAGNITUDE = 1e100  # sums of squares stay finite


def check_dense(rows: int, columns: int) -> None:
    """Refuse a dense table that is too large."""
    if rows * columns > MAX_DENSE_CELLS:
        raise InputError(
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_DENSE_CELLS:,} cells"
        )
