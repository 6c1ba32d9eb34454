import cvxpy as cp
import jax
import numpy as np
import pytest

from airig_jax import sets

CENTER = np.array([1.0, 0, -1, 2])


@pytest.mark.parametrize(
    ("set_", "describe"),
    [
        (sets.Box([-1, 0, -np.inf, 0], 0.5), lambda z: [z[0] >= -1, z[1::2] >= 0, z <= 0.5]),
        (sets.NonNegative(), lambda z: [z >= 0]),
        (sets.Ball(1.5, CENTER), lambda z: [cp.norm(z - CENTER) <= 1.5]),
        (sets.Ball(0.0), lambda z: [z == 0]),
        (sets.Ball(np.inf), lambda z: []),
        (sets.L1Ball(1.5), lambda z: [cp.norm1(z) <= 1.5]),
        (sets.L1Ball(0.0), lambda z: [z == 0]),
        (sets.L1Ball(np.inf), lambda z: []),
        (sets.Simplex(2.0), lambda z: [z >= 0, cp.sum(z) == 2]),
    ],
)
def test_projections_equal_those_of_a_conic_solver(set_, describe):
    for point in np.random.default_rng(0).normal(size=(3, 4)) * [[0], [0.2], [3]]:
        z = cp.Variable(4)
        cp.Problem(cp.Minimize(cp.sum_squares(z - point)), describe(z)).solve(cp.CLARABEL)
        np.testing.assert_allclose(set_(point), z.value, atol=2e-4)
        assert np.isfinite(jax.jacrev(set_)(point)).all()


def test_a_set_takes_all_the_leaves_of_its_part_as_one_vector():
    projected = sets.Ball(1.0)({"a": np.array([3.0]), "b": np.array(4.0)})
    np.testing.assert_allclose([projected["a"][0], projected["b"]], [0.6, 0.8])
    clipped = sets.Box({"a": 0.0, "b": 5.0}, 6.0)({"a": np.array([-1.0, 9]), "b": np.array(4.0)})
    assert (clipped["a"].tolist(), clipped["b"]) == ([0, 6], 5)
