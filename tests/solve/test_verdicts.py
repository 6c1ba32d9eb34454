"""No wrong verdict in any units or dtype, and the evidence for a right one."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax import Absolute, Cost, Equality, Hinge, Inequality, Problem, Status, sets
from airig_jax._solve import constants
from benchmarks import verdicts
from benchmarks.planted import Disguised
from tests.solve.families import allow_no_factor, assert_solved, labelled, qcqp, random_qcqp, start

DTYPES = pytest.mark.parametrize(("dtype", "tol"), verdicts.DTYPES.values(), ids=verdicts.DTYPES)


def status(result):
    return Status(int(result.status))


@DTYPES
@pytest.mark.parametrize("family", ["QP", "hinges in a box", "logistic"])
def test_a_slice_of_the_disguised_problems(family, dtype, tol):
    with jax.enable_x64(dtype is np.float64):
        found = [verdicts.outcome(Disguised(family, seed, dtype), tol) for seed in range(10)]
    assert verdicts.WRONG not in found
    assert found.count(verdicts.RIGHT) >= (10 if dtype is np.float64 else 6)


def test_an_unbounded_problem_with_large_rows_returns_a_point_that_is_feasible_afresh():
    with jax.enable_x64(False):
        cases = (Disguised("QP", seed, np.float32) for seed in range(10, 50))
        found = [
            verdicts.outcome(c, 1e-4) for c in cases if c.kind == "UNBOUNDED" and c.start != "far"
        ]
    assert verdicts.RIGHT in found and verdicts.WRONG not in found


@pytest.mark.parametrize("seed", [1076, 1124])
def test_a_ray_of_solutions_is_not_unbounded(seed):
    assert verdicts.outcome(Disguised("LP", seed, np.float64), 1e-6) != verdicts.WRONG


def test_a_tie_inside_a_loop_gives_no_false_slope():
    features, labels = labelled(50, 3)
    rows = -labels[:, None] * features

    def loss(w):
        softplus = jax.lax.map(lambda z: jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-abs(z))), rows @ w)
        return softplus.mean()

    w = cp.Variable(3)
    twin = cp.Problem(cp.Minimize(cp.sum_squares(w)), [cp.sum(cp.logistic(rows @ w)) <= 25])
    problem = Problem(Cost(lambda w: w @ w), Inequality(lambda w: loss(w) - 0.5))
    assert_solved(airig.solve(problem, np.zeros(3)), twin.solve(cp.CLARABEL))


def test_values_expose_a_wrong_derivative():
    def cost(x):  # its slope is 0 at (1, 1), and its minimum at (2, 2)
        return jnp.sum((x - 1) ** 2 - 2 * jax.lax.stop_gradient(x))

    result = airig.solve(Problem(Cost(cost)), np.ones(2))
    assert status(result) == Status.STALLED and "contradict the slopes" in result.message


def test_a_feature_in_tiny_units_or_nearly_a_copy_of_another_still_counts():
    A, b = labelled(40, 3)
    for mixing in (np.diag([1, 1, 1e-9]), np.array([[1, 0, 0], [0, 1, 1], [0, 0, 1e-6]])):
        cost = Cost(lambda x, r: (r[0] @ x - r[1]) ** 2, (A @ mixing, b))
        assert_solved(airig.solve(Problem(cost), np.zeros(3)), np.linalg.lstsq(A, b)[1][0])


@pytest.mark.parametrize(("dtype", "tol", "far"), [(np.float32, 1e-4, 1e5), (float, 1e-6, 1e11)])
def test_what_is_far_away_is_neither_infeasible_nor_unbounded(dtype, tol, far):
    zero = np.zeros(2, dtype)
    disc = Inequality(lambda x, c: jnp.linalg.norm(x - c) - far / 10, far * np.array([[0.6, 0.8]]))
    assert_solved(airig.solve(Problem(Cost(lambda x: x @ x), disc), zero), (0.9 * far) ** 2, tol)
    ball = Problem(Cost(lambda x: -x.sum()), domain=sets.Ball(far))
    assert_solved(airig.solve(ball, zero), -far * 2**0.5, tol)

    def wall(x):  # nothing at the start shows how far it is
        return 2 * jax.nn.softplus(x[0] - 10 * far) - x[0] + x[1] ** 2

    assert_solved(airig.solve(Problem(Cost(wall)), zero), np.log(4) - 10 * far, tol)


def test_a_limit_beyond_every_probe_is_still_a_limit():
    near, x0 = Inequality(lambda x: jnp.arange(1, 99) * (x[1] - 1)), np.zeros(2, np.float32)
    cost, far = Cost(lambda x: -x[0]), Inequality(lambda x: x[0] - 1e16)
    for problem in (Problem(cost, [near, far]), Problem(cost, near, sets.Ball(1e16))):
        assert status(airig.solve(problem, x0, max_epochs=100)) != Status.UNBOUNDED


def test_an_objective_that_levels_off_is_not_unbounded_but_a_logarithm_is():
    def solved(power):
        cost = Cost(lambda x: jnp.where(power > 0, x**-power, -jnp.log(x)))
        return airig.solve(Problem(cost, domain=sets.Box(1.0)), np.float32(2), max_epochs=1000)

    assert status(solved(0.3)) != Status.UNBOUNDED
    assert status(solved(0.0)) == Status.UNBOUNDED


def corridor(gap, slope, n):
    """x₀ lies between 1 and 1 + gap; x₁ ≥ 0 costs `slope`; the rest want to be 1."""
    A = scipy.sparse.csr_array(([1.0, -1, -1, -1], (range(4), [0, 0, 1, 1])), (4, n))
    rows = Inequality(lambda x, r: r[0] @ x - r[1], (A, np.array([1 + gap, -1, 0, 1])))
    return Problem(Cost(lambda x: slope * x[1] + jnp.sum((x[2:] - 1) ** 2)), rows, agents=4)


def size_for(system, monkeypatch):
    if system == "matrix-free":
        allow_no_factor(monkeypatch)
    return 3 if system == "dense" else 1600


@pytest.mark.parametrize(
    ("system", "sharded"),
    [("dense", False), ("sparse", False), ("matrix-free", False), ("dense", True)],
)
def test_each_verdict_in_float32_with_each_system_and_on_a_mesh(system, sharded, monkeypatch):
    n = size_for(system, monkeypatch)
    expected = {(1, 1): Status.SOLVED, (-1, 1): Status.INFEASIBLE, (1, -1): Status.UNBOUNDED}
    for (gap, slope), verdict in expected.items():
        problem = corridor(0.5 * gap, 2.0 * slope, n)
        problem = airig.shard(problem, jax.make_mesh((4,), ("agents",))) if sharded else problem
        result = airig.solve(problem, np.zeros(n, np.float32))
        assert (status(result), result.work.system) == (verdict, system)
        assert result.violation == pytest.approx(0.25 * (gap < 0), abs=1e-4)


@pytest.mark.parametrize(
    ("system", "polish"), [("matrix-free", True), ("sparse", True), ("dense", False)]
)
def test_a_saddle_is_not_solved_without_a_dense_factorisation(system, polish, monkeypatch):
    n = size_for(system, monkeypatch)

    def solved(coupling):
        cost = Cost(lambda x: x @ x + coupling * x[0] * x[1])
        problem = Problem(cost, domain=sets.Box(-1, 1))
        return airig.solve(problem, np.zeros(n), polish=polish, max_epochs=300)

    assert solved(1.0).success
    saddle = solved(3.0)
    assert not saddle.success and (saddle.objective < 0 or "not convex" in saddle.message)


def test_an_unfinished_solve_keeps_near_a_feasible_start():
    load = 300 + 120 * np.sin(np.arange(24) / 3.8)
    rows = [Inequality(lambda u: jnp.abs(jnp.cumsum(u)) - 200), Equality(lambda u: u.sum())]
    problem = Problem(Cost(lambda u: jnp.max(load + u)), rows, sets.Box(-60, 60))
    statuses = set()
    for budget in range(2, 90, 6):
        result = airig.solve(problem, np.zeros(24), max_epochs=budget)
        statuses.add(status(result))
        assert result.violation < 10 and result.objective <= load.max()
    assert statuses == {Status.MAX_EPOCHS, Status.SOLVED}


def test_an_unfinished_solve_returns_no_point_that_one_it_saw_beats():
    for seed, budget in itertools.product(range(4), range(2, 30, 3)):
        problem = qcqp(**random_qcqp(seed) | {"lower": None, "upper": None})
        result = airig.solve(problem, start(3, -3), max_epochs=budget)
        lower = result.history.objective < result.objective - 1e-9
        assert (
            result.success or not (result.history.violation[lower] < result.violation - 1e-9).any()
        )


def test_the_evidence_is_what_another_solver_finds():
    A, labels = labelled(40, 4)
    terms = [
        Cost(lambda w: w @ w / 2),
        Hinge(lambda w, r: 1 - r[1] * (r[0] @ w), (A, labels), 0.5),
        Absolute(lambda w: w[:2] - w[2:], weight=0.3),
    ]
    result = airig.solve(Problem(terms, domain=sets.Box(-0.4, 0.1)), np.zeros(4), tol=1e-9)
    w, slack = cp.Variable(4), cp.Variable(40, nonneg=True)
    rows = [1 - cp.multiply(labels, A @ w) <= slack, w <= 0.1, w >= -0.4]
    total = cp.sum_squares(w) / 2 + 0.5 * cp.sum(slack) + 0.3 * cp.norm1(w[:2] - w[2:])
    assert_solved(result, cp.Problem(cp.Minimize(total), rows).solve(cp.CLARABEL))

    none, margins, ties = result.objective_multipliers
    assert none is None and max(result.gap, result.stationarity) <= 1e-9
    np.testing.assert_allclose(margins, rows[0].dual_value, atol=1e-5)
    bounds = rows[1].dual_value - rows[2].dual_value
    np.testing.assert_allclose(result.bound_multipliers, bounds, atol=1e-5)
    assert bounds.max() > 0.1 and bounds.min() < -0.1
    gradient = result.x - (margins * labels) @ A + np.r_[ties, -ties] + result.bound_multipliers
    np.testing.assert_allclose(gradient, 0, atol=1e-7)

    early = airig.solve(Problem(terms, domain=sets.Box(-0.4, 0.1)), np.zeros(4), max_epochs=3)
    assert max(early.gap, early.stationarity) > 1e-3


def test_a_solution_that_is_merely_far_is_not_taken_for_a_ray(forced):
    forced(constants, "FAR_ON_A_RAY", 1e-3)
    cost = airig.Cost(lambda x: jnp.sum(jnp.exp(x) - 3 * x))
    result = airig.solve(airig.Problem(cost), np.zeros(3))
    np.testing.assert_allclose(result.x, np.log(3), atol=1e-5)
    assert result.success
