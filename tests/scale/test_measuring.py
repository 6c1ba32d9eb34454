"""The benchmarks' own instruments, on cases with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks import projections
from benchmarks.decisions import counting


def halved(x):
    return lax.while_loop(
        lambda a: a > 1, lambda a: lax.cond(a > 4, jnp.sqrt, lambda b: b / 2, a), x
    )


@pytest.mark.parametrize(
    ("fn", "counts"),
    [
        (halved, [4, 3]),
        (jax.jit(halved), [4, 3]),
        (lambda x: lax.map(halved, jnp.array([x, 2.0])), [6, 4]),
        (lambda x: jax.vmap(halved)(jnp.array([x, 2.0])), [4, 0]),
        (lambda x: lax.fori_loop(0, 5, lambda _, a: a + 1, x), [0, 0]),
        (lambda x: lax.cond(x < 0, halved, jnp.negative, x), [0, 1]),
        (lambda x: (halved(x), x + 1)[1], [0, 0]),
    ],
)
def test_only_executed_decisions_on_computed_values_are_counted(fn, counts):
    value, found = jax.jit(counting(fn))(16.0)
    np.testing.assert_array_equal(value, fn(16.0))
    assert found.tolist() == counts


@pytest.mark.parametrize("near", [1e-4, -1])  # with a guess of the active rows, and without
@pytest.mark.parametrize("beyond", [1e-9, -1e-9])
def test_the_reference_projection_tells_whether_a_row_is_barely_active(beyond, near, monkeypatch):
    monkeypatch.setattr(projections, "_NEAR", near)
    t = np.array([1 + beyond, 0])
    disc = projections.project(np.zeros((1, 2)), np.ones((1, 2)), t, np.ones(1))
    expected = [0, 1, 1] if beyond > 0 else [1, 1, 0]
    np.testing.assert_allclose(disc.gradient(np.ones(2)), expected, atol=1e-8)
