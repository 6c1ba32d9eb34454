"""The corners on matrices, against NumPy and against finite differences."""

import functools

import jax
import numpy as np
import pytest

from airig_jax._solve.corners.determinant import Determinant
from airig_jax._solve.corners.kind import Rounding
from airig_jax._solve.corners.largest import Largest
from airig_jax._solve.corners.largest_sum import LargestSum
from airig_jax._solve.corners.semidefinite import Semidefinite
from airig_jax._solve.corners.spectral import Spectral
from tests.solve.test_corners import dot, onto_capped_simplex, onto_simplex

COUNT, ORDER, STEP = 30, 4, 1e-6
# Each with the projection of a spectrum onto its U.
KINDS = {
    "largest": (Spectral(Largest()), onto_simplex),
    "two largest": (Spectral(LargestSum((2,))), onto_capped_simplex),
    "semidefinite": (Semidefinite(), lambda values: values.clip(0)),
}
EACH_KIND = pytest.mark.parametrize("name", KINDS)
EACH_BARRIER = pytest.mark.parametrize("barrier", [1, 0.01, 0])


def on_spectrum(fn, z):
    values, vectors = np.linalg.eigh(z.reshape(-1, ORDER, ORDER))
    return (vectors * fn(values)[:, None] @ vectors.mT).reshape(z.shape)


def drawn(name, barrier):
    """z, a rounding, a multiplier and two directions."""
    rng, onto = np.random.default_rng(0), KINDS[name][1]
    matrices = rng.normal(size=(5, COUNT, ORDER, ORDER)) / 3
    z, centre, u, *moves = (matrices + matrices.mT).reshape(5, COUNT, -1)
    width, one = np.exp(rng.uniform(-1, 1, (COUNT, 1))), np.float64(1)
    rounding = Rounding(on_spectrum(onto, centre), width, one, one * barrier)
    return z, rounding, on_spectrum(onto, u), moves


@functools.partial(jax.jit, static_argnums=0)
def rounded(name, z, rounding, u, move):
    slope, excess, bend = KINDS[name][0].rounded(z, rounding)
    return slope, KINDS[name][0].value(z) + excess, bend(u)(move)


@EACH_KIND
@EACH_BARRIER
def test_the_slope_and_the_curvature_are_derivatives(name, barrier):
    z, rounding, u, (move, _) = drawn(name, barrier)
    slope = np.asarray(rounded(name, z, rounding, u, move)[0])
    np.testing.assert_allclose(on_spectrum(KINDS[name][1], slope), slope, atol=1e-12)
    ahead, behind = (rounded(name, z + t * move, rounding, u, move) for t in (STEP, -STEP))
    bent = rounded(name, z, rounding, slope, move)[2]
    np.testing.assert_allclose(bent, (ahead[0] - behind[0]) / (2 * STEP), atol=1e-6)
    if name != "semidefinite":
        np.testing.assert_allclose(dot(slope, move), (ahead[1] - behind[1]) / (2 * STEP), atol=1e-6)


@EACH_KIND
@EACH_BARRIER
def test_the_curvature_is_symmetric_and_semidefinite_for_any_multiplier(name, barrier):
    z, rounding, u, moves = drawn(name, barrier)
    first, second = (np.asarray(rounded(name, z, rounding, u, move)[2]) for move in moves)
    np.testing.assert_allclose(dot(first, moves[1]), dot(second, moves[0]), atol=1e-12)
    assert dot(first, moves[0]).min() >= -1e-12


@EACH_KIND
def test_the_projection_has_a_derivative_where_eigenvalues_coincide(name):
    (kind, onto), (z, rounding, _, (move, _)) = KINDS[name], drawn(name, 0)
    z = on_spectrum(lambda values: 0 * values + np.array([[-2, -2, 0.3, 0.3]]), z)
    rounding = rounding._replace(centre=0 * z, width=np.ones_like(rounding.width))
    value, change = jax.jit(lambda: jax.jvp(lambda z: kind.projected(z, rounding), (z,), (move,)))()
    ahead, here, behind = (on_spectrum(onto, z + t * move) for t in (STEP, 0, -STEP))
    np.testing.assert_allclose(value, here, atol=1e-12)
    np.testing.assert_allclose(change, (ahead - behind) / (2 * STEP), atol=1e-5)


@EACH_KIND
def test_a_multiplier_is_kept_strictly_inside(name):
    (kind, onto), (z, rounding, aimed, (move, _)) = KINDS[name], drawn(name, 1)
    old = np.asarray(rounded(name, z, rounding, aimed, move)[0])
    new = np.asarray(jax.jit(kind.inside)(3 * aimed - 2 * old, old, 0.01))
    np.testing.assert_allclose(on_spectrum(onto, new), new, atol=1e-12)
    assert np.linalg.eigvalsh(new.reshape(-1, ORDER, ORDER)).min() > 0


def test_a_log_determinant_is_undefined_beyond_the_singular_matrices():
    inside = [[[2, 1], [1, 2]], [[1, 0], [9, 3]], [[1, 9], [0.01, 1]]]
    beyond = [[[-1, 0], [0, -1]], [[1, 2], [2, 1]], [[-1, 0], [9, -3]], [[0, 0], [0, 0]]]
    values = jax.jit(Determinant().value)(np.array(inside + beyond, float).reshape(-1, 4))[:, 0]
    np.testing.assert_allclose(values[:3], -np.linalg.slogdet(inside)[1])
    assert np.isnan(values[3:]).all()
