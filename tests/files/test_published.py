"""Public data sets, read as published with no flag."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.svm import LinearSVC

from airig_jax._app.files.dataset import read_encoded, read_training
from airig_jax._app.files.model import Model

DATA = Path(os.environ.get("AIRIG_DATA", ""))
pytestmark = pytest.mark.skipif(not os.environ.get("AIRIG_DATA"), reason="AIRIG_DATA is not set")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("adult-train.csv", (32561, 108)),
        ("adult-test.csv", (16281, 107)),
        ("bank-additional.csv", (4119, 63)),
        ("sonar.csv", (208, 60)),
        ("spambase.data", (4601, 57)),
    ],
)
def test_tables(name, shape):
    path = DATA / "csv" / name
    features = read_training(path).features
    assert features.shape == shape
    if name.startswith("s"):
        expected = np.loadtxt(path, delimiter=",", usecols=range(shape[1]))
        np.testing.assert_array_equal(features, expected)


def test_libsvm_files_agree_with_scikit_learn():
    paths = sorted((DATA / "libsvm").iterdir())
    assert paths
    for path in paths:
        data = read_training(path)
        features, labels = load_svmlight_file(str(path))
        assert len(data.labels) == len(path.read_text().strip().splitlines())
        assert (sparse.csr_array(data.features) != sparse.csr_array(features)).nnz == 0
        np.testing.assert_array_equal(data.labels > 0, labels == labels.max())


def test_adult_encoding_carries_over_to_its_test_file():
    train = read_training(DATA / "csv/adult-train.csv", standardize=True)
    test = read_encoded(DATA / "csv/adult-test.csv", train.encoding, require_labels=True)
    fitted = LinearSVC(C=0.01, dual=False, tol=1e-2).fit(train.features[:8000], train.labels[:8000])
    model = Model(train.encoding, fitted.coef_, fitted.intercept_, 0.01)
    assert np.mean(model.classify(test.features) == test.labels) > 0.84
    assert any("full stop" in notice for notice in test.notices)
