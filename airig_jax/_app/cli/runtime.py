"""JAX's settings while a command runs."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from .cache import cache_folder, drop_damaged


@contextlib.contextmanager
def jax_session(cache: bool) -> Iterator[None]:
    """Compute in float64, and keep compiled programs if `cache`. Afterwards all is as before."""
    settings: dict[str, Any] = {"jax_enable_x64": True}
    # A cache that the user has set up for JAX is left alone.
    folder = (
        cache_folder() if cache and not jax.config.values["jax_compilation_cache_dir"] else None
    )
    if folder:
        settings |= {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0.0,
        }
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            _absorb_cache_warnings(folder)
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError from error
        raise
    finally:
        _apply(before)


def _absorb_cache_warnings(folder: Path | None) -> None:
    """A full disk or a damaged entry costs only a compilation, and the entry is written anew."""
    pattern = "Error (reading|writing) persistent compilation cache entry for '(.*?)'"
    show = warnings.showwarning

    def handle(message: Any, *more: Any, **options: Any) -> None:
        if not (match := re.match(pattern, str(message))):
            show(message, *more, **options)
        elif folder:
            drop_damaged(folder, match[2])

    warnings.filterwarnings("always", pattern)
    warnings.showwarning = handle


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if "jax_compilation_cache_dir" in settings:
        compilation_cache.reset_cache()
