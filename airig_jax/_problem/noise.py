"""Fixed pseudo-random arrays, which cost far less to compile and compute than `jax.random`'s.

On the host they are NumPy's, so that nothing is compiled.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.context import on_host

# Fibonacci hashing's multiplier: 2³² over the golden ratio.
_MULTIPLIER = 0x9E3779B1
# And over the bronze ratio, for users lay out their own points by the golden one.
_BRONZE = 0x4D82B445


def uniform(shape: tuple[int, ...], dtype: np.dtype, salt: int | Array = 0) -> Array:
    """Entries spread over [0, 1]."""
    library: Any = np if on_host() else jnp
    bits = library.arange(1, math.prod(shape) + 1, dtype=np.uint32)
    bits += library.asarray(salt).astype(np.uint32) << 24
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(_MULTIPLIER)
    return (bits.astype(dtype) / 2.0**32).reshape(shape)


def evenly_spread(count: int, dtype: np.dtype, salt: Any = 0) -> Array:
    """Entries in (0, 1], of which those below any limit lie at nearly even steps."""
    shift = jnp.asarray(salt).astype(np.uint32) * np.uint32(_MULTIPLIER)
    bits = jnp.arange(count, dtype=np.uint32) * np.uint32(_BRONZE) + shift
    return (bits.astype(dtype) + 1) / 2.0**32


def noise(shape: tuple[int, ...], dtype: np.dtype, salt: int | Array = 0) -> Array:
    """Entries near ±1 with mean 0 and a variance of about 1, to probe a matrix with.

    Signs alone measure a single entry exactly; the jitter keeps two equal ones from cancelling.
    """
    centred = uniform(shape, dtype, salt) - 0.5
    return (centred + (1 - 2 * (centred < 0).astype(dtype))) * 0.8


def spread_noise(shape: tuple[int, ...], dtype: np.dtype, salt: int | Array = 0) -> Array:
    """The same mean and variance, spread evenly.

    Among thousands of differences of two entries, `noise` nearly cancels in every probe for some.
    """
    return (uniform(shape, dtype, salt) - 0.5) * 12**0.5
