"""Derivatives with `smoothing`, against closed forms, qpax and barrier problems solved by SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpax
from scipy.optimize import brentq

from airig_jax import Cost, Equality, Inequality, Problem, sets, solve

T = np.array([-2, -0.3, -1e-3, 0, 1e-3, 0.1, 3])


def near(t):
    return Cost(lambda x: jnp.sum((x - t) ** 2) / 2)


def of_a_barrier(t, mu):
    """dx/dt for min ½(x − t)² − μ log x."""
    return (1 + t / np.sqrt(t**2 + 4 * mu)) / 2


def test_a_row_has_its_closed_form_at_any_scale_and_from_any_start():
    def x(t, mu, scale, start):
        return solve(Problem(near(t), Inequality(lambda x: -scale * x)), start, smoothing=mu).x

    both = jax.jit(jax.vmap(jax.value_and_grad(x), (0, None, None, None)))
    for mu, scale, start in [(1.0, 1.0, 0.0), (1e-2, 1e5, -40.0), (1e-6, 1e-4, 7.0)]:
        values, slopes = both(T, mu, scale, start)
        np.testing.assert_allclose(values, np.maximum(T, 0), atol=1e-5)
        np.testing.assert_allclose(slopes, of_a_barrier(T, mu), atol=1e-6)
    assert both._cache_size() == 1
    np.testing.assert_allclose(both(T, 0.0, 1.0, 0.0)[1][T != 0], T[T != 0] > 0, atol=1e-6)
    assert all(np.isnan(both(T, mu, 1.0, 0.0)[1]).all() for mu in (-1.0, np.nan))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_bound_has_it_to_second_order_beside_one_with_no_room(dtype):
    def x(t):
        box = sets.Box(np.array([0.0, 1]), np.array([np.inf, 1]))
        return solve(Problem(near(t), domain=box), np.zeros(2, dtype), smoothing=0.04).x[0]

    slopes, bends = jax.jit(jax.vmap(lambda t: jax.jvp(jax.grad(x), (t,), (1.0,))))(T)
    atol = 1e-6 if dtype == np.float64 else 2e-3
    np.testing.assert_allclose(slopes, of_a_barrier(T, 0.04), atol=atol)
    np.testing.assert_allclose(bends, 0.08 / (T**2 + 0.16) ** 1.5, atol=10 * atol)


def test_a_curved_row_and_its_multiplier():
    mu = 0.05

    def outputs(t):
        result = solve(Problem(near(t), Inequality(lambda x: x * x - 1)), 0.0, smoothing=mu)
        return jnp.stack([result.x, result.multipliers[0], result.objective])

    def smoothed(t):
        x = brentq(lambda x: x - t + 2 * mu * x / (1 - x * x), -1 + 1e-12, 1 - 1e-12, xtol=1e-15)
        return np.array([x, mu / (1 - x * x), (x - t) ** 2 / 2 - mu * np.log(1 - x * x)])

    expected = [(smoothed(t + 1e-5) - smoothed(t - 1e-5)) / 2e-5 for t in 1 + T]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(outputs)))(1 + T), expected, atol=1e-5)


def test_a_quadratic_program_agrees_with_qpax():
    rng, mu = np.random.default_rng(0), 0.02
    root, A, G = rng.normal(size=(6, 6)), rng.normal(size=(2, 6)), rng.normal(size=(12, 6))
    given = root, 3 * rng.normal(size=6), A, 0.1 * rng.normal(size=2), G, rng.uniform(0.5, 1, 12)

    def ours(root, q, A, b, G, h):
        rows = Equality(lambda x: A @ x - b), Inequality(lambda x, r: r[0] @ x - r[1], (G, h))
        problem = Problem(Cost(lambda x: x @ root @ root.T @ x / 2 + q @ x), rows)
        return jnp.sin(solve(problem, np.zeros(6), smoothing=mu).x).sum()

    def theirs(root, *rest):
        return jnp.sin(
            qpax.solve_qp_primal(root @ root.T, *rest, solver_tol=1e-9, target_kappa=mu)
        ).sum()

    found = jax.jit(jax.grad(ours, range(6)))(*given)
    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.grad(theirs, range(6)))(*given)
    for i in (0, 1, 2, 3, 5):
        np.testing.assert_allclose(found[i], expected[i], atol=1e-5)

    # qpax's gradient in G has a factor too many, but follows from those in q and h.
    _, q, A, b, _, h = given
    x = cp.Variable(6)
    cost = cp.sum_squares(root.T @ x) / 2 + q @ x - mu * cp.sum(cp.log(h - G @ x))
    cp.Problem(cp.Minimize(cost), [A @ x == b]).solve(cp.CLARABEL)
    in_G = np.outer(mu / (h - G @ x.value), expected[1]) - np.outer(expected[5], x.value)
    np.testing.assert_allclose(found[4], in_G, atol=1e-3)


def test_a_kink_is_rounded_by_what_it_costs_wherever_its_weight_stands():
    mu = 0.03

    def outputs(p):
        costs = [near(p[0]), Cost(lambda x: p[1] * jnp.abs(x[0]) + jnp.abs(p[1] * x[1]))]
        return solve(Problem(costs), np.ones(2), smoothing=mu).x

    def smoothed(t, weight):
        def x(u):
            return mu / weight * u * (2 - abs(u)) / (1 - abs(u))

        return x(brentq(lambda u: x(u) - t + weight * u, -1 + 1e-12, 1 - 1e-12, xtol=1e-15))

    points, steps = np.c_[0.7 + T, 0.7 + 0 * T], 1e-5 * np.eye(2)
    expected = [[(smoothed(*p + h) - smoothed(*p - h)) / 2e-5 for h in steps] for p in points]
    found = jax.jit(jax.vmap(jax.jacrev(outputs)))(points)
    np.testing.assert_allclose(found, np.stack([expected] * 2, axis=1), atol=1e-5)


SPREAD = np.linspace(-0.2, 0.2, 8)
# The active set changes at t = 1.
CHANGING = {
    "abs": lambda t: Problem([near(t), Cost(jnp.abs)]),
    "norm": lambda t: Problem([near(t * np.full(9, 1 / 3)), Cost(jnp.linalg.norm)]),
    "norm in a row": lambda t: Problem(
        near(t * np.full(9, 1 / 3)), Inequality(lambda x: jnp.linalg.norm(x) - 1)
    ),
    "abs in a row": lambda t: Problem(
        near(jnp.r_[t, 3 + SPREAD]), domain=sets.L1Ball(np.sum(2 + SPREAD))
    ),
    "largest": lambda t: Problem([near(jnp.r_[t, 2, SPREAD[1:] - 5]), Cost(jnp.max)]),
}


@pytest.mark.parametrize("name", CHANGING)
def test_they_vary_continuously_through_a_change_of_the_active_set(name):
    def x(t, start):
        return solve(CHANGING[name](t), jnp.full(9, start), smoothing=1e-4).x[0]

    both, t = jax.jit(jax.vmap(jax.value_and_grad(x), (0, None))), np.linspace(0.7, 1.3, 301)
    values, slopes = map(np.asarray, both(t, 0.0))
    exact = np.diff(values) / np.diff(t)
    jump = abs(exact[-1] - exact[0])
    assert jump > 0.3 and np.abs(np.diff(slopes)).max() < jump / 8
    np.testing.assert_allclose(slopes[[0, -1]], exact[[0, -1]], atol=0.02)
    np.testing.assert_allclose(both(t, 25.0)[1], slopes, atol=1e-3)


@pytest.mark.slow
def test_many_cones_with_a_faint_barrier_have_nearly_the_exact_gradient():
    rng = np.random.default_rng(0)
    G, S = rng.normal(size=(50, 12)), rng.uniform(0, 0.3, (50, 12))

    def first(t, mu):
        rows = Inequality(lambda x, r: r[0] @ x + jnp.linalg.norm(r[1] * x) - 1, (G, S))
        return solve(Problem(near(t), rows), np.zeros(12), smoothing=mu).x[0]

    slopes, targets = jax.jit(jax.vmap(jax.grad(first), (0, None))), rng.normal(size=(8, 12))
    np.testing.assert_allclose(slopes(targets, 1e-9), slopes(targets, 0.0), atol=1e-3)


def test_a_barrier_problem_without_a_minimum_gives_the_limit():
    def x(c):
        problem = Problem(Cost(lambda x: c @ x), domain=sets.NonNegative())
        return solve(problem, np.ones(2), smoothing=0.1).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(x)))(np.array([[2.0, 1], [2, 0]]))
    np.testing.assert_allclose(slopes, [[-0.1 / 4, 0]] * 2, atol=1e-7)


def test_only_a_smoothed_derivative_holds_the_second_search():
    def x(mu):
        return lambda t: solve(Problem(near(t), domain=sets.NonNegative()), 0.0, smoothing=mu).x

    programs = x(None), jax.grad(x(None)), x(0.1), jax.grad(x(0.1))
    found = ["smoothed_point" in str(jax.make_jaxpr(fn)(1.0)) for fn in programs]
    assert found == [False, False, False, True]


@pytest.mark.parametrize("mu", [-1e-3, np.nan, np.inf, np.ones(2), "much"])
def test_a_bad_weight_is_named(mu):
    with pytest.raises((ValueError, TypeError), match="smoothing must be"):
        solve(Problem(near(1.0)), 0.0, smoothing=mu)
