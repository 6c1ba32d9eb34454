"""Functions that fall with a convex kink, whose free multipliers could pass for any slope."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from tests.kinks.common import N, least, regression
from tests.solve.families import assert_solved

SOFTPLUS = {
    "abs": lambda z: jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z))),
    "where": lambda z: jax.nn.relu(z) + jnp.log1p(jnp.where(z > 0, jnp.exp(-z), jnp.exp(z))),
}


@pytest.mark.parametrize("name", SOFTPLUS)
def test_a_logistic_lasso_from_zero(name):
    A, b = regression()
    rows, v = -np.sign(b)[:, None] * A, cp.Variable(N)
    # With the second weight the answer is 0, where every record is on its tie.
    for weight in (4.0, 100.0):
        terms = [lambda x, r: SOFTPLUS[name](r @ x), lambda x, w=weight: w * jnp.abs(x).sum()]
        problem = airig.Problem([airig.Cost(terms[0], rows), airig.Cost(terms[1])])
        optimum = least(cp.sum(cp.logistic(rows @ v)) + weight * cp.norm1(v))
        assert_solved(airig.solve(problem, np.zeros(N)), optimum)


def test_a_corner_that_is_left_after_cancelling_holds_only_what_it_can():
    """max(x, 0) + 0.5·min(x, 0) has slopes from 0.5 to 1 at 0; its two kinks allow 0 to 1.5."""
    prices = np.array([0.2, 0.7, 1.3])
    cost = airig.Cost(lambda x: jnp.maximum(x, 0) + 0.5 * jnp.minimum(x, 0) - prices * x)
    result = airig.solve(airig.Problem(cost, domain=airig.sets.Box(-1.0, 1.0)), np.zeros(3))
    assert_solved(result, -0.6)
    np.testing.assert_allclose(result.x, [-1, 0, 1], atol=1e-5)


def test_a_kink_that_is_cancelled_by_a_comparison_holds_nothing():
    def line(x):  # x / 2, although relu's multiplier could balance the rest at 0
        return jax.nn.relu(x) + jnp.where(x > 0, jnp.sinh(jnp.arcsinh(-x / 2)), x / 2)

    problem = airig.Problem(airig.Cost(lambda x: line(x) - 0.9 * x), domain=airig.sets.Box(-1, 1))
    assert_solved(airig.solve(problem, 0.0), -0.4)
