import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.svm
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from airig_jax import AIRIG, estimators, run
from airig_jax._app.svm import SVM
from airig_jax.estimators import SVC

rng = np.random.default_rng(0)
X = rng.normal(size=(121, 5)) + 3
SIGNS = np.where(X @ [1, -1, 2, 0, 0] + rng.normal(size=121) > 7, 1, -1)
WORDS = np.where(SIGNS > 0, "spam", "ham")


@pytest.mark.filterwarnings("ignore:.*commonest class")  # some checks fit noise
@parametrize_with_checks([SVC()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_is_accurate_with_x64_off_and_leaves_it_off(svm_optimum):
    _, w, b = svm_optimum(X, SIGNS, 0.3)
    with jax.enable_x64(False):
        fitted = SVC(C=0.3, tol=1e-9).fit(X, WORDS)
        assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(fitted.coef_, [w], atol=1e-6)
    np.testing.assert_allclose(fitted.intercept_, [b], atol=1e-6)
    np.testing.assert_array_equal(fitted.predict(X), np.where(X @ w + b > 0, "spam", "ham"))


@pytest.mark.parametrize("class_weight", [{"spam": 3.0}, "balanced"])
def test_sample_and_class_weights_multiply(svm_optimum, class_weight):
    weights, spam = np.arange(len(X)) % 4 / 2, SIGNS > 0
    factors = np.where(spam, 3, 1)
    if class_weight == "balanced":
        factors = weights.sum() / 2 / np.where(spam, weights[spam].sum(), weights[~spam].sum())
    fitted = SVC(class_weight=class_weight).fit(X, WORDS, sample_weight=weights)
    np.testing.assert_allclose(fitted.coef_[0], svm_optimum(X, SIGNS, weights * factors)[1], 1e-3)


def test_more_classes_are_one_against_the_rest(svm_optimum):
    features, labels = load_iris(return_X_y=True)
    expected = [svm_optimum(features, np.where(labels == k, 1, -1), 1.0)[1] for k in range(3)]
    np.testing.assert_allclose(SVC().fit(features, labels).coef_, expected, atol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_intercept_that_is_not_unique_is_scikit_learns(form):
    features, labels = (each[50:] for each in load_iris(return_X_y=True))
    ours = SVC(C=1e-3).fit(form(features), labels)
    theirs = sklearn.svm.SVC(C=1e-3, kernel="linear").fit(features, labels)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    assert ours.score(features, labels) == theirs.score(features, labels) > 0.85


@pytest.mark.parametrize("signs", [SIGNS, np.ones(len(X))], ids=["two classes", "one"])
@pytest.mark.parametrize("weights", [0.1, 0.0, np.arange(len(X)) % 3 / 7])
def test_no_intercept_is_better_than_that_of_coefficients(signs, weights):
    svm = SVM(X, signs, weights, padded=True)
    point = {"w": np.random.default_rng(2).normal(size=svm.x0["w"].shape), "b": -3.0}
    w, b = svm.coefficients(point)

    def loss(b):
        return np.sum(weights * np.maximum(1 - signs * (X @ w + b), 0))

    assert np.isfinite(b) and loss(b) <= min(map(loss, signs - X @ w)) + 1e-12


def scattered(columns):
    """Four nonzeros a row, in only so many of 3,000 columns."""
    draw = np.random.default_rng(1)
    places = np.repeat(np.arange(len(X)), 4), draw.integers(0, columns, 4 * len(X)) * 3
    return scipy.sparse.coo_array((draw.normal(size=4 * len(X)), places), (len(X), 3000)).tocsr()


def test_sparse_features_with_empty_columns(svm_optimum):
    features = scattered(30)
    _, w, _ = svm_optimum(features, SIGNS, 1.0)
    np.testing.assert_allclose(SVC().fit(features, SIGNS).coef_[0], w, atol=1e-3)


def test_features_that_stay_sparse_keep_their_objective():
    features = scattered(1000)
    svm = SVM(features, SIGNS, 0.3, padded=True)
    result = run(svm.problem, svm.x0, AIRIG(gamma0=0.5), epochs=3)
    w, b = svm.coefficients(result.x)

    def objective(b):
        return w @ w / 2 + 0.3 * np.maximum(1 - SIGNS * (features @ w + b), 0).sum()

    assert result.objective == pytest.approx(objective(float(result.x["b"])), rel=1e-12)
    assert objective(b) <= result.objective < 0.3 * len(X)


@pytest.mark.filterwarnings("ignore:.*commonest class")
def test_a_grid_search_compiles_nothing_new(compilations):
    SVC().fit(X[:50, :2], WORDS[:50])
    compilations.clear()
    grid = {"svc__C": [1e-4, 1]}
    search = GridSearchCV(make_pipeline(StandardScaler(), SVC()), grid, cv=3).fit(X, WORDS)
    assert search.best_params_ == {"svc__C": 1}
    assert not compilations


def test_large_folds_share_a_shape():
    def shapes(count):
        svm = SVM(np.ones((count, 3)), np.ones(count), 1.0, padded=True)
        return jax.tree.map(np.shape, jax.tree.leaves(svm.problem)), svm.problem.agents

    assert shapes(6666) == shapes(6667) != shapes(9000)


@pytest.mark.filterwarnings("ignore:.*commonest class")
def test_an_unsolved_fit_warns():
    with pytest.warns(ConvergenceWarning, match="MAX_EPOCHS"):
        SVC(max_iter=1).fit(X, WORDS)


def test_ctrl_c_is_not_swallowed(monkeypatch):
    solve = estimators.solve
    monkeypatch.setattr(estimators, "solve", lambda *a, **k: solve(*a, **k, time_limit=0))
    with pytest.raises(KeyboardInterrupt):
        SVC().fit(X, WORDS)


@pytest.mark.parametrize(
    ("parameters", "weights", "cause"),
    [
        ({"C": 0}, None, "C must"),
        ({"tol": np.nan}, None, "tol must"),
        ({"max_iter": 0}, None, "max_iter"),
        ({"class_weight": {"spam": -1}}, None, "class_weight"),
        ({"class_weight": "even"}, None, "class_weight"),
        ({}, SIGNS, "negative"),
        ({}, SIGNS > 0, "one class"),
    ],
)
def test_mistakes_are_named(parameters, weights, cause):
    with pytest.raises(ValueError, match=cause):
        SVC(**parameters).fit(X, WORDS, sample_weight=weights)
