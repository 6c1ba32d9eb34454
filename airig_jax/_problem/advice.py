"""What to do about a function that JAX could not trace, where JAX's own message does not say."""

import re
import traceback
from collections.abc import Iterator
from typing import Any

import jax


def advice(error: Exception) -> str | None:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    libraries = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    tables = [
        f"`{name}`"
        for frame in frames
        if not frame.f_globals.get("__name__", "").startswith(("pandas.", "jax.", "airig_jax."))
        for name, value in _variables(frame)
        if type(value).__module__.partition(".")[0] == "pandas"
    ]
    if "pandas" in libraries or re.search(r"pandas|DataFrame|\bSeries\b", str(error)):
        which = f" ({', '.join(dict.fromkeys(tables))})" if tables else ""
        return (
            f"JAX cannot compute with a pandas DataFrame or Series{which}: convert it with "
            ".to_numpy(), or pass it as a term's data"
        )
    if "scipy" in libraries and any("sparse" in frame.f_code.co_filename for frame in frames):
        return "A SciPy sparse matrix works only as a term's data: pass it so, and use `record @ x`"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "x is traced, so compute with jax.numpy, and index only JAX arrays with it"
    return None


def _variables(frame: Any) -> Iterator[tuple[str, Any]]:
    """Those that the frame's code can have used."""
    yield from frame.f_locals.items()
    yield from ((name, frame.f_globals.get(name)) for name in frame.f_code.co_names)
