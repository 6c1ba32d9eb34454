"""`solve` in JAX's debugging modes, from Python and inside transformations."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from airig_jax import Cost, Problem, Status, sets, solve


@contextlib.contextmanager
def every_check():
    with jax.debug_nans(), jax.debug_infs(), jax.transfer_guard("disallow"):
        yield


def shrunk(t, x0, **options):
    """x = max(t − 1, 0)."""
    cost = Cost(lambda x: (x - t) ** 2 / 2 + jnp.abs(x))
    return solve(Problem(cost, domain=sets.NonNegative()), x0, **options)


def test_a_whole_result_from_python_and_from_jit_and_as_a_warm_start():
    t, x0 = jax.device_put((np.array([3.0, -2]), np.zeros(2)))
    with every_check():
        first = jax.jit(shrunk)(t, x0)
        results = first, shrunk(t, x0), shrunk(t, x0, warm_start=first)
    for result in results:
        assert result.status == Status.SOLVED
        np.testing.assert_allclose(result.x, [2, 0], atol=1e-6)


@pytest.mark.parametrize("smoothing", [None, 1e-9])
@pytest.mark.slow
def test_a_gradient_around_jit(smoothing):
    t = jax.device_put(np.array([3.0, -2]))
    total = jax.jit(lambda t: shrunk(t, jnp.zeros(2), smoothing=smoothing).x.sum())
    with jax.debug_nans(), jax.debug_infs():
        slope = jax.grad(total)(t)
    np.testing.assert_allclose(slope, [1, 0], atol=1e-6)


def test_a_cost_that_is_nan_is_told_by_the_status():
    with jax.debug_nans():
        assert solve(Problem(Cost(jnp.log)), -1.0).status == Status.NON_FINITE
