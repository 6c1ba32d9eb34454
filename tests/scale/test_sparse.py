import jax
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from tests.solve.families import allow_no_factor, assert_solved, svm, svm_by_clarabel


def skewed(records, n, density):
    """Features with two full records, three empty ones, and few entries in the rest."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(records, n)) * (rng.random((records, n)) < density)
    features[7:9], features[9:12] = rng.normal(size=(2, n)) / 4, 0
    return features, np.sign(features @ rng.normal(size=n) + 0.3 * rng.normal(size=records))


@pytest.mark.parametrize(
    ("agents", "form"), [(4, scipy.sparse.csc_matrix), (103, scipy.sparse.coo_array)]
)
def test_run_gives_the_dense_iterates(agents, form):
    features, labels = skewed(103, 60, 0.03)
    dense, sparse = (
        airig.run(*svm(matrix, labels, 0.3, agents), airig.AIRIG(0.2, 1.0), epochs=10)
        for matrix in (features, form(features))
    )
    np.testing.assert_allclose(sparse.x["w"], dense.x["w"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(sparse.objective, dense.objective, rtol=1e-12)


def test_a_record_multiplies_matrices_from_either_side():
    features, _ = skewed(20, 6, 0.3)

    def last(matrix):
        cost = airig.Cost(lambda W, r: (r @ W - 1) ** 2 + W.T @ r, matrix)
        return airig.run(airig.Problem(cost), np.ones((6, 2)), airig.AIRIG(0.01, 1.0), 2).last

    np.testing.assert_allclose(last(scipy.sparse.csr_array(features)), last(features), rtol=1e-12)


def test_anything_but_a_product_is_refused_with_advice():
    problem = airig.Problem(airig.Cost(lambda x, r: r * x, scipy.sparse.eye_array(3)))
    with pytest.raises(TypeError, match="supports only `record @ w`"):
        airig.run(problem, np.ones(3), airig.AIRIG(), 1)


@pytest.mark.parametrize(
    ("n", "density", "system"), [(40, 0.1, "dense"), (2000, 0.005, "matrix-free")]
)
def test_solve_reaches_the_optimum(n, density, system, monkeypatch):
    if system == "matrix-free":
        allow_no_factor(monkeypatch)
    features, labels = skewed(300, n, density)
    features = scipy.sparse.csr_array(features)
    result = airig.solve(*svm(features, labels, 1.0))
    assert_solved(result, svm_by_clarabel(features, labels, 1.0))
    assert result.work.system == system


def test_storage_follows_the_nonzeros_when_a_few_records_are_long():
    n = 50_000
    matrix = scipy.sparse.vstack([np.ones((2, n)), scipy.sparse.eye_array(n)])
    problem, _ = svm(matrix, np.ones(n + 2), 1.0)
    assert sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem)) < 40 * matrix.nnz
