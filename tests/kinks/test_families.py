"""Orders, matrices, complex numbers and loops, solved beside CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import eigvalsh, slogdet

import airig_jax as airig
from airig_jax import Cost, Equality, Inequality, Problem, Status, sets
from tests.kinks.common import N, least
from tests.kinks.spellings import SPELLINGS, WAVES, shifted, spectrum
from tests.solve.families import assert_solved

V, ZERO = cp.Variable(N), np.zeros(N)
TARGETS = np.random.default_rng(0).normal(size=(3, N)) * [[1], [0.3], [0.1]]
AS_COSTS = [
    "order: weights on abs",
    "order: accumulate",
    "eigenvalues: two largest",
    "eigenvalues: Hermitian",
    "singular values: nuclear",
    "determinants: negative definite",
    "norms: fft",
    "norms: singular form",
    "norms: std",
    "control: carry",
    "control: gaps",
    "control: cond on x",
]
AS_LIMITS = ["order: top_k", "eigenvalues: min", "eigenvalues: spread", "singular values: spectral"]
AS_LIMITS += ["determinants: cholesky", "control: switch"]


def near(target):
    return Cost(lambda x: jnp.sum((x - target) ** 2) / 2)


def status(result):
    return Status(int(result.status))


@pytest.mark.parametrize("name", AS_COSTS)
def test_a_cost(name):
    fn, twin = SPELLINGS[name]
    for target in TARGETS:
        result = airig.solve(Problem([near(target), Cost(fn)]), ZERO)
        assert_solved(result, least(cp.sum_squares(V - target) / 2 + twin(V)))


@pytest.mark.parametrize("name", AS_LIMITS)
@pytest.mark.slow
def test_a_limit_has_the_multiplier_of_the_cost_that_it_stands_for(name):
    (fn, twin), target = SPELLINGS[name], 2 * TARGETS[0]
    whole = least(cp.sum_squares(V - target) / 2 + twin(V))
    limit = float(twin(V).value)
    result = airig.solve(Problem(near(target), Inequality(lambda x: fn(x) - limit)), ZERO)
    assert_solved(result, whole - limit)
    np.testing.assert_allclose(result.multipliers[0], 1, atol=1e-3)


def correlation(C):
    rows = [Inequality(lambda X: -eigvalsh(X)[0]), Equality(lambda X: jnp.diag(X) - 1)]
    return Problem(Cost(lambda X: jnp.sum((X - C) ** 2)), rows)


def noisy_correlations(seed=0, order=6):
    C = np.triu(np.random.default_rng(seed).uniform(-1, 1, (order, order)), 1)
    return C + C.T + np.eye(order)


def nearest_correlation(C):
    X = cp.Variable(C.shape, PSD=True)
    return least(cp.sum_squares(X - C), cp.diag(X) == 1)


def test_the_derivative_of_a_nearest_correlation_matrix_where_eigenvalues_coincide():
    C, change = 1.5 * noisy_correlations(), noisy_correlations(1)

    def moved(t):
        X = airig.solve(correlation(C + t * change), np.eye(6), tol=1e-9).x
        return jnp.sin(X).sum(), X

    found = jax.jit(jax.vmap(jax.value_and_grad(moved, has_aux=True)))(np.array([-1e-4, 0, 1e-4]))
    (values, X), slopes = found
    assert abs(np.linalg.eigvalsh(X[1])[:2]).max() < 1e-8
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["order: top_k", "singular values: nuclear", "control: carry"])
def test_the_derivative_in_a_limit_matches_differences(name):
    fn = SPELLINGS[name][0]

    def solved(limit):
        problem = Problem(near(TARGETS[0]), Inequality(lambda x: fn(x) - limit))
        return airig.solve(problem, ZERO, tol=1e-9).x

    along = jax.jit(lambda limit: jax.jvp(solved, (limit,), (1.0,)))
    (below, _), (_, slope), (above, _) = (along(0.7 + h) for h in (-1e-4, 0, 1e-4))
    assert abs(slope).max() > 0.01
    np.testing.assert_allclose(slope, (above - below) / 2e-4, atol=1e-4)


def test_the_derivative_in_the_matrix_of_a_quadratic_form_with_equal_eigenvalues():
    change = np.outer(*TARGETS[:2])

    def solved(t):
        risk = Cost(lambda x: jnp.sqrt(x @ (np.eye(N) + t * change) @ x))
        return airig.solve(Problem([near(TARGETS[0]), risk]), ZERO, tol=1e-10).x

    along = jax.jit(lambda t: jax.jvp(solved, (t,), (1.0,)))
    (below, _), (_, slope), (above, _) = (along(t) for t in (-1e-5, 0.0, 1e-5))
    np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-4)


def test_a_matrix_inequality_in_float32_with_a_warm_start_and_a_checkpoint(tmp_path):
    C, start, path = noisy_correlations(), np.eye(6, dtype=np.float32), tmp_path / "state.npz"
    cold, problem = airig.solve(correlation(C), start), correlation(1.01 * C)
    assert_solved(cold, nearest_correlation(C), tol=1e-4)
    warm = airig.solve(problem, start, warm_start=cold)
    assert_solved(warm, nearest_correlation(1.01 * C), tol=1e-4)
    assert warm.work.newton_steps <= cold.work.newton_steps / 2
    airig.save_state(path, airig.solve(problem, start, max_epochs=8).state, problem, start)
    resumed = airig.solve(problem, start, state=airig.load_state(path, problem, start))
    np.testing.assert_array_equal(resumed.x, airig.solve(problem, start).x)


@pytest.mark.parametrize("sharded", [False, True])
def test_a_row_for_each_eigenvalue_of_each_record_beside_a_loop_in_each(sharded):
    rng = np.random.default_rng(0)
    modes, weights = 0.35 * rng.normal(size=(7, 3, 3)) - 1.5 * np.eye(3), rng.uniform(size=(7, 3))

    def decay(P, A):
        return eigvalsh(A.T @ (P + P.T) / 2 + (P + P.T) / 2 @ A) + 1

    def price(P, w):
        return lax.map(lambda pair: pair[0] * abs(pair[1]).sum(), (w, P)).sum()

    problem = Problem(Cost(price, weights), Inequality(decay, modes), agents=4)
    problem = airig.shard(problem, jax.make_mesh((4,), ("agents",))) if sharded else problem
    result, P = airig.solve(problem, np.zeros((3, 3))), cp.Variable((3, 3))
    rows = [A.T @ (P + P.T) / 2 + (P + P.T) / 2 @ A << -np.eye(3) for A in modes]
    assert_solved(result, least(cp.sum(weights.sum(axis=0) @ cp.abs(P)), *rows))
    (multipliers,) = result.multipliers
    assert multipliers.shape == (7, 3) and not multipliers[:, :2].any()
    np.testing.assert_allclose(multipliers.sum(), result.objective, rtol=1e-5)  # by homogeneity


@pytest.mark.slow
def test_conflicting_matrix_inequalities_report_every_row_that_is_violated():
    def rows(x):
        return jnp.concatenate([spectrum(x) + 1, -2 * spectrum(x)])

    for constraints in (
        [Inequality(lambda x: spectrum(x) + 1), Inequality(lambda x: -spectrum(x))],
        [Inequality(rows)],
    ):
        result = airig.solve(Problem(constraints=constraints), ZERO)
        expected = np.concatenate([term.fn(np.asarray(result.x)) for term in constraints]).clip(0)
        assert status(result) == Status.INFEASIBLE and (expected > 0.01).sum() > 2
        np.testing.assert_allclose(np.concatenate(result.violations), expected, atol=1e-12)


def test_a_graphical_lasso_stays_among_the_definite_matrices_or_says_that_it_began_outside():
    S = np.cov(3 * np.random.default_rng(0).normal(size=(5, 20)))
    problem = Problem(Cost(lambda X: jnp.sum(S * X) - slogdet((X + X.T) / 2)[1] + abs(X).sum()))
    X = cp.Variable((5, 5), symmetric=True)
    optimum = least(cp.trace(S @ X) - cp.log_det(X) + cp.sum(cp.abs(X)))
    for scale in 1e-4, 1, 1e4:
        assert_solved(airig.solve(problem, scale * np.eye(5)), optimum)
    for start in np.zeros((5, 5)), np.diag([1, 1, 1, -1, -1.0]):
        result = airig.solve(problem, start)
        assert status(result) == Status.NON_FINITE and "definite matrix" in result.message


def test_a_log_determinant_that_grows_without_limit_is_unbounded():
    problem = Problem(Cost(lambda x: -slogdet(shifted(x))[1]))
    assert status(airig.solve(problem, ZERO)) == Status.UNBOUNDED


NOT_CONVEX = {
    "second largest": Cost(lambda x: jnp.sort(x)[-2]),
    "median": Cost(jnp.median),
    "least eigenvalue": Cost(lambda x: spectrum(x)[0]),
    "the wrong end": Inequality(lambda x: -1 * spectrum(x)[-1] + 3),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_an_order_that_is_not_convex_gets_no_verdict(name):
    term = NOT_CONVEX[name]
    for target in TARGETS:
        costs = [near(target), *[term] * isinstance(term, Cost)]
        result = airig.solve(Problem(costs, [term] * isinstance(term, Inequality)), ZERO)
        assert status(result) == Status.STALLED and "not convex" in result.message


def test_complex_records_and_a_complex_start():
    problem = Problem(
        Cost(lambda x, wave: abs(wave @ x - 1j), WAVES), Equality(lambda x: x[:8] - 0.1)
    )
    optimum = least(cp.sum(cp.abs(WAVES @ V - 1j)), V[:8] == 0.1)
    assert_solved(airig.solve(problem, ZERO.astype(np.float32)), optimum, tol=1e-4)
    with pytest.raises(TypeError, match=r'x0\[.z.\] is complex.*x\["re"\] \+ 1j \* x\["im"\]'):
        airig.solve(problem, {"z": ZERO + 0j})


def test_a_long_scan_and_a_long_top_k():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(1000, N)), rng.normal(size=1000)

    def queue(x):
        return lax.scan(lambda q, z: (jax.nn.relu(q + z),) * 2, 0.0, A @ x + b - 0.1)[1].mean()

    limit = Inequality(lambda x: lax.top_k(A @ x + b, 50)[0].mean() - 3)
    result, q = (
        airig.solve(Problem([near(TARGETS[0]), Cost(queue)], limit), ZERO),
        cp.Variable(1001),
    )
    rows = q >= 0, cp.diff(q) >= A @ V + b - 0.1, cp.sum_largest(A @ V + b, 50) <= 150
    assert_solved(result, least(cp.sum_squares(V - TARGETS[0]) / 2 + cp.sum(q) / 1000, *rows))


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda x: eigvalsh(jnp.outer(jnp.ones(600), jnp.resize(x, 600)))[-1], "order 600"),
        (lambda x: np.arange(2000.0) @ jnp.sort(jnp.resize(x, 2000)), "1,999 sorted values"),
    ],
)
def test_what_is_too_large_is_refused_before_anything_is_compiled(fn, words, compilations):
    with pytest.raises(ValueError, match=f"objective.0.*too large for solve.*{words}"):
        airig.solve(Problem(Cost(fn), domain=sets.Box(-1, 1)), ZERO)
    assert not compilations


def test_a_start_next_to_a_corner_does_not_make_the_problem_seem_tiny():
    problem = Problem([near(3 * TARGETS[0]), Cost(lambda x: abs(x).sum())])
    optimum = least(cp.sum_squares(V - 3 * TARGETS[0]) / 2 + cp.norm1(V))
    assert_solved(airig.solve(problem, ZERO + 1e-60), optimum)
