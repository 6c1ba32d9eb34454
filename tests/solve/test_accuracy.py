import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from jax.tree_util import Partial

import airig_jax as airig
from airig_jax._solve.state import opened
from benchmarks.collection import programs
from benchmarks.sdplib import semidefinite_programs
from tests.solve import families
from tests.solve.families import assert_solved, by_clarabel, qcqp, random_qcqp, start

SEEDS = strategies.integers(0, 2**32 - 1)
QUICK = settings(max_examples=25, derandomize=True, deadline=None, database=None)

# Hock and Schittkowski's problems, with their starts and published optima.
CLASSICS = {
    "HS12": (
        qcqp([[1, -1], [-1, 2]], [-7, -7], curved=([np.diag([8, 2])], None, [-25])),
        start(),
        -30,
    ),
    "HS21": (
        qcqp(np.diag([0.02, 2]), r=-100, G=[[-10, 1]], h=[-10], lower=[2, -50], upper=[50, 50]),
        start(-1, -1),
        -99.96,
    ),
    "HS28": (qcqp([[2, 2, 0], [2, 4, 2], [0, 2, 2]], A=[[1, 2, 3]], b=[1]), start(-4, 1, 1), 0),
    "HS35": (
        qcqp(
            [[4, 2, 2], [2, 4, 0], [2, 0, 2]], [-8, -6, -4], 9, G=[[1, 1, 2]], h=[3], lower=[0] * 3
        ),
        start(0.5, 0.5, 0.5),
        1 / 9,
    ),
    "HS65": (
        qcqp(
            [[20 / 9, -16 / 9, 0], [-16 / 9, 20 / 9, 0], [0, 0, 2]],
            [-20 / 9, -20 / 9, -10],
            100 / 9 + 25,
            curved=([2 * np.eye(3)], None, [-48]),
            lower=[-4.5, -4.5, -5],
            upper=[4.5, 4.5, 5],
        ),
        start(-5, 5, 0),
        0.9535288567,
    ),
}
CLOSED_FORMS = {
    "dependent rows": (
        qcqp(np.eye(2), G=[[-1, 0]] * 3, h=[-1] * 3, A=[[1, 1], [1, 1], [2, 2]], b=[1, 1, 2]),
        start(),
        0.5,
    ),
    "a large ball from its centre": (
        qcqp(q=[3, 4], curved=([2 * np.eye(2)], None, [-1e6])),
        start(),
        -5e3,
    ),
    "a long, gentle slope": (qcqp(q=[1, 1e-8], lower=[0, -1e8]), start(), -1),
    "a distant optimum": (qcqp([[1e-12]], [-1]), start(), -5e11),
    "a distant bound": (qcqp(q=[-1, 1], G=[[1]], h=[1e13], lower=[0, 1]), start(), -1e13),
    "a distant feasible set": (
        qcqp(q=[1], G=[[-1, 1], [1 - 1e-5, -1]], h=[-1, 0]),
        start(),
        1e5,
    ),
    "no objective": (qcqp(G=[[1, 2]], h=[-5], A=[[1, -1]], b=[7]), start(), 0),
}


@pytest.mark.parametrize("name", CLASSICS | CLOSED_FORMS)
def test_known_optima(name):
    problem, x0, optimum = (CLASSICS | CLOSED_FORMS)[name]
    assert_solved(airig.solve(problem, x0), optimum)


@QUICK
@given(SEEDS)
def test_random_qcqps_and_their_multipliers_agree_with_clarabel(seed):
    data = random_qcqp(seed)
    optimum, multipliers = by_clarabel(**data)
    result = airig.solve(qcqp(**data), start())
    assert_solved(result, optimum)
    for ours, theirs in zip(result.multipliers, multipliers, strict=True):
        np.testing.assert_allclose(ours[: len(theirs)], theirs, rtol=5e-3, atol=5e-3)


@QUICK
@given(SEEDS)
def test_random_qcqps_in_float32(seed):
    data = random_qcqp(seed)
    with jax.numpy_dtype_promotion("strict"):
        result = airig.solve(qcqp(**data), start().astype(np.float32))
    assert_solved(result, by_clarabel(**data)[0], tol=1e-4)
    assert {a.dtype.name for a in jax.tree.leaves(result)} == {"float32", "int32", "bool"}


@pytest.mark.parametrize("options", [{}, {"polish": False, "max_epochs": 30}])
def test_float32_stays_float32_on_the_host(options):
    with jax.numpy_dtype_promotion("strict"):
        result = airig.solve(qcqp(**random_qcqp(3)), start().astype("f4"), **options)
    leaves = jax.tree.leaves(opened(result.state))
    assert {leaf.dtype.name for leaf in leaves} == {"float32", "int32", "bool"}


