"""JAX's settings while a command runs."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from .cache import cache_folder


@contextlib.contextmanager
def jax_session(cache: bool) -> Iterator[None]:
    """Compute in float64, and keep compiled programs if `cache`. Afterwards all is as before."""
    settings: dict[str, Any] = {"jax_enable_x64": True}
    # A cache that the user has set up for JAX is left alone.
    if cache and not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        settings |= {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0.0,
        }
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            # A full disk or a damaged entry costs only a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError from error
        raise
    finally:
        _apply(before)


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if "jax_compilation_cache_dir" in settings:
        compilation_cache.reset_cache()
