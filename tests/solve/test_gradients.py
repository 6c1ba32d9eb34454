"""Derivatives of `solve` against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax import sets
from tests.solve.families import allow_no_factor

rng = np.random.default_rng(1)
PARAMETERS = {
    "target": 2 * rng.normal(size=14),
    "margins": rng.normal(size=(9, 14)),
    "weights": rng.uniform(0.3, 1, 9),
    "limits": np.array([-0.5, 30.0]),
    "plane": rng.normal(size=14),
    "radius": np.array(1.2),
    "sizes": np.array([0.3, 0.7, 1.1, 0.9, 0.2]),
}
X0 = dict.fromkeys(["ball", "box", "free", "l1", "own", "positive", "simplex"], np.zeros(2))


def flat(x):
    return jnp.concatenate(jax.tree.leaves(x))


def outputs(p):
    """A problem with every kind of term and set, with parameters in data, closures and sets."""
    sizes = p["sizes"]
    problem = airig.Problem(
        [
            airig.Cost(lambda x: 0.5 * jnp.sum((flat(x) - p["target"]) ** 2)),
            airig.Hinge(lambda x, r: 1 - r @ flat(x), p["margins"], weight=p["weights"]),
            airig.Absolute(lambda x: x["free"] - x["box"], weight=0.1 * p["radius"]),
        ],
        [
            airig.Inequality(lambda x, limit: flat(x).sum() - limit, p["limits"]),
            airig.Inequality(lambda x: x["free"] @ x["free"] - 0.2 * p["radius"]),
            airig.Equality(lambda x: p["plane"] @ flat(x) - 0.3),
        ],
        domain={
            "ball": sets.Ball(sizes[1], center=0.1 * sizes[:2]),
            "box": sets.Box(-sizes[0], sizes[0]),
            "free": None,
            "l1": sets.L1Ball(sizes[2]),
            "own": lambda part: jnp.minimum(part, -sizes[4]),
            "positive": sets.NonNegative(),
            "simplex": sets.Simplex(sizes[3]),
        },
    )
    result = airig.solve(problem, X0, tol=1e-11)
    return jnp.concatenate([flat(result.x), result.objective[None], result.multipliers[0]])


def test_reverse_mode_equals_central_differences():
    solve = jax.jit(jax.jacrev(lambda p: (outputs(p),) * 2, has_aux=True))
    jacobians, values = solve(PARAMETERS)
    assert values[-2] > 0 and values[-1] == 0  # one inequality is active, and one is not
    for name, value in PARAMETERS.items():
        direction = np.random.default_rng(0).normal(size=value.shape)
        moved = ({**PARAMETERS, name: value + h * direction} for h in (1e-5, -1e-5))
        ahead, behind = (solve(each)[1] for each in moved)
        slope = np.tensordot(jacobians[name], direction, direction.ndim)
        assert np.abs(slope).max() > 1e-3
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-5, err_msg=name)


def nearest_below(limit):
    """min (x − 2)² subject to 0 ≤ x and x² ≤ limit, so x = min(2, √limit)."""
    problem = airig.Problem(
        airig.Cost(lambda x: (x - 2) ** 2), airig.Inequality(lambda x: x**2 - limit)
    )
    result = airig.solve(problem, 0.0)
    return jnp.stack([result.x, result.objective])


def test_batched_derivatives_have_closed_forms_and_a_failed_solve_gives_nan():
    slopes = jax.jit(jax.vmap(jax.jacrev(nearest_below)))(jnp.array([1.0, 0.25, 9.0, -1.0]))
    np.testing.assert_allclose(slopes[:3], [[0.5, -1], [1, -3], [0, 0]], atol=1e-5)
    assert np.isnan(slopes[3]).all()


def test_second_derivatives_in_forward_mode():
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(nearest_below)))(0.25)
    np.testing.assert_allclose(curvature, [-2, 8], rtol=1e-4)


def test_sparse_data_with_a_closure_on_the_matrix_free_path(monkeypatch):
    allow_no_factor(monkeypatch)
    n = 40
    target = np.linspace(-1, 1, n)

    def total(limit):
        rows = airig.Inequality(lambda x, r: r @ x - limit, scipy.sparse.eye_array(n))
        problem = airig.Problem(airig.Cost(lambda x: jnp.sum((x - target) ** 2)), rows)
        result = airig.solve(problem, np.zeros(n))
        assert result.work.system == "matrix-free"
        return result.x.sum()

    assert float(jax.grad(total)(0.5)) == pytest.approx((target > 0.5).sum(), rel=1e-6)


def test_the_objective_moves_by_the_multiplier_of_a_budget_on_stiff_kinks():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 10))
    b = A[:, :3].sum(axis=1) + rng.standard_t(2, 200)

    def optimum(budget):
        misses = airig.Cost(lambda x, r: jnp.abs(r[0] @ x - r[1]), (A, b))
        limit = airig.Inequality(lambda x: jnp.abs(x).sum() - budget)
        result = airig.solve(airig.Problem(misses, limit), np.zeros(10))
        return result.objective, result.multipliers[0]

    both = jax.jit(jax.vmap(jax.grad(optimum, has_aux=True)))
    slopes, multipliers = both(np.array([0.5, 1, 2, 3]))
    np.testing.assert_allclose(slopes, -multipliers, rtol=1e-5)
