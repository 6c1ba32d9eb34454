"""What every method for `run` promises, on a problem with affine constraints, J and a box."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.optimize

import airig_jax as airig

rng = np.random.default_rng(0)
CENTERS = rng.normal(size=(6, 3)) + np.array([2.0, -1.0, 1.0])
PLANES = rng.normal(size=(6, 3)), rng.uniform(0.2, 0.6, 6)
X0 = {"u": np.array([3.0, -2.0]), "v": np.array(0.5)}


def dot(a, x):
    return a[:2] @ x["u"] + a[2] * x["v"]


PROBLEM = airig.Problem(
    airig.Cost(lambda x, c: (((x["u"] - c[:2]) ** 2).sum() + (x["v"] - c[2]) ** 2) / 12, CENTERS),
    airig.Inequality(lambda x, r: dot(r[0], x) - r[1], PLANES),
    domain={"u": airig.sets.Box(-1.0, 1.0), "v": None},
    nonnegative={"u": np.array([False, True]), "v": False},
    agents=3,
)
METHODS = {
    "AIRIG": lambda gamma: airig.AIRIG(gamma, 0.5, penalty="hinge"),
    "ProjectedIG": airig.ProjectedIG,
    "ProximalIAG": airig.ProximalIAG,
    "SAGA": airig.SAGA,
}


@pytest.fixture(params=METHODS)
def make(request):
    return METHODS[request.param]


def objective(x):
    return ((x - CENTERS) ** 2).sum() / 12


def test_it_approaches_the_reference_optimum_and_reports_its_own_point(make):
    reference = scipy.optimize.minimize(
        objective,
        np.zeros(3),
        bounds=[(-1, 1), (0, 1), (None, None)],
        constraints=scipy.optimize.LinearConstraint(PLANES[0], ub=PLANES[1]),
        tol=1e-14,
    )
    method = make(0.3)
    epochs, tolerance = {airig.AIRIG: (50_000, 2e-2), airig.ProjectedIG: (60, 3e-2)}.get(
        type(method), (40, 1e-6)
    )
    result = airig.run(PROBLEM, X0, method, epochs)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, X0)
    x = np.append(result.x["u"], result.x["v"])
    np.testing.assert_allclose(x, reference.x, atol=tolerance)
    np.testing.assert_allclose(result.objective, objective(x))
    violation = max(0, *(PLANES[0] @ x - PLANES[1]), -x[1])
    np.testing.assert_allclose(result.violation, violation, atol=1e-14)
    assert (result.status, result.epochs) == (airig.Status.MAX_EPOCHS, epochs)


def test_stepping_gives_the_same_iterates_whatever_ran_in_between(make):
    whole = airig.run(PROBLEM, X0, make(0.3), 3)
    state = airig.run(PROBLEM, X0, make(0.3), 1).state
    for _ in range(2):
        airig.run(PROBLEM, X0, make(5.0), 1)
        state = airig.step(PROBLEM, state, make(0.3))
    chex.assert_trees_all_close(state, whole.state, atol=1e-7)


def test_new_values_do_not_recompile(make, compilations):
    first = airig.run(PROBLEM, X0, make(0.3), 2)
    looser = dataclasses.replace(PROBLEM.constraints[0], data=(PLANES[0], PLANES[1] + 1))
    other = airig.Problem(PROBLEM.objective, looser, PROBLEM.domain, PROBLEM.nonnegative, agents=3)
    compilations.clear()
    airig.run(PROBLEM, X0, make(1), 3)
    second = airig.run(other, X0, make(0.3), 2)
    assert not compilations
    assert second.objective != first.objective or second.violation < first.violation


def test_jit_and_vmap_over_the_step_and_the_data_equal_separate_runs(make):
    def answer(gamma, limits):
        term = dataclasses.replace(PROBLEM.constraints[0], data=(PLANES[0], limits))
        problem = airig.Problem(PROBLEM.objective, term, PROBLEM.domain, PROBLEM.nonnegative, 3)
        return airig.run(problem, X0, make(gamma), 2).x["u"]

    gammas, limits = np.array([0.1, 0.5]), np.array([PLANES[1], PLANES[1] / 2])
    separate = list(map(answer, gammas, limits))
    np.testing.assert_allclose(jax.jit(jax.vmap(answer))(gammas, limits), separate, atol=1e-7)


def test_float32_stays_float32_with_a_history_and_a_schedule(make):
    x0 = jax.tree.map(np.float32, X0)
    with jax.numpy_dtype_promotion("strict"):
        result = airig.run(PROBLEM, x0, make(lambda k: 0.3), 1, history_every=1)
    assert {a.dtype.name for a in jax.tree.leaves(result) if a.dtype.kind == "f"} == {"float32"}
    expected = airig.run(PROBLEM, X0, make(0.3), 1)
    chex.assert_trees_all_close(result.x, expected.x, atol=1e-4)
    np.testing.assert_allclose(result.history.objective, [expected.objective], rtol=1e-4)


def test_overflow_is_reported_with_the_last_finite_point(make):
    steep = airig.Problem(
        jax.tree.map(lambda c: c * np.inf, PROBLEM.objective),
        PROBLEM.constraints,
        PROBLEM.domain,
        PROBLEM.nonnegative,
        agents=3,
    )
    result = airig.run(steep, X0, make(0.3), 3)
    assert result.status == airig.Status.NON_FINITE
    chex.assert_tree_all_finite(result.x)


@pytest.mark.parametrize("gamma", [0, -1.0, np.nan, np.inf])
def test_a_bad_step_is_refused(make, gamma):
    with pytest.raises(ValueError, match=r"gamma0? must be positive"):
        make(gamma)
