"""Problems with far more rows than variables, which are given working sets here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import airig_jax as airig
from airig_jax._solve import constants
from benchmarks.svm_data import lower_bound
from benchmarks.workloads import labelled, svm_of
from tests.solve.families import allow_no_factor, assert_solved, by_rounds

pytestmark = pytest.mark.usefixtures("with_working_sets")

N, D = 9000, 15
RNG = np.random.default_rng(0)
FEATURES, LABELS = labelled(RNG, N, D)
C, LIMITS, ZERO = RNG.normal(size=D), RNG.uniform(1, 2, N), np.zeros(D)


def halfspace(x, record):
    return record[0] @ x - record[1]


def lp(A, b):
    return airig.Problem(airig.Cost(lambda x: C @ x), airig.Inequality(halfspace, (A, b)))


def by_highs(A, b):
    return scipy.optimize.linprog(C, A, b, bounds=(None, None))


def assert_best_svm(result, weight=0.1, **options):
    x = np.append(*result.x).astype(float)
    assert_solved(result, lower_bound(FEATURES, LABELS, x, weight), **options)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_records_sorted_by_their_label(dtype):
    order = np.lexsort((FEATURES[:, 0], LABELS))
    problem = svm_of(FEATURES[order], LABELS[order]).problem
    result = airig.solve(problem, (ZERO.astype(dtype), np.zeros((), dtype)))
    assert_best_svm(result, tol=constants.DEFAULT_TOL[np.dtype(dtype)])
    assert by_rounds(result)


@pytest.mark.parametrize("rare", ["none", "the only bound", "a deep cut"])
def test_one_record_decides(rare):
    A, b = FEATURES.copy(), LIMITS.copy()
    if rare == "the only bound":
        A[:, 0], A[777], b[777] = 0, -np.sign(C[0]) * np.eye(D)[0], 50
    elif rare == "a deep cut":
        A[777], b[777] = -C, by_highs(A, b).fun / -2
    result, truth = airig.solve(lp(A, b), ZERO), by_highs(A, b)
    assert_solved(result, truth.fun)
    assert by_rounds(result)
    np.testing.assert_allclose(result.multipliers[0], -truth.ineqlin.marginals, atol=1e-4)


def test_one_record_makes_it_infeasible_or_its_absence_unbounded():
    A, b = FEATURES.copy(), LIMITS.copy()
    A[5], b[5] = -A[0], -3
    assert airig.solve(lp(A, b), ZERO).status == airig.Status.INFEASIBLE
    open_side = FEATURES * np.sign(FEATURES @ C)[:, None]
    assert airig.solve(lp(open_side, LIMITS), ZERO).status == airig.Status.UNBOUNDED


def test_a_solve_that_is_stopped_goes_on_exactly_and_a_warm_start_is_short(tmp_path):
    problem = lp(FEATURES, LIMITS)
    whole, part = airig.solve(problem, ZERO), airig.solve(problem, ZERO, max_epochs=3)
    assert part.status == airig.Status.MAX_EPOCHS
    airig.save_state(tmp_path / "part", part.state, problem, ZERO)
    state = airig.load_state(tmp_path / "part", problem, ZERO)
    np.testing.assert_array_equal(airig.solve(problem, ZERO, state=state).x, whole.x)
    moved = LIMITS + 1e-3 * np.sin(np.arange(N))
    warm = airig.solve(lp(FEATURES, moved), ZERO, warm_start=whole)
    assert_solved(warm, by_highs(FEATURES, moved).fun)
    assert warm.work.newton_steps < whole.work.newton_steps / 2


def test_a_stopped_solve_tells_of_all_the_rows_and_notices_one_that_has_changed():
    part = airig.solve(lp(FEATURES, LIMITS), ZERO + 1, max_epochs=5)
    rows = FEATURES @ np.asarray(part.x) - LIMITS
    assert part.violation == pytest.approx(max(rows.max(), 0), abs=1e-12)
    np.testing.assert_allclose(part.violations[0], np.maximum(rows, 0), atol=1e-12)

    # Just before its last round, an idle row is tightened to cut off the answer.
    whole = airig.solve(lp(FEATURES, LIMITS), ZERO)
    part = airig.solve(lp(FEATURES, LIMITS), ZERO, max_epochs=int(whole.epochs) - 2)
    A, b, idle = FEATURES.copy(), LIMITS.copy(), np.argmin(FEATURES @ whole.x - LIMITS)
    A[idle], b[idle] = -C, -max(part.objective, whole.objective + 1e-3)
    assert_solved(airig.solve(lp(A, b), ZERO, state=part.state), by_highs(A, b).fun)


@pytest.mark.parametrize("limit", [0, np.inf])
def test_rows_that_are_padding_take_no_room(limit):
    real = np.arange(N) % 3 == 0
    result = airig.solve(lp(FEATURES * real[:, None], np.where(real, LIMITS, limit)), ZERO)
    assert_solved(result, by_highs(FEATURES[real], LIMITS[real]).fun)
    assert by_rounds(result) and result.epochs <= 20


def test_after_a_warm_up_by_airig():
    result = airig.solve(lp(FEATURES, LIMITS), ZERO, airig_epochs=10)
    assert_solved(result, by_highs(FEATURES, LIMITS).fun)
    assert by_rounds(result) and result.work.airig_epochs >= 10


def test_the_rows_of_a_closed_over_matrix():
    rows = airig.Inequality(lambda x: FEATURES @ x - LIMITS)
    result = airig.solve(airig.Problem(airig.Cost(lambda x: C @ x), rows), ZERO)
    assert_solved(result, by_highs(FEATURES, LIMITS).fun)


def test_nonlinear_rows_beside_a_cost_on_records():
    def loss(x, record):
        return jax.nn.softplus(-record[1] * (record[0] @ x)) / N

    balls = airig.Inequality(lambda x, centre: jnp.sum((x - centre) ** 2) - 52, FEATURES)
    result = airig.solve(airig.Problem(airig.Cost(loss, (FEATURES, LABELS)), balls), ZERO)
    x, y = np.asarray(result.x), np.asarray(result.multipliers[0])
    rows = ((x - FEATURES) ** 2).sum(axis=1) - 52
    slope = -LABELS * scipy.special.expit(-LABELS * (FEATURES @ x)) @ FEATURES / N
    assert result.success and by_rounds(result) and y.max() > 0
    assert rows.max() <= 1e-6 and y.min() >= 0 and abs(y @ rows) <= 2e-6
    np.testing.assert_allclose(slope + 2 * y @ (x - FEATURES), 0, atol=2e-6)


def test_bare_kinks_in_the_rows():
    slabs = airig.Inequality(lambda x, r: jnp.abs(r[0] @ x) - r[1], (FEATURES, LIMITS))
    result = airig.solve(airig.Problem(airig.Cost(lambda x: C @ x), slabs), ZERO)
    assert_solved(result, by_highs(np.r_[FEATURES, -FEATURES], np.r_[LIMITS, LIMITS]).fun)


def test_records_that_all_limit_one_shared_kink():
    budgets = airig.Inequality(lambda x, limit: jnp.abs(x).sum() - limit, LIMITS)
    result = airig.solve(airig.Problem(airig.Cost(lambda x: C @ x), budgets), ZERO)
    assert_solved(result, -np.abs(C).max() * LIMITS.min())


@pytest.mark.parametrize("system", ["dense", "matrix-free"])
def test_sparse_records(system, monkeypatch):
    if system == "matrix-free":
        allow_no_factor(monkeypatch)
    A = FEATURES * (np.abs(FEATURES) > 1)
    result = airig.solve(lp(scipy.sparse.csr_array(A), LIMITS), ZERO)
    assert_solved(result, by_highs(A, LIMITS).fun)
    assert result.work.system == system


def test_a_batch_with_a_bare_kink():
    def fit(weight):
        def hinge(x, record):
            return weight * jax.nn.relu(1 - record[1] * (record[0] @ x[0] + x[1]))

        costs = [airig.Cost(lambda x: x[0] @ x[0] / 2), airig.Cost(hinge, (FEATURES, LABELS))]
        return airig.solve(airig.Problem(costs), (ZERO, 0.0))

    weights = np.array([0.01, 1.0])
    results = jax.jit(jax.vmap(fit))(weights)
    for i, weight in enumerate(weights):
        assert_best_svm(jax.tree.map(lambda leaf, i=i: leaf[i], results), weight)


def test_devices_with_unequal_shares_of_the_records():
    # Seven agents on four devices leave the last with half as many records as the others.
    problem = lp(FEATURES, LIMITS)
    problem = airig.Problem(problem.objective, problem.constraints, agents=7)
    result = airig.solve(airig.shard(problem, jax.make_mesh((4,), ("agents",))), ZERO)
    truth = by_highs(FEATURES, LIMITS)
    assert_solved(result, truth.fun)
    assert by_rounds(result)
    np.testing.assert_allclose(result.multipliers[0], -truth.ineqlin.marginals, atol=1e-4)
