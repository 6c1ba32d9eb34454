"""Each kind of corner, against NumPy and against finite differences."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from airig_jax._solve.corners.equality import Zero
from airig_jax._solve.corners.inequality import NonPositive
from airig_jax._solve.corners.kind import Kind, Rounding
from airig_jax._solve.corners.largest import Largest
from airig_jax._solve.corners.largest_sum import LargestSum
from airig_jax._solve.corners.length import Length
from airig_jax._solve.corners.norm import Norm
from airig_jax._solve.corners.projection import Member
from airig_jax._solve.corners.wall import Wall

COUNT, STEP = 200, 1e-6


def length(a):
    return (a * a).sum(axis=-1, keepdims=True) ** 0.5


def dot(a, b):
    return (a * b).sum(axis=-1, keepdims=True)


def onto_ball(v):
    return v / length(v).clip(1)


def onto_simplex(v):
    """By sorting."""
    levels = (np.cumsum(-np.sort(-v), axis=-1) - 1) / np.arange(1, v.shape[-1] + 1)
    return np.maximum(v - levels.max(axis=-1, keepdims=True), 0)


def onto_capped_simplex(v, count=2):
    """By bisection."""
    low, high = v.min(axis=-1, keepdims=True) - 1, v.max(axis=-1, keepdims=True)
    for _ in range(200):
        level = (low + high) / 2
        over = (v - level).clip(0, 1).sum(axis=-1, keepdims=True) > count
        low, high = np.where(over, level, low), np.where(over, high, level)
    return (v - level).clip(0, 1)


def two_largest(z):
    return np.sort(z)[..., -2:].sum(axis=-1, keepdims=True)


class Case(NamedTuple):
    kind: Kind
    entries: int
    onto: Callable  # the projection onto U
    value: Callable | None = None  # k, for a kink
    nearest: Callable | None = None  # the projection onto what a constraint allows
    defined: Callable = lambda z: z  # moves z to where the corner is used


CASES = {
    "abs": Case(Norm(), 1, onto_ball, length),
    "norm": Case(Norm(), 3, onto_ball, length),
    "largest": Case(Largest(), 4, onto_simplex, lambda z: z.max(axis=-1, keepdims=True)),
    "two largest": Case(LargestSum((2,)), 5, onto_capped_simplex, two_largest),
    "length": Case(Length(), 1, lambda v: v.clip(0, 1), length, defined=np.abs),
    "inequality": Case(NonPositive(), 1, lambda v: v.clip(0), nearest=lambda z: z.clip(None, 0)),
    "equality": Case(Zero(), 1, lambda v: v, nearest=np.zeros_like),
    "set": Case(Member(onto_ball), 3, lambda v: v, nearest=onto_ball),
    "wall": Case(Wall(np.True_), 1, lambda v: v.clip(0), defined=lambda z: -0.01 - abs(z)),
}
KINKS = [name for name, case in CASES.items() if case.value]
CONSTRAINTS = [name for name, case in CASES.items() if case.nearest]

EACH_KIND = pytest.mark.parametrize("name", CASES)
EACH_BARRIER = pytest.mark.parametrize("barrier", [1, 0.01, 0])


def drawn(name, barrier=0.1, dtype=float):
    """Some z, their rounding, and other multipliers, of which many lie on the edge of U."""
    case, rng = CASES[name], np.random.default_rng(0)
    z, centre, u = rng.normal(size=(3, COUNT, case.entries))
    width, size = np.exp(rng.uniform(-2, 2, (2, COUNT, 1)))
    size = size if case.kind.is_constraint else np.ones_like(size)
    barrier = barrier or 1e-4 * case.kind.keeps_barrier
    rounding = Rounding(case.onto(centre), width, size, barrier)
    return jax.tree.map(lambda a: np.asarray(a, dtype), (case.defined(z), rounding, case.onto(u)))


@functools.partial(jax.jit, static_argnums=0)
def _rounded(name, z, rounding, u):
    slope, excess, bend = CASES[name].kind.rounded(z, rounding)
    basis = jnp.broadcast_to(jnp.eye(z.shape[-1], dtype=z.dtype)[:, None], (z.shape[-1], *z.shape))
    return slope, excess, jax.vmap(bend(u), out_axes=-1)(basis)


def rounded(name, z, rounding, u=None):
    """The slope, the excess, and the curvature towards u as matrices."""
    return jax.device_get(_rounded(name, z, rounding, np.zeros_like(z) if u is None else u))


def slope_of(name, z, rounding):
    return rounded(name, z, rounding)[0]


def differences(fn, z):
    steps = STEP * np.eye(z.shape[-1])
    return np.stack([fn(z + step) - fn(z - step) for step in steps], axis=-1) / (2 * STEP)


@EACH_KIND
@EACH_BARRIER
def test_the_slope_lies_in_its_set_and_is_monotone(name, barrier):
    z, rounding, _ = drawn(name, barrier)
    here, there = (slope_of(name, each, rounding) for each in (z, z[::-1]))
    np.testing.assert_allclose(CASES[name].onto(here), here, atol=1e-12)
    assert dot(there - here, z[::-1] - z).min() >= -1e-12


@EACH_KIND
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_slope_stays_in_its_set_at_extreme_distances_in_float32(name, scale):
    z, rounding, u = drawn(name, dtype=np.float32)
    found = rounded(name, z * np.float32(scale), rounding, u)
    assert all(each.dtype == np.float32 and np.isfinite(each).all() for each in found)
    np.testing.assert_allclose(CASES[name].onto(found[0]), found[0], atol=1e-6)


@pytest.mark.parametrize("name", KINKS)
@EACH_BARRIER
def test_a_narrow_kink_has_its_subgradient_and_its_value(name, barrier):
    z, rounding, _ = drawn(name, barrier)
    slope, excess, _ = rounded(name, z, rounding._replace(width=1e-10 * rounding.width))
    np.testing.assert_allclose(slope, differences(CASES[name].value, z)[:, 0], atol=1e-5)
    assert abs(excess).max() < 1e-6


@pytest.mark.parametrize("name", CONSTRAINTS)
@EACH_BARRIER
def test_a_narrow_constraint_pushes_only_from_outside_and_along_the_normal(name, barrier):
    z, rounding, _ = drawn(name, barrier)
    narrow, outside = rounding._replace(width=1e-10 * rounding.width), z - CASES[name].nearest(z)
    slope = slope_of(name, z, narrow)
    np.testing.assert_allclose(slope * narrow.width / narrow.size, outside, atol=1e-7)
    assert abs(slope[length(outside)[:, 0] == 0]).max(initial=0) < 1e-5
    np.testing.assert_allclose(jax.jit(CASES[name].kind.violation)(z), abs(outside), atol=1e-14)


@pytest.mark.parametrize("name", KINKS)
@EACH_BARRIER
def test_the_slope_is_the_gradient_of_the_rounded_value(name, barrier):
    z, rounding, _ = drawn(name, barrier)
    expected = differences(lambda z: CASES[name].value(z) + rounded(name, z, rounding)[1], z)
    np.testing.assert_allclose(slope_of(name, z, rounding), expected[:, 0], atol=1e-6)


@EACH_KIND
@EACH_BARRIER
def test_the_curvature_at_the_slope_is_its_derivative(name, barrier):
    z, rounding, _ = drawn(name, barrier)
    curvature = rounded(name, z, rounding, slope_of(name, z, rounding))[2]
    expected = differences(lambda z: slope_of(name, z, rounding), z)
    np.testing.assert_allclose(curvature, expected, rtol=1e-4, atol=1e-5)


@EACH_KIND
@EACH_BARRIER
def test_the_curvature_is_symmetric_and_semidefinite_for_any_multiplier(name, barrier):
    curvature = rounded(name, *drawn(name, barrier))[2]
    np.testing.assert_allclose(curvature, curvature.mT, atol=1e-12)
    assert np.linalg.eigvalsh(curvature).min() >= -1e-12


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].kind.has_multiplier])
def test_without_a_barrier_the_slope_is_a_projection(name):
    case, (z, rounding, _) = CASES[name], drawn(name, 0)
    rho = rounding.size / rounding.width
    expected = case.onto(rounding.centre + rho * z)
    if name == "set":
        expected -= rho * case.nearest(expected / rho)
    np.testing.assert_allclose(jax.jit(case.kind.projected)(z, rounding), expected, atol=1e-12)
    if not case.kind.keeps_barrier:
        np.testing.assert_allclose(slope_of(name, z, rounding), expected, atol=1e-7)


@EACH_KIND
def test_the_projected_slope_has_derivatives_in_z_and_in_the_centre(name):
    z, rounding, _ = drawn(name)
    moves = tuple(np.random.default_rng(1).normal(size=(2, *z.shape)))

    @jax.jit
    def along(t):
        def projected(z, centre):
            return CASES[name].kind.projected(z, rounding._replace(centre=centre))

        return jax.jvp(projected, (z + t * moves[0], rounding.centre + t * moves[1]), moves)

    ahead, here, behind = (jax.device_get(along(t)) for t in (STEP, 0.0, -STEP))
    np.testing.assert_allclose(here[1], (ahead[0] - behind[0]) / (2 * STEP), atol=1e-6)


@pytest.mark.parametrize("name", ["abs", "norm", "largest", "two largest", "inequality"])
def test_a_multiplier_is_kept_strictly_inside_and_otherwise_left_alone(name):
    case, (z, rounding, aimed) = CASES[name], drawn(name, 1)
    old, inside = slope_of(name, z, rounding), jax.jit(case.kind.inside)
    new = np.asarray(inside(3 * aimed - 2 * old, old, 0.01))
    np.testing.assert_allclose(case.onto(new), new, atol=1e-12)
    assert (length(new) < 1).all() if case.value is length else (new > 0).all()
    near = (aimed + 3 * old) / 4
    np.testing.assert_allclose(inside(near, old, 0.01), near, atol=1e-12)


@pytest.mark.parametrize("name", KINKS)
def test_a_multipliers_plane_lies_below_the_kink_by_its_share_of_the_gap(name):
    case, (z, _, u) = CASES[name], drawn(name)
    kept, height = jax.device_get(jax.jit(case.kind.tangent)(z, u))
    np.testing.assert_allclose(height, dot(kept, z) - case.value(z), atol=1e-12)
    assert height.max() <= 1e-12


def test_the_plane_of_a_set_touches_it():
    z, _, u = drawn("set")
    normal, height = jax.device_get(jax.jit(CASES["set"].kind.tangent)(z, u))
    np.testing.assert_allclose(height, dot(normal, z) - length(normal), atol=1e-12)


def test_a_wall_is_a_log_barrier_and_without_room_an_inequality():
    z, rounding, _ = drawn("wall")
    mu = rounding.barrier * rounding.width * rounding.size
    np.testing.assert_allclose(slope_of("wall", z, rounding), mu / -z)
    assert np.isnan(slope_of("wall", -z, rounding)).all()
    without_room = jax.jit(lambda z: Wall(np.False_).rounded(z, rounding).slope)(-z)
    np.testing.assert_allclose(without_room, slope_of("inequality", -z, rounding))
