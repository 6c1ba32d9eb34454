"""Every way of running `solve`, and the paths for large problems forced on small ones."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from airig_jax._problem import passes
from airig_jax._problem.problem import prepare
from airig_jax._solve import constants, curvature, derivatives
from airig_jax._solve.lagrangian import Lagrangian
from tests.solve.families import assert_solved, labelled, qcqp, random_qcqp, start

FEATURES, LABELS = labelled(301, 4)
CENTRES = np.random.default_rng(1).normal(size=(203, 4))


def logistic(x, record):
    return jax.nn.softplus(-record[1] * (record[0] @ x))


def limits(x, centre):
    return jnp.stack([jnp.sum((x - centre) ** 2) - 22, jnp.exp(x @ centre / 9) - 5])


PROBLEM = airig.Problem(
    [airig.Cost(logistic, (FEATURES, LABELS)), airig.Hinge(lambda x, c: c @ x - 1, CENTRES, 0.1)],
    airig.Inequality(limits, CENTRES),
)


@pytest.fixture(scope="module")
def optimum():
    x = cp.Variable(4)
    loss = cp.sum(cp.logistic(-cp.multiply(LABELS, FEATURES @ x)))
    rows = [cp.sum_squares(x) - 2 * CENTRES @ x + (CENTRES**2).sum(1) <= 22]
    problem = cp.Problem(
        cp.Minimize(loss + 0.1 * cp.sum(cp.pos(CENTRES @ x - 1))),
        [*rows, CENTRES @ x <= 9 * np.log(5)],
    )
    value = problem.solve(cp.CLARABEL)
    assert rows[0].dual_value.max() > 0.1
    return value


def test_the_host_and_a_program_take_the_same_steps(optimum):
    on_host, in_one = (f(PROBLEM, np.zeros(4)) for f in (airig.solve, jax.jit(airig.solve)))
    assert_solved(in_one, optimum)
    assert on_host.epochs == in_one.epochs and isinstance(on_host.x, jax.Array)
    entries = len(on_host.history.epoch)
    np.testing.assert_allclose(
        on_host.history.objective, in_one.history.objective[:entries], rtol=1e-9
    )
    assert jax.tree.structure(on_host) == jax.tree.structure(in_one)


def test_the_host_compiles_only_what_it_reaches(passes_run):
    airig.solve(PROBLEM, np.zeros(4), max_epochs=1, polish=False)
    assert "_epochs" in passes_run and "row_curvature" not in passes_run
    passes_run.clear()
    airig.solve(PROBLEM, np.zeros(4))
    assert "row_curvature" in passes_run and "_epochs" not in passes_run


def test_jacobians_as_passes_over_chunks_of_records(optimum, forced):
    forced(constants, "LARGEST_JACOBIAN", 0)
    forced(constants, "LARGEST_FIXED_JACOBIAN", 0)
    forced(passes, "_PASS_ENTRIES", 600)
    forced(derivatives, "_CHUNK_ENTRIES", 8)
    forced(derivatives, "_FEW_PRODUCTS", 0)
    forced(derivatives, "_GATHERED_ENTRIES", 100)
    chunked, in_chunks = [], passes._in_chunks
    forced(passes, "_in_chunks", lambda *a: chunked.append(a[2]) or in_chunks(*a))
    assert_solved(airig.solve(PROBLEM, np.zeros(4)), optimum)
    assert max(chunked) > 2


def test_a_sampled_hessian_is_unbiased_and_reaches_the_optimum(optimum, forced):
    forced(constants, "COSTLY_HESSIAN", 0)
    forced(constants, "SAMPLE_ENTRIES", 24)
    assert_solved(airig.solve(PROBLEM, np.zeros(4)), optimum)
    lagrangian = Lagrangian(prepare(PROBLEM, np.zeros(4))[0])
    sample, whole = (curvature.cost_matrix(lagrangian, np.zeros(4), np.int32(k)) for k in (0, 2))
    np.testing.assert_allclose(whole, FEATURES.T @ FEATURES / 4)
    assert 0.01 < np.linalg.norm(sample - whole) / np.linalg.norm(whole) < 0.4


def test_a_program_needs_no_promotion_of_types():
    with jax.numpy_dtype_promotion("strict"):
        text = jax.jit(airig.solve).lower(qcqp(**random_qcqp(3)), start().astype("f4")).as_text()
    assert "xf32>" in text and not re.search(r"stablehlo\.(add|multiply).*f64>", text)


SHIPPED = """
import jax, numpy as np, airig_jax as airig
from tests.solve.families import *
data, (features, labels) = random_qcqp(0), labelled(3000, 20)
for dtype, tol in (("f4", 1e-4), ("f8", 1e-6)):
    jax.config.update("jax_enable_x64", dtype == "f8")
    solve = jax.jit(airig.solve) if dtype == "f4" else airig.solve
    assert_solved(solve(qcqp(**data), start()), by_clarabel(**data)[0], tol)
    solve = airig.solve if dtype == "f4" else jax.jit(airig.solve)
    assert_solved(solve(*svm(features, labels, 0.1)), svm_by_clarabel(features, labels, 0.1), tol)
"""


def test_whole_solves_with_the_settings_that_xla_ships_with():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", SHIPPED], env=plain, cwd=root, check=True, timeout=600)
