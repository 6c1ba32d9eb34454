"""A member of a batch that fails spoils only the derivatives that depend on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from airig_jax import Cost, Inequality, Problem, solve

# Each is (a, top, curvature): solved, infeasible, not finite, unbounded, and solved at its top.
MEMBERS = np.array([[1, 9, 1], [1, -1, 1], [np.nan, 9, 1], [1, np.inf, 0], [3, 4, 1]])
FAILED = np.array([False, True, True, True, False])


def member(shared, own, smoothing=None):
    """x = a · shared / curvature, within [0, top]."""
    cost = Cost(lambda x: own[2] * x**2 / 2 - own[0] * shared * x)
    rows = Inequality(lambda x: jnp.stack([x - own[1], -x]))
    return solve(Problem(cost, rows), 0.0, smoothing=smoothing)


@pytest.mark.parametrize("smoothing", [None, 1e-9])
def test_a_mask_keeps_failures_out_of_a_shared_gradient(smoothing):
    def loss(shared, members, counted):
        result = jax.vmap(lambda own: member(shared, own, smoothing))(members)
        return jnp.where(result.success | counted, result.x + result.objective, 0).sum()

    slopes, none = jax.jit(jax.grad(loss, (0, 1))), np.zeros(5, bool)
    shared, own = slopes(2.0, MEMBERS, none)
    assert float(shared) == pytest.approx((1 - 2) + (0 - 12), abs=1e-5)
    np.testing.assert_allclose(own[~FAILED], [[-2, 0, 0], [-8, -1, 8]], atol=1e-5)
    assert not own[FAILED].any()
    assert slopes(2.0, MEMBERS[[1, 2, 3, 1, 2]], none)[0] == 0
    for unmasked in np.eye(5, dtype=bool)[FAILED]:
        shared, own = slopes(2.0, MEMBERS, unmasked)
        assert np.isnan(shared) and (np.isnan(own).any(axis=1) == unmasked).all()


@pytest.mark.slow
def test_in_a_loop_and_in_a_batch_of_batches():
    def masked(shared, own):
        result = member(shared, own)
        return jnp.where(result.success, result.x, 0)

    def loss(shared):
        each = jax.vmap(jax.vmap(masked, (None, 0)), (None, 0))
        groups = np.stack([MEMBERS[[[1, 2], [0, 3]]], MEMBERS[[[1, 2], [3, 3]]]])
        return jax.lax.map(lambda group: each(shared, group), groups).sum()

    assert float(jax.jit(jax.grad(loss))(2.0)) == pytest.approx(1, abs=1e-6)


def test_forward_mode_gives_nan_for_the_failures_alone():
    slopes = jax.jit(jax.jacfwd(lambda shared: jax.vmap(member, (None, 0))(shared, MEMBERS).x))(2.0)
    np.testing.assert_allclose(slopes, [1, np.nan, np.nan, np.nan, 0], atol=1e-6)