@QUICK
@given(SEEDS)
def test_the_units_of_rows_and_variables_do_not_matter(seed):
    data, rng = random_qcqp(seed), np.random.default_rng(seed)
    d, rows = 10 ** rng.uniform(-4, 4, families.N), 10 ** rng.uniform(-2, 4, families.FLAT)
    Qs, qs, rs = data["curved"]
    scaled = qcqp(
        data["P"] * np.outer(d, d),
        data["q"] * d,
        curved=(Qs * np.outer(d, d), qs * d, rs),
        G=data["G"] * np.outer(rows, d),
        h=data["h"] * rows,
        A=data["A"] * d,
        b=data["b"],
        lower=data["lower"] / d,
        upper=data["upper"] / d,
    )
    assert_solved(airig.solve(scaled, start()), by_clarabel(**data)[0])


def test_a_norm_constraint_started_at_zero():
    c = np.array([3.0, -4.0])
    ball = airig.Inequality(lambda x: jnp.linalg.norm(x) - 2)
    result = airig.solve(airig.Problem(airig.Cost(lambda x: c @ x), ball), np.zeros(2))
    assert_solved(result, -10)
    assert result.multipliers[0].shape == ()
    np.testing.assert_allclose(result.multipliers[0], 5, rtol=1e-5)


def entropy(energies, x):
    return jnp.sum(x * jnp.log(x)) + energies @ x


@pytest.mark.parametrize("spread", [1, 10])
def test_x_log_x_on_a_simplex_from_a_vertex(spread):
    energies = spread * np.random.default_rng(0).normal(size=20)
    problem = airig.Problem(airig.Cost(Partial(entropy, energies)), domain=airig.sets.Simplex())
    assert_solved(airig.solve(problem, np.eye(20)[0]), -np.log(np.exp(-energies).sum()))


def test_badly_scaled_least_squares_without_constraints():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 10)), rng.normal(size=60)
    data = A * 10 ** rng.uniform(-4, 5, 10), b
    problem = airig.Problem(airig.Cost(lambda x, r: (r[0] @ x - r[1]) ** 2, data))
    assert_solved(airig.solve(problem, np.zeros(10)), np.linalg.lstsq(A, b)[1][0])


def test_absolute_rows_in_blocks_with_a_mask_and_an_l1_ball():
    rng = np.random.default_rng(0)
    A, b, weights = rng.normal(size=(7, 30, 5)), rng.normal(size=(7, 30)), rng.uniform(0, 1, 7)
    mask = np.array([True, True, False, False, True])
    fit = airig.Absolute(lambda x, r: r[0] @ x - r[1], (A, b), weight=weights)
    problem = airig.Problem(fit, domain=airig.sets.L1Ball(0.2), nonnegative=mask)
    x = cp.Variable(5)
    loss = np.repeat(weights, 30) @ cp.abs(A.reshape(-1, 5) @ x - b.ravel())
    optimum = cp.Problem(cp.Minimize(loss), [cp.norm1(x) <= 0.2, x[mask] >= 0]).solve(cp.CLARABEL)
    result = airig.solve(problem, np.ones(5))
    assert_solved(result, optimum)
    assert np.abs(result.x).sum() <= 0.2 + 1e-15


@pytest.mark.parametrize("group", ["maros_meszaros", "netlib"])
def test_public_collections(data_folder, group):
    for program in programs(data_folder, group):
        result = airig.solve(program.problem(), np.zeros(len(program.q)))
        expected = airig.Status.INFEASIBLE if program.optimum is None else airig.Status.SOLVED
        assert result.status == expected, program.name
        if result.success:
            assert_solved(result, program.optimum)
            assert program.violation(np.asarray(result.x)) <= 1e-6


def test_public_semidefinite_programs(data_folder):
    for program in semidefinite_programs(data_folder):
        result = airig.solve(program.problem(), np.zeros(len(program.c)))
        status = airig.Status(int(result.status)).name
        expected = {None: "INFEASIBLE", -np.inf: "UNBOUNDED"}.get(program.optimum, "SOLVED")
        assert status == expected or (program.name, status) == ("hinf1", "STALLED")
        if result.success:
            assert_solved(result, program.optimum)


def test_a_set_given_by_its_projection_holds_x_at_the_origin():
    problem = airig.Problem(airig.Cost(lambda x: (x + 1) ** 2), domain=jax.nn.relu)
    result = airig.solve(problem, np.ones(3))
    assert result.success and not result.x.any()
