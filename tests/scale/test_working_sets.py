"""Many records: rounds on working sets, and the whole problem where those fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from airig_jax import Cost, Inequality, Problem, solve


def test_rare_features_and_the_exact_gradient_of_a_logistic_fit():
    """A sample of the first size holds none of the records with the rarest features."""
    rng = np.random.default_rng(0)
    rare = rng.uniform(size=(20_000, 20)) < np.geomspace(2e-4, 0.1, 20)
    X = np.c_[rng.normal(size=(20_000, 10)), rare]
    X *= np.sign(X @ rng.normal(size=30) / 4 + rng.logistic(size=20_000))[:, None]

    def fit(ridge):
        costs = Cost(lambda x, a: jax.nn.softplus(-a @ x), X), Cost(lambda x: ridge * x @ x / 2)
        result = solve(Problem(costs), np.zeros(30))
        return result.x, result.work.newton_steps

    x, slope, steps = jax.jit(lambda r: jax.jvp(fit, (r,), (1.0,), has_aux=True))(1e-2)
    exact = np.zeros(30)
    for _ in range(30):
        p = expit(-X @ exact)
        hessian = X.T @ (X * (p * (1 - p))[:, None]) + 1e-2 * np.eye(30)
        exact -= np.linalg.solve(hessian, 1e-2 * exact - p @ X)
    np.testing.assert_allclose(x, exact, atol=1e-4)
    np.testing.assert_allclose(slope, -np.linalg.solve(hessian, exact), rtol=1e-3, atol=1e-6)
    assert steps < 40


def test_a_sample_of_norms_leads_to_the_geometric_median():
    rng = np.random.default_rng(0)
    points = rng.standard_t(3, (6000, 30)) * rng.uniform(0.2, 5, 30) + 1
    result = solve(Problem(Cost(lambda x, p: jnp.linalg.norm(x - p), points)), np.zeros(30))
    median = np.zeros(30)
    for _ in range(200):  # Weiszfeld's iteration
        median = np.average(points, 0, 1 / np.linalg.norm(points - median, axis=1))
    assert result.success and result.work.newton_steps < 30
    np.testing.assert_allclose(result.x, median, atol=1e-5)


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
