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
from airig_jax._solve import constants
from airig_jax._solve.merit import directions
from airig_jax._solve.systems import records
from tests.solve.families import allow_no_factor, assert_solved, labelled, qcqp, random_qcqp, start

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


@pytest.mark.parametrize("system", ["dense", "sparse", "matrix-free"])
@pytest.mark.parametrize("jitted", [False, True])
def test_every_linear_system_gives_the_same_answer(optimum, system, jitted, monkeypatch):
    expected = airig.solve(PROBLEM, np.zeros(4))
    if system != "dense":
        allow_no_factor(monkeypatch)
    if system == "sparse":
        monkeypatch.setattr(constants, "WORTH_A_SEARCH", 0)
        monkeypatch.setattr(constants, "MOST_BORDER", 1000)

    def solve(problem):
        return airig.solve(problem, np.zeros(4))

    result = (jax.jit(solve) if jitted else solve)(PROBLEM)
    assert_solved(result, optimum)
    assert result.work.system == system
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    np.testing.assert_allclose(result.multipliers[0], expected.multipliers[0], atol=1e-3)


def test_airig_runs_before_the_newton_steps_or_instead_of_them(optimum):
    first = airig.solve(PROBLEM, np.zeros(4), airig_epochs=20)
    assert_solved(first, optimum)
    assert first.work.airig_epochs == 20 and first.work.newton_steps > 0
    alone = airig.solve(PROBLEM, np.zeros(4), polish=False, max_epochs=2000)
    assert alone.work.newton_steps == 0 and alone.violation <= 22 * 1e-2  # of the rows' limit
    np.testing.assert_allclose(alone.objective, optimum, rtol=1e-2)


def test_passes_over_chunks_of_records_and_of_directions(optimum, forced):
    forced(passes, "_PASS_ENTRIES", 600)
    forced(directions, "_BATCH_ENTRIES", 8)
    forced(records, "_FEW_PRODUCTS", 0)
    chunked, in_chunks = [], passes._in_chunks
    forced(passes, "_in_chunks", lambda *a: chunked.append(a[2]) or in_chunks(*a))
    assert_solved(airig.solve(PROBLEM, np.zeros(4)), optimum)
    assert max(chunked) > 2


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


@pytest.mark.slow
def test_whole_solves_with_the_settings_that_xla_ships_with():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", SHIPPED], env=plain, cwd=root, check=True, timeout=600)
