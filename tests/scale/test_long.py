"""Chains, grids and trees, whose Newton matrices are sparse."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import airig_jax as airig
from airig_jax._problem.bound import BoundProblem
from airig_jax._problem.problem import prepare
from airig_jax._solve.systems import bands, orderings
from airig_jax._solve.systems.couplings import Couplings
from airig_jax._solve.systems.plan import plan_for
from benchmarks.chains import CHAINS, TREND_WEIGHT
from benchmarks.peers import by_clarabel
from benchmarks.workloads import flat
from tests.solve.families import assert_solved

N = 2000
RNG, T, ZERO = np.random.default_rng(0), np.arange(N), np.zeros(N)
Y = np.sin(T / 200) + T // 500 % 2 + 0.3 * RNG.normal(size=N)
FIT = airig.Cost(lambda x: (x - Y) ** 2 / 2)
PARENTS = (RNG.random(N - 1) * T[1:]).astype(int)
COUNTS = RNG.poisson(np.exp(1 + Y / 2))
X, LEVEL = cp.Variable(N), cp.Variable()
SQUARES = cp.sum_squares(X - Y) / 2


def plan(problem, x0=ZERO, on_host=True):
    return plan_for(BoundProblem(prepare(problem, x0)[0]), on_host)


def assert_sparse(result, optimum, steps=50, **options):
    assert_solved(result, optimum, **options)
    assert result.work.system == "sparse" and result.work.newton_steps <= steps


@pytest.mark.parametrize(
    ("name", "size"),
    [("isotonic", N), ("bare-trend", N), ("control", 200), ("image", 45), ("isotropic-image", 30)],
)
def test_the_benchmarks_problems(name, size):
    work, form = CHAINS[name](size)
    result, optimum = airig.solve(work.problem, work.x0), work.check(by_clarabel(form())().x)[0]
    objective, violation = work.check(flat(result.x))
    assert_sparse(result, objective)
    assert violation <= 1e-6 and objective <= optimum + 1e-5 * (1 + abs(optimum))


@pytest.mark.parametrize("seed", [1, 2, 6, 8])
def test_a_long_trend_filter_meets_its_dual_bound(seed):
    """Its first step is damped, and its last ones are cut short by single corners."""
    y = 7 + np.cumsum(np.random.default_rng(seed).normal(0, 0.012, 15_000))
    bends = airig.Absolute(lambda x: jnp.diff(x, 2), weight=TREND_WEIGHT)
    result = airig.solve(airig.Problem([airig.Cost(lambda x: (x - y) ** 2 / 2), bends]), y)
    pull = np.convolve(
        np.clip(result.objective_multipliers[1], -TREND_WEIGHT, TREND_WEIGHT), [1, -2, 1]
    )
    assert_sparse(result, pull @ y - pull @ pull / 2, steps=70)


def test_float32():
    work, _ = CHAINS["isotonic"](N)
    truth = scipy.optimize.isotonic_regression(*work.data).x
    result = airig.solve(work.problem, work.x0.astype("f4"))
    assert_sparse(result, work.check(truth)[0], tol=1e-4)


CASES = {
    "a tree": (
        airig.Problem([FIT, airig.Absolute(lambda x, e: x[e[0]] - x[e[1]], (T[1:], PARENTS), 0.5)]),
        lambda: (SQUARES + 0.5 * cp.norm1(X[1:] - X[PARENTS]), []),
    ),
    "a curved budget": (
        airig.Problem(
            airig.Absolute(jnp.diff), airig.Inequality(lambda x: (x - Y) @ (x - Y) - 200)
        ),
        lambda: (cp.tv(X), [cp.norm(X - Y) <= 200**0.5]),
    ),
    "counts, and a kink with weights": (
        airig.Problem(
            [
                airig.Cost(lambda x: jnp.exp(x) - COUNTS * x),
                airig.Cost(lambda x: (50 + T[2:] / 40) * jnp.abs(jnp.diff(x, 2))),
            ]
        ),
        lambda: (cp.sum(cp.exp(X)) - COUNTS @ X + (50 + T[2:] / 40) @ cp.abs(cp.diff(X, 2)), []),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_a_model_of_it(name):
    problem, modelled = CASES[name]
    objective, limits = modelled()
    optimum = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    # Straight steps creep along a curved row that is already sharp.
    assert_sparse(airig.solve(problem, ZERO), optimum, steps=80 if "curved" in name else 50)


def test_a_dense_row_and_a_dense_variable_are_a_border():
    problem = airig.Problem(
        [airig.Cost(lambda x: x[1]), airig.Absolute(lambda x: jnp.diff(x[0]), weight=0.01)],
        [
            airig.Inequality(lambda x: jnp.stack([x[0] - Y, Y - x[0]]) - x[1]),
            airig.Equality(lambda x: x[0].mean() - x[1]),
        ],
    )
    pattern = plan(problem, (ZERO, 0.0)).pattern
    assert (pattern.band, [*pattern.border], sum(map(len, pattern.dense_rows))) == (1, [N], 1)
    limits = [cp.abs(X - Y) <= LEVEL, cp.mean(X) == LEVEL]
    optimum = cp.Problem(cp.Minimize(LEVEL + 0.01 * cp.tv(X)), limits).solve(cp.CLARABEL)
    assert_sparse(airig.solve(problem, (ZERO, 0.0)), optimum)


def test_a_batch_of_derivatives_under_a_budget():
    def smoothed(y, total):
        limits = [
            airig.Inequality(lambda x: -jnp.diff(x)),
            airig.Equality(lambda x: x.sum() - total),
        ]
        result = airig.solve(airig.Problem(airig.Cost(lambda x: (x - y) ** 2), limits), ZERO)
        return result.x @ T, result

    ys, totals = np.stack([Y + T / 300, Y[::-1] + T / 100]), np.array([0.0, 500.0])
    slopes, results = jax.jit(jax.vmap(jax.grad(smoothed, (0, 1), has_aux=True)))(ys, totals)
    assert results.success.all() and results.work.system == "sparse"
    np.testing.assert_allclose(slopes[1], T.mean(), rtol=1e-6)
    for y, total, x, slope in zip(ys, totals, results.x, slopes[0], strict=True):
        # The budget only shifts the isotonic fit, which is the mean of y on each of its blocks.
        truth = scipy.optimize.isotonic_regression(y)
        np.testing.assert_allclose(x, truth.x + (total - y.sum()) / N, atol=1e-5)
        middles = np.repeat((truth.blocks[1:] + truth.blocks[:-1] - 1) / 2, np.diff(truth.blocks))
        np.testing.assert_allclose(slope, middles - T.mean(), atol=1e-4)


def test_a_long_chain_that_cannot_fit_is_infeasible():
    rising = airig.Inequality(lambda x: 0.001 - jnp.diff(x))
    result = airig.solve(airig.Problem(FIT, rising, airig.sets.Box(0.0, 1.0)), ZERO)
    assert result.status == airig.Status.INFEASIBLE


def test_a_checkpoint_goes_on_exactly(tmp_path):
    work, _ = CHAINS["isotonic"](N)
    part = airig.solve(work.problem, work.x0, max_epochs=2)
    airig.save_state(tmp_path / "state.npz", part.state, work.problem, work.x0)
    state = airig.load_state(tmp_path / "state.npz", work.problem, work.x0)
    ends = (airig.solve(work.problem, work.x0, state=each).x for each in (state, None))
    np.testing.assert_array_equal(*ends)


def test_the_system_is_chosen_by_its_cost():
    def kind(n, row, on_host=True):
        problem = airig.Problem(airig.Cost(lambda x: x @ x), airig.Inequality(row))
        return plan(problem, np.zeros(n), on_host).kind

    def centred(x):
        return x - x.mean()

    assert [kind(n, jnp.diff) for n in (50, 800, 20_000)] == ["dense", "sparse", "sparse"]
    assert [kind(n, centred) for n in (800, 20_000)] == ["dense", "matrix-free"]
    parents = (np.random.default_rng(0).random(40_000) * np.arange(40_000)).astype(int)
    in_a_tree = [kind(40_000, lambda x: x - x[parents], host) for host in (True, False)]
    assert in_a_tree == ["sparse", "matrix-free"]


def test_new_indices_or_zeros_are_a_new_pattern():
    def band(step, matrix):
        rows = airig.Inequality(lambda x, i: matrix @ (x[i] - x[i + step]), T[:400])
        return len(
            plan(airig.Problem(airig.Cost(lambda x: x**2), rows), np.zeros((420, 3))).pattern.rows
        )

    diagonal, full = np.eye(3), np.ones((3, 3))
    assert band(np.array(0), diagonal) < band(np.array(1), diagonal) < band(np.array(1), full)


def test_leaves_of_x_are_reordered_into_a_band():
    work, _ = CHAINS["control"](200)
    assert plan(work.problem, work.x0).pattern.band < 3 * 11


@pytest.mark.parametrize(("width", "backend"), [(3, "cpu"), (40, "cpu"), (3, "gpu")])
def test_a_band_is_factorised_or_found_not_to_be_positive(width, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    n, rng = 500, np.random.default_rng(0)
    lower = np.triu(np.tril(rng.normal(size=(n, n))), -width)
    matrix, b = lower + lower.T + 4 * width * np.eye(n), rng.normal(size=n)
    pattern = orderings.pattern_of(Couplings(scipy.sparse.csr_array(matrix != 0), ()))
    band, entries = (
        bands.band_of(pattern),
        matrix[pattern.order[pattern.rows], pattern.order[pattern.columns]],
    )
    factor = jax.jit(band.factor)
    solution = jax.jit(band.solve)(factor(entries), b[pattern.order])
    np.testing.assert_allclose(solution[pattern.places], np.linalg.solve(matrix, b), atol=1e-12)
    entries[n // 2] = -1
    assert not np.isfinite(factor(entries)).all()
