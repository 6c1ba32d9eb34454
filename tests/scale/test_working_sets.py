"""Many records: rounds on working sets, and the whole problem where those fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit

from airig_jax import Absolute, Cost, Inequality, Problem, solve
from airig_jax._problem.noise import evenly_spread
from airig_jax._solve import constants
from airig_jax._solve.state import opened
from benchmarks import workloads
from tests.solve.families import assert_solved, by_rounds

pytestmark = pytest.mark.usefixtures("with_working_sets")


def test_the_luckiest_records_lie_at_even_steps_and_change_with_the_round():
    chosen = [np.flatnonzero(evenly_spread(10_000, np.dtype(float), k) < 0.01) for k in (0, 1)]
    assert all(95 <= len(each) <= 105 and np.diff(each).max() < 200 for each in chosen)
    assert not set(chosen[0]) & set(chosen[1])


def test_rare_features_and_the_exact_gradient_of_a_logistic_fit():
    """The first sample holds none of the records with the rarest features."""
    rng = np.random.default_rng(0)
    rare = rng.uniform(size=(20_000, 20)) < np.geomspace(2e-4, 0.1, 20)
    X = np.c_[rng.normal(size=(20_000, 10)), rare]
    X *= np.sign(X @ rng.normal(size=30) / 4 + rng.logistic(size=20_000))[:, None]

    def fit(ridge):
        costs = Cost(lambda x, a: jax.nn.softplus(-a @ x), X), Cost(lambda x: ridge * x @ x / 2)
        result = solve(Problem(costs), np.zeros(30))
        return result.x, opened(result.state).fold.in_use

    x, slope, in_use = jax.jit(lambda r: jax.jvp(fit, (r,), (1.0,), has_aux=True))(1e-2)
    exact = np.zeros(30)
    for _ in range(30):
        p = expit(-X @ exact)
        hessian = X.T @ (X * (p * (1 - p))[:, None]) + 1e-2 * np.eye(30)
        exact -= np.linalg.solve(hessian, 1e-2 * exact - p @ X)
    np.testing.assert_allclose(x, exact, atol=1e-4)
    np.testing.assert_allclose(slope, -np.linalg.solve(hessian, exact), rtol=1e-3, atol=1e-6)
    assert in_use


@pytest.mark.slow
def test_a_batch_of_tall_programs_has_its_planted_answers():
    rng = np.random.default_rng(0)
    G, x = rng.normal(size=(12_000, 30)), rng.normal(size=30)
    h = G @ x + np.r_[np.zeros(30), rng.uniform(0.01, 3, 11_970)]

    def answer(y):
        rows = Inequality(lambda x, r: r[0] @ x - r[1], (G, h))
        result = solve(Problem(Cost(lambda x: -y @ G[:30] @ x), rows), np.zeros(30))
        return result.x, result.multipliers[0][:30]

    y = rng.uniform(0.5, 2, (3, 30))
    points, multipliers = jax.jit(jax.vmap(answer))(y)
    np.testing.assert_allclose(points, [x] * 3, atol=1e-5)
    np.testing.assert_allclose(multipliers, y, atol=1e-4)


def test_long_norms_in_the_rows_are_read_a_few_times():
    """The whole problem has no room for these norms' multipliers, and the small one has."""
    work = workloads.robust(40_000, 30)
    (a, s, b, c), result = work.data, solve(work.problem, work.x0)
    x, y = np.asarray(result.x), np.asarray(result.multipliers[0])
    norms = np.linalg.norm(s * x, axis=1)
    assert result.success and by_rounds(result) and result.epochs <= 30
    assert work.check(x)[1] <= 1e-6 and y.min() >= 0 and abs(y @ (a @ x + norms - b)) <= 1e-5
    np.testing.assert_allclose(c + y @ (a + s * s * x / norms[:, None]), 0, atol=1e-5)


def test_rows_on_a_fine_grid_give_chebyshevs_polynomial():
    t = np.cos(np.linspace(0, np.pi, 8001))
    data = np.vander(t, 8, increasing=True), t**8
    rows = Inequality(lambda x, r: jnp.abs(r[0] @ x[:-1] - r[1]) - x[-1], data)
    result = solve(Problem(Cost(lambda x: x[-1]), rows), np.zeros(9))
    assert_solved(result, 2.0**-7)
    assert by_rounds(result)


def deviations(x, record):
    return record[0] @ x - record[1]


def test_weighted_records_with_rare_categories_and_then_more_on_corners_than_a_set_holds():
    rng, shares = np.random.default_rng(0), np.geomspace(1, 1e-2, 10)
    X = np.c_[rng.normal(size=(8000, 4)), np.eye(10)[rng.choice(10, 8000, p=shares / shares.sum())]]
    x, noise, weights = rng.normal(size=14), rng.normal(size=8000), rng.integers(0, 3, 8000) / 2
    result = solve(Problem(Absolute(deviations, (X, X @ x + noise), weights)), np.zeros(14))
    dual = linprog(noise, A_eq=X.T, b_eq=np.zeros(14), bounds=np.c_[-weights, weights])
    assert_solved(result, -dual.fun)
    assert by_rounds(result)

    outliers = noise * (rng.uniform(size=8000) < 0.1)
    result = solve(Problem(Absolute(deviations, (X, X @ x + outliers), weights)), np.zeros(14))
    assert_solved(result, weights @ abs(outliers))
    np.testing.assert_allclose(result.objective_multipliers[0] @ X, 0, atol=1e-4)


def test_a_quantile_that_is_written_with_where():
    values = np.random.default_rng(0).standard_t(3, 10_001)

    def pinball(x, value):
        return jnp.where(value > x, 0.9 * (value - x), 0.1 * (x - value))

    result = solve(Problem(Cost(pinball, values)), 0.0)
    assert result.success and by_rounds(result)
    assert result.x == pytest.approx(np.sort(values)[9000], abs=1e-6)


def test_a_penalty_that_is_written_inside_each_record():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.normal(size=(6000, 8)))[0] * 6000**0.5
    y = X @ np.linspace(-1, 1, 8) + rng.normal(size=6000)
    lasso = Cost(lambda x, r: deviations(x, r) ** 2 / 2 + 0.5 * jnp.abs(x).sum(), (X, y))
    result, plain = solve(Problem(lasso), np.zeros(8)), y @ X / 6000
    assert result.success and by_rounds(result)
    np.testing.assert_allclose(result.x, plain - plain.clip(-0.5, 0.5), atol=1e-6)


def test_records_whose_norms_are_no_kinks_while_they_are_many(forced):
    forced(constants, "MOST_NORM_ENTRIES", 10**4)
    rng = np.random.default_rng(0)
    points, Q = rng.normal(size=(4000, 8)) + 1, np.diag(np.arange(1.0, 9))
    distances = Cost(lambda x, p: jnp.sqrt((x - p) @ Q @ (x - p)), points)
    result = solve(Problem(distances), np.zeros(8))
    away = np.asarray(result.x) - points
    assert result.success and by_rounds(result)
    np.testing.assert_allclose((1 / np.sqrt((away @ Q * away).sum(axis=1))) @ away, 0, atol=1e-4)
