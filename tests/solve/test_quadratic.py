"""Linear and quadratic programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import airig_jax as airig
from airig_jax._solve.systems.records import gram
from benchmarks import layer
from tests.solve.families import assert_solved

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(80, 16)), RNG.uniform(1, 2, 80), RNG.normal(size=16)
# The barrier finds the rows that hold all at once.
FEW_STEPS = 25


def solved(A, b, weights, upper=np.inf, dtype="f8"):
    costs = [airig.Cost(lambda x: C @ x), airig.Absolute(lambda x, i: x[i], np.arange(16), weights)]
    limits = [airig.Inequality(lambda x: A @ x - b), airig.Equality(lambda x: x[0] - x[1])]
    box = airig.sets.Box(np.full(16, -np.inf), upper + np.zeros(16))
    return airig.solve(airig.Problem(costs, limits, box), np.zeros(16, dtype))


@pytest.mark.parametrize(("upper", "dtype"), [(np.inf, "f8"), (0.1, "f8"), (0.1, "f4")])
def test_every_kind_of_row_with_infinite_limits_and_zero_weights(upper, dtype):
    b, weights = np.where(np.arange(80) % 9, B, np.inf), np.arange(16) % 3 / 4
    finite, tie = np.isfinite(b), (np.eye(16)[0] - np.eye(16)[1])[None]
    truth = scipy.optimize.linprog(
        np.r_[weights + C, weights - C],
        *(np.c_[A, -A][finite], b[finite], np.c_[tie, -tie], [0]),
        bounds=[(0, upper)] * 16 + [(0, None)] * 16,
    )
    result = solved(A, b, weights, upper, dtype)
    assert_solved(result, truth.fun, tol=1e-6 if dtype == "f8" else 1e-4)
    assert result.work.newton_steps <= FEW_STEPS


def test_programs_without_a_solution_get_their_verdicts():
    nothing = np.zeros(16)
    clash = solved(np.r_[A[:-1], -A[:1]], np.r_[B[:-1], -3], nothing)
    ray = np.r_[0, 0, -C[2:]]
    unbounded = solved(-A * np.sign(A @ ray)[:, None], B, nothing)
    assert (clash.status, unbounded.status) == (airig.Status.INFEASIBLE, airig.Status.UNBOUNDED)


def test_a_layers_gradients_are_those_of_the_optimality_conditions():
    job = layer.make_job("solve", cones=False, members=24)
    assert job.check(job.call())[0] == "24 of 24"


@pytest.mark.parametrize("axes", [(None, 0), (0, 0), (0, None)])
def test_a_batch_of_gram_matrices(axes):
    given = RNG.normal(size=(9, 30, 1, 4)), RNG.random((9, 30, 1, 1))
    found = jax.vmap(gram, axes)(
        *(jnp.array(a if axis == 0 else a[0]) for a, axis in zip(given, axes, strict=True))
    )
    rows, weights = (a if axis == 0 else a[[0] * 9] for a, axis in zip(given, axes, strict=True))
    np.testing.assert_allclose(found, np.einsum("brki,brkl,brlj->bij", rows, weights, rows))
