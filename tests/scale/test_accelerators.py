"""What can be shown about accelerators without one: the programs lower, and stay on the device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from tests.kinks.spellings import SPELLINGS, spectrum
from tests.scale.two_processes import METHOD, X0, problem_of
from tests.solve.families import assert_solved, svm

X32 = X0.astype(np.float32)
# Each record couples too many variables for a sparse factor.
SPREAD = scipy.sparse.kron(scipy.sparse.eye_array(70), np.full((1, 400), 0.05)).tocsr()
WIDE = svm(SPREAD, np.ones(70), 1.0)[0]
WIDE_X32 = {"w": np.zeros(28_000, np.float32), "b": np.float32(0)}
CHAIN = airig.Problem(
    airig.Cost(lambda x: (x - 1) ** 2),
    [airig.Inequality(jnp.diff), airig.Equality(lambda x: x.sum())],
)
TALL = svm(np.ones((9000, 15)), np.ones(9000), 1.0)


def with_many_kinds(x):
    names = "order: cummax", "order: top_k", "singular values: nuclear", "determinants: slogdet"
    return sum(SPELLINGS[name][0](x) for name in (*names, "norms: fft", "norms: quadratic form"))


MATRICES = airig.Problem(airig.Cost(with_many_kinds), airig.Inequality(spectrum))
PROGRAMS = {
    "matrices, orders and loops": lambda: in_float32(MATRICES, np.zeros(12, np.float32)),
    "run": lambda: airig.run(problem_of(slice(103), slice(5), 7), X32, METHOD, 5, shuffle=0).x,
    "tune": lambda: airig.tune(problem_of(slice(103), slice(5), 7), X32, epochs=5).score,
    "solve": lambda: airig.solve(problem_of(slice(103), slice(5), 7), X32).x,
    "matrix-free solve": lambda: solved_by("matrix-free", WIDE, WIDE_X32),
    "banded solve": lambda: solved_by("sparse", CHAIN, np.zeros(2000, np.float32)),
    "many rows": lambda: solved_by("dense", TALL[0], jax.tree.map(np.float32, TALL[1])),
}


def in_float32(problem, x0):
    with jax.enable_x64(False):
        return airig.solve(problem, x0).x


def solved_by(system, problem, x0):
    result = airig.solve(problem, x0)
    assert result.work.system == system
    return result.x


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_export_in_float32_with_full_precision_and_no_callback(name, as_if_on_a_gpu):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])().mlir_module()
    assert not re.search(r"@\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    # JAX's own eigh for TPUs converts a small table from float64.
    assert set(re.findall(r"tensor<([\dx]+)xf64>", text)) <= (
        {"2x3"} if "matrices" in name else set()
    )
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def test_the_loops_for_accelerators_reach_the_same_optimum(as_if_on_a_gpu):
    # With orthonormal features each weight is C, and each margin falls short by 1 − C.
    result = airig.solve(*svm(SPREAD, np.resize([1.0, -1.0], 70), 0.5))
    assert_solved(result, 70 * (0.5**2 / 2 + 0.5 * 0.5))
    assert result.work.system == "matrix-free"


def test_default_blocks_are_larger_on_an_accelerator(monkeypatch):
    def agents():
        return svm(np.zeros((100_000, 100)), np.ones(100_000), 1.0)[0].agents

    on_cpu = agents()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert agents() == 16 < on_cpu
