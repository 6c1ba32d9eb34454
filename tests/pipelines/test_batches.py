"""Large batches of small problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from airig_jax import Cost, Inequality, Problem, Status, sets, solve
from benchmarks import layer


def packed(c, G, h, x0):
    rows = Inequality(lambda x, r: r[0] @ x - r[1], (G, h))
    return solve(Problem(Cost(lambda x: c @ x), rows, sets.NonNegative()), x0)


def programs(count):
    """One in a hundred has a price so small that it suggests quite wrong units."""
    rng = np.random.default_rng(0)
    G, h = rng.uniform(size=(count, 5, 10)), rng.uniform(1, 2, (count, 5))
    return -rng.uniform(size=(count, 10)), G, h


@pytest.fixture(scope="module")
def in_float32():
    return jax.jit(jax.vmap(packed, (0, 0, 0, None)))


def test_a_thousand_linear_programs_in_float32(in_float32):
    given = programs(1000)
    results = in_float32(*given, np.zeros(10, np.float32))
    assert (results.status == Status.SOLVED).all()
    hardest = np.argsort(-given[0].max(axis=1))[:30]
    optima = [linprog(*(each[i] for each in given)).fun for i in hardest]
    np.testing.assert_allclose(results.objective[hardest], optima, rtol=5e-4)


def test_a_start_beyond_the_largest_limit_proves_no_infeasibility(in_float32):
    for signs in ([1, -1, -1], [-1, -1, -1, 1, 1]):
        start = (3e18 * np.resize(signs, 10)).astype(np.float32)
        assert (in_float32(*programs(40), start).status != Status.INFEASIBLE).all()


@pytest.mark.slow
def test_members_that_wait_for_the_others_get_what_they_would_alone():
    given, x0 = programs(6), jnp.zeros(10)
    batch = jax.jit(jax.vmap(jax.vmap(packed, (0, 0, 0, None)), (0, 0, 0, None)))
    results = batch(*(each.reshape(2, 3, *each.shape[1:]) for each in given), x0)
    alone = [jax.jit(packed)(*each, x0) for each in zip(*given, strict=True)]
    assert len({int(each.epochs) for each in alone}) > 1
    np.testing.assert_array_equal(results.epochs.ravel(), [each.epochs for each in alone])
    np.testing.assert_allclose(results.x.reshape(6, 10), [each.x for each in alone], atol=1e-9)


@pytest.mark.parametrize("points", [41, 4201], ids=["together", "in turn"])
def test_each_member_is_as_if_solved_alone(points, compilations):
    """The level that is nearest in ℓ1 is a quantile, and the first member has no solution."""
    data = np.random.default_rng(0).normal(size=points)

    def level(share, scale):
        def loss(x, y):
            return jnp.maximum(share * (scale * y - x), (share - 1) * (scale * y - x))

        result = solve(Problem(Cost(loss, data)), 0.0)
        return jnp.where(result.success, result.x, 0), result

    shares, batch = np.array([2, 0.5, 0.1, 0.77]), jax.vmap(level, (0, None))
    levels, results = batch(shares, 1.0)
    quantiles = np.quantile(data, shares[1:], method="inverted_cdf")
    assert results.status.tolist() == [Status.UNBOUNDED, *[Status.SOLVED] * 3]
    np.testing.assert_allclose(levels[1:], quantiles, atol=1e-6)
    # A member that has ended writes no more to its history.
    np.testing.assert_array_equal(results.history.epoch.max(axis=1) + 2, results.epochs)
    assert len(set(results.epochs.tolist())) > 1

    compilations.clear()
    batch(shares[::-1], 2.0)
    assert not compilations
    slope = jax.grad(lambda scale: batch(shares, scale)[0].sum())(1.0)
    assert slope == pytest.approx(quantiles.sum(), abs=1e-6)


def test_a_row_that_barely_holds_counts_in_the_gradient():
    """One multiplier is a thousandth of the largest, and its row is left a little slack."""
    rng = np.random.default_rng(0)
    G, t = rng.standard_normal((200, 20)), rng.standard_normal((256, 20))[97]
    h, S = rng.uniform(1, 2, (256, 200))[97], rng.uniform(0, 0.3, G.shape)
    project = layer.by_solve(G, S)
    found = jax.jit(jax.grad(lambda t, h: jnp.sin(project(t, h)).sum(), (0, 1)))(t, h)
    np.testing.assert_allclose(np.concatenate(found), layer.exact_gradient(G, S, t, h), atol=1e-4)
