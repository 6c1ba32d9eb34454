"""Nonsmooth problems in plain JAX, against Clarabel and published optima."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax import Cost, Inequality, Problem, Status
from airig_jax._solve import constants
from tests.kinks.common import N, least, regression, squared_error
from tests.solve.families import allow_no_factor, assert_solved

V, ZERO = cp.Variable(N), np.zeros(N)


def check(problem, x0, optimum, tol=1e-6):
    result = airig.solve(problem, x0, max_epochs=1000)
    assert_solved(result, optimum, tol)
    return result


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            lambda x: 20 * jnp.hypot(x[::2], x[1::2]).sum(),
            20 * cp.sum(cp.norm(cp.vstack([V[::2], V[1::2]]), axis=0)),
        ),
        (lambda x: 200 * jnp.linalg.norm(jax.nn.relu(x - 0.1)), 200 * cp.norm(cp.pos(V - 0.1))),
    ],
    ids=["groups", "a distance"],
)
def test_a_penalty_on_least_squares(ours, theirs):
    for seed in range(3):
        A, b = regression(seed)
        problem = Problem([Cost(squared_error, (A, b)), Cost(ours)])
        check(problem, ZERO, least(cp.sum_squares(A @ V - b) / 2 + theirs))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            lambda r: jnp.where(r > 0.3, r - 0.3, -0.2 * (r + 0.3) * (r < -0.3)),
            lambda r: cp.pos(r - 0.3) + 0.2 * cp.neg(r + 0.3),
        ),
        (lambda r: jnp.abs(jnp.clip(r, -1e12, jnp.inf)) ** 1.5, lambda r: cp.abs(r) ** 1.5),
    ],
    ids=["where and a mask", "a power behind a far clip"],
)
def test_a_loss_on_each_record(ours, theirs):
    for seed in range(3):
        A, b = regression(seed)
        problem = Problem(Cost(lambda x, r: ours(r[1] - r[0] @ x), (A, b)))
        check(problem, ZERO, least(cp.sum(theirs(b - A @ V))))


def cb2(x):
    return jnp.array([x[0] ** 2 + x[1] ** 4, (x - 2) @ (x - 2), 2 * jnp.exp(x[1] - x[0])]).max()


def mifflin_1(x):
    return -x[0] + 20 * jnp.max(jnp.array([0, x @ x - 1]))


@pytest.mark.parametrize(
    ("fn", "x0", "optimum"), [(cb2, [1, -0.1], 1.9522245), (mifflin_1, [0.8, 0.6], -1)]
)
def test_published_problems_from_many_starts(fn, x0, optimum):
    for point in (x0, *np.random.default_rng(0).normal(size=(6, 2))):
        check(Problem(Cost(fn)), np.array(point), optimum)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_minimax_fit_of_prices_on_raw_features(dtype, tol):
    A, b = regression()
    units = 10 ** np.linspace(-2, 4, N)
    problem = Problem(Cost(lambda x: jnp.abs((A * units) @ x - 1e6 * b).max()))
    check(problem, ZERO.astype(dtype), 1e6 * least(cp.norm_inf(A @ V - b)), tol)


def test_sparse_rows_share_the_multipliers_of_a_kink_in_x():
    A = scipy.sparse.csr_array(regression()[0] * (regression(1)[0] > 0))
    c, spread = regression(2)[0][0], 0.7 * abs(A)
    rows = Inequality(lambda x, r: r[0] @ x + r[1] @ jnp.abs(x) - 1, (A, spread))
    optimum = least(c @ V, A @ V + spread @ cp.abs(V) <= 1)
    result = check(Problem(Cost(lambda x: c @ x), rows), ZERO, optimum)
    assert np.sum(abs(result.x) < 1e-6) > 0


@pytest.mark.parametrize("system", ["sparse", "matrix-free"])
def test_a_budget_on_too_many_variables_for_a_dense_matrix(system, monkeypatch):
    if system == "matrix-free":
        allow_no_factor(monkeypatch)
    target = np.random.default_rng(0).normal(size=1600)
    nearest = np.sign(target) * np.maximum(abs(target) - 1, 0)
    budget = Inequality(lambda x: jnp.linalg.norm(x, 1) - abs(nearest).sum())
    problem = Problem(Cost(lambda x: (x - target) ** 2), budget)
    result = airig.solve(problem, 0 * target)
    assert_solved(result, np.sum((nearest - target) ** 2))
    assert result.work.system == system


def test_norms_on_records_wake_when_the_optimum_is_at_a_corner():
    points = np.r_[np.ones((6, 3)), np.random.default_rng(0).normal(size=(5, 3))]
    problem = Problem(Cost(lambda x, p: jnp.linalg.norm(x - p), points))
    result = check(problem, np.zeros(3), np.linalg.norm(points - 1, axis=1).sum())
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_conflict_on_a_kink_is_infeasible():
    A, b = regression()
    best = least(cp.norm_inf(A @ V - b))

    def solved(limit):
        row = Inequality(lambda x: jnp.abs(A @ x - b).max() - limit)
        return airig.solve(Problem(Cost(lambda x: x @ x), row), ZERO)

    assert solved(best + 0.01).success
    result = solved(best - 0.01)
    assert result.status == Status.INFEASIBLE and abs(result.violation - 0.01) < 1e-5


def test_another_kink_gets_airig_and_a_message_that_names_it():
    A, b = regression()
    top = Cost(lambda x: 30 * (x * (x.argsort().argsort() >= 8)).sum(), name="top four")
    result = airig.solve(Problem([Cost(squared_error, (A, b)), top]), ZERO)
    optimum = least(cp.sum_squares(A @ V - b) / 2 + 30 * cp.sum_largest(V, 4))
    assert result.status == Status.STALLED and 0 < result.work.airig_epochs < 6000
    assert abs(result.objective / optimum - 1) < 1e-4
    assert "objective[1] (Cost top four): argsort" in result.message


def test_an_optimum_at_the_tip_of_norms_without_multipliers(forced):
    forced(constants, "MOST_NORM_ENTRIES", 10)
    points = np.random.default_rng(0).normal(size=(20, 8))
    points[:12] = points[0]  # the geometric median is a point that most records share
    problem = Problem(Cost(lambda x, p: jnp.linalg.norm(x - p), points))
    result = check(problem, np.zeros(8), np.linalg.norm(points - points[0], axis=1).sum())
    np.testing.assert_allclose(result.x, points[0], atol=1e-6)


def test_each_member_of_a_sweep_over_many_hinges_is_solved():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2000, N))
    u *= np.sign(u[:, :5].sum(axis=1, keepdims=True) + rng.normal(size=(2000, 1)))

    def fit(c):
        loss = Cost(lambda x, a: c * jax.nn.relu(1 - a @ x), u)
        return airig.solve(Problem([loss, Cost(lambda x: x @ x / 2 + abs(x).sum())]), ZERO)

    found = jax.jit(jax.vmap(fit))(np.logspace(-2, 1, 8))
    optimum = least(10 * cp.sum(cp.pos(1 - u @ V)) + cp.sum_squares(V) / 2 + cp.norm1(V))
    assert found.success.all() and found.work.newton_steps.max() <= 35
    np.testing.assert_allclose(found.objective[-1], optimum, rtol=1e-5)
