"""Ordered classes, of which the inner ones have no weights against the rest."""

import numpy as np
import pytest
import scipy.sparse
import sklearn.svm

from airig_jax._app.classes import without_ties
from airig_jax._app.cli import plots
from airig_jax.estimators import SVC

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
GRADES = np.digitize(X @ [1, 0.5] + 0.8 * RNG.normal(size=300), [-2.8, -2, 0, 1.5, 2.8])


def test_ordered_classes_do_about_as_well_as_in_scikit_learn():
    ours, theirs = SVC().fit(X, GRADES), sklearn.svm.SVC(kernel="linear").fit(X, GRADES)
    assert ours.score(X, GRADES) > theirs.score(X, GRADES) - 0.03
    assert ours.coef_.shape == (6, 2) and not ours.coef_.any(axis=1).all()


@pytest.mark.parametrize("features", [X, np.eye(5)[np.digitize(X[:, 0], [-1, -0.3, 0.3, 1])]])
def test_predictions_do_not_depend_on_rounding(features):
    order = np.random.default_rng(1).permutation(len(X))
    other = SVC(tol=1e-8).fit(scipy.sparse.csr_array(features[order]), 5 - GRADES[order])
    ours = SVC().fit(features, GRADES)
    np.testing.assert_array_equal(ours.predict(features), 5 - other.predict(features))


@pytest.mark.parametrize("noise", [-1e-7, 1e-7])
def test_a_tie_on_the_margins_goes_to_the_commoner_class(noise):
    """Each class has a category of its own, and all score −1 in a fourth."""
    features = np.eye(4, 3)[[0] * 5 + [1] * 7 + [2] * 6 + [3]]
    labels, intercepts = features.argmax(1), -1 + noise * np.arange(3)
    w, b = without_ties(features, labels, 1.0, 2 * np.eye(3), intercepts)
    assert (features @ w.T + b).argmax(1).tolist() == [*labels[:-1], 1]


def test_the_command_agrees_with_the_estimator(airig):
    np.savetxt("grades", np.c_[X, GRADES], "%.17g", ",")
    assert not airig("svm", "grades", "--model", "m", "--json").report["notices"]
    report = airig("predict", "m", "grades", "--json").report
    assert [*map(int, report["predictions"])] == SVC().fit(X, GRADES).predict(X).tolist()
    assert [*map(int, report["predictions"])] == np.argmax(report["class_scores"], 1).tolist()


@pytest.mark.parametrize("count", [2, 3])
def test_a_classifier_of_no_use_is_pointed_out(airig, count):
    features, labels = np.repeat(X[:10], 4, axis=0), np.tile([0, 1, count - 1, 1], 10)
    with pytest.warns(UserWarning, match="no better than always naming the commonest class"):
        assert set(SVC().fit(features, labels).predict(X)) == {1}
    np.savetxt("noise", np.c_[features, labels], "%.17g", ",")
    assert "no better than" in airig("svm", "noise", "--json").report["notices"][0]


def test_the_picture_shows_every_row_and_names_each_class_as_written():
    names, curve = ["_a", "$\\bad{$", *"cdef"], np.array([[0, 9.0], [2, 3.0]])
    figure = plots.training(curve, X @ np.ones((2, 6)) * np.arange(6), GRADES, names, "")
    plots.save("plot.png", figure)
    left, right = figure.axes
    assert left.lines[0].get_xydata().tolist() == curve.tolist()
    assert [sum(bars.datavalues) for bars in right.containers] == np.bincount(GRADES).tolist()
    assert [text.get_text() for text in right.get_legend().get_texts()] == names
