"""Derivatives, batches, warm starts, checkpoints and meshes, with kinks."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax import Cost, Inequality, Problem
from tests.kinks.common import N, least, regression, squared_error
from tests.solve.families import assert_solved

(A, B), V, ZERO = regression(), cp.Variable(N), np.zeros(N)


def test_a_batch_of_lassos_has_the_derivatives_of_its_active_sets():
    def lasso(penalty):
        terms = [Cost(squared_error, (A, B)), Cost(lambda x: penalty * jnp.abs(x).sum())]
        result = airig.solve(Problem(terms), ZERO)
        return (result.x, result.objective), result.x

    found = jax.jit(jax.vmap(jax.jacrev(lasso, has_aux=True)))(np.array([4.0, 15.0]))
    for dx, dvalue, x in zip(*found[0], found[1], strict=True):
        on, expected = abs(x) > 1e-5, np.zeros(N)
        expected[on] = -np.linalg.solve(A[:, on].T @ A[:, on], np.sign(x[on]))
        assert 0 < on.sum() < N
        np.testing.assert_allclose(dx, expected, atol=1e-7)
        np.testing.assert_allclose(dvalue, abs(x).sum(), rtol=1e-5)


def test_a_loop_carries_a_lasso_path_and_refuses_a_negative_penalty():
    def lasso(penalty, earlier=None):
        terms = [Cost(squared_error, (A, B)), Cost(lambda x: penalty * jnp.abs(x).sum())]
        return airig.solve(Problem(terms), ZERO, warm_start=earlier, max_epochs=300)

    first = lasso(15.0)
    following = jax.jit(lasso)
    result = following(4.0, first)
    assert jax.tree.structure(result) == jax.tree.structure(first)
    assert_solved(result, least(cp.sum_squares(A @ V - B) / 2 + 4 * cp.norm1(V)))
    assert not following(-4.0, first).success


@pytest.mark.slow
def test_derivatives_through_nested_kinks_in_a_row_match_differences():
    def sizes(x):
        return jnp.linalg.norm(x.reshape(4, 3), axis=1)

    def solved(radius):
        loss = Cost(lambda x, r: optax.huber_loss(r[0] @ x, r[1]), (A, B))
        row = Inequality(lambda x: sizes(x).sum() + 2 * jnp.abs(x).max() - radius)
        result = airig.solve(Problem(loss, row), ZERO, tol=1e-10)
        return jnp.concatenate([result.x, result.multipliers[0][None]])

    along = jax.jit(lambda radius: jax.jvp(solved, (radius,), (1.0,)))
    (below, _), (value, slope), (above, _) = (along(1.2 + h) for h in (-1e-4, 0, 1e-4))
    assert sizes(value[:N]).min() < 1e-8 and np.ptp(np.sort(abs(value[:N]))[-2:]) < 1e-8
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-3, atol=1e-4)


def pinball_under_a_budget(budget=1.0):
    def loss(x, record):
        error = record[1] - record[0] @ x
        return jnp.maximum(0.8 * error, -0.2 * error) + record[2] @ jnp.abs(x)

    form = scipy.sparse.csr_array
    data = form(A[:59]), B[:59], form(0.02 * abs(A[:59]))
    return Problem(Cost(loss, data), Inequality(lambda x: jnp.abs(x).sum() - budget), agents=5)


def optimum(budget=1.0):
    error, prices = B[:59] - A[:59] @ V, 0.02 * abs(A[:59]).sum(axis=0)
    loss = cp.sum(cp.maximum(0.8 * error, -0.2 * error)) + prices @ cp.abs(V)
    return least(loss, cp.norm1(V) <= budget)


def test_a_warm_start_keeps_the_kinks_multipliers():
    cold = airig.solve(pinball_under_a_budget(), ZERO)
    warm = airig.solve(pinball_under_a_budget(budget=1.001), ZERO, warm_start=cold)
    assert_solved(warm, optimum(1.001))
    assert warm.work.newton_steps < cold.work.newton_steps / 2


@pytest.mark.slow
def test_a_checkpoint_goes_on_exactly_and_also_on_a_mesh(tmp_path):
    problem, path = pinball_under_a_budget(), tmp_path / "state.npz"
    whole, half = airig.solve(problem, ZERO), airig.solve(problem, ZERO, max_epochs=20)
    assert half.status == airig.Status.MAX_EPOCHS
    airig.save_state(path, half.state, problem, ZERO)
    resumed = airig.solve(problem, ZERO, state=airig.load_state(path, problem, ZERO))
    assert_solved(resumed, optimum())
    np.testing.assert_array_equal(resumed.x, whole.x)

    sharded = airig.shard(problem, jax.make_mesh((4,), ("agents",)))
    assert_solved(
        airig.solve(sharded, ZERO, state=airig.load_state(path, sharded, ZERO)), optimum()
    )
