import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from examples import learn_hyperparameter as example

TRAINING, VALIDATION = example.generated()


def error_by_cvxpy(log_penalty):
    w = cp.Variable(example.FEATURES, nonneg=True)
    cost = cp.sum_squares(TRAINING[0] @ w - TRAINING[1]) + np.exp(log_penalty) * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) <= example.BUDGET])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return np.mean((VALIDATION[0] @ w.value - VALIDATION[1]) ** 2)


def test_the_slope_is_that_of_central_differences():
    _, slope = example.error_and_slope(jnp.zeros(()), TRAINING, VALIDATION)
    assert float(slope) == pytest.approx(
        (error_by_cvxpy(1e-3) - error_by_cvxpy(-1e-3)) / 2e-3, abs=1e-5
    )


def test_the_learned_penalty_is_the_best_one():
    best = minimize_scalar(error_by_cvxpy, bounds=(-3, 6), options={"xatol": 1e-3})
    assert example.main() == pytest.approx(np.exp(best.x), rel=1e-2)
    assert best.fun < 0.9 * error_by_cvxpy(0.0)
