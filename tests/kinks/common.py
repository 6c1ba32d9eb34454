import cvxpy as cp
import numpy as np

N = 12


def regression(seed=0, records=60):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(records, N))
    return A, A[:, :4] @ rng.normal(size=4) + rng.standard_t(3, records) / 2


def squared_error(x, record):
    return (record[0] @ x - record[1]) ** 2 / 2


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
