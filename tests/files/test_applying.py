"""Reading test and prediction files as the training file was read."""

import numpy as np
import pytest

from airig_jax._app.files import InputError, ReadOptions
from airig_jax._app.files.dataset import read_encoded, read_training

TABLE = "size,colour,ok\n1,red,no\n3,blue,Yes\n8,red,YES\n"
LIBSVM = "-1 1:1 3:2\n+1 2:4\n"


@pytest.mark.parametrize(
    ("train", "test", "features", "labels", "notice"),
    [
        (TABLE, "OK;Colour;size\nyes;red;2,5\n", [[2.5, 0, 1]], [1], ""),
        (TABLE, "colour,size\nblue,2\n", [[2, 1, 0]], None, ""),
        (TABLE, "size,colour,ok\n2,RED,\n", [[2, 0, 1]], None, ""),
        (TABLE, "size,note,colour\n2,hi,red\n", [[2, 0, 1]], None, "ignored the column(s) 'note'"),
        (TABLE, "size,colour\n2,green\n", [[2, 0, 0]], None, "unseen in training ('green')"),
        (TABLE, "size,colour\n?,red\n", [[4, 0, 1]], None, "1 missing cell"),
        (TABLE, "size,colour,ok\n2,red,no.\n", [[2, 0, 1]], [0], "full stop"),
        (TABLE, "size,colour,ok\n2,red,maybe\n", [[2, 0, 1]], None, "labels are ignored"),
        (TABLE, "2,red,no\n", [[2, 0, 1]], [0], "by position"),
        (TABLE, "2,red\n", [[2, 0, 1]], None, "unlabelled"),
        ("t,u,y\na,b,0\nc,d,1\n", "a,d\nc,b\n", [[1, 0, 0, 1], [0, 1, 1, 0]], None, "position"),
        ("a,A,y\n1,2,0\n3,4,1\n", "A,a\n5,6\n", [[6, 5]], None, ""),
        ("1,0\n2,1\n", "x,y\n5,1.0\n", [[5]], [1], "by position"),
        ("1,0\n2,1\n", "5\n6\n", [[5], [6]], None, "unlabelled"),
        (LIBSVM, "1.0 2:5\n", [[0, 5, 0]], [1], ""),
        (LIBSVM, "-1 3:5 9:1\n", [[0, 0, 5]], [0], "ignored 1 value"),
        (LIBSVM, "1:7\n2:1 3:1\n", [[7, 0, 0], [0, 1, 1]], None, ""),
        (LIBSVM, "1\n-1\n", [[0, 0, 0], [0, 0, 0]], [1, 0], ""),
        ("-1 0:1 2:2\n1 1:4\n", "1 1:5\n", [[0, 5, 0]], [1], ""),
    ],
)
def test_later_file_gets_the_training_features(write, train, test, features, labels, notice):
    data = read_encoded(write(test), read_training(write(train)).encoding)
    assert data.features.tolist() == features
    assert (None if data.labels is None else data.labels.tolist()) == labels
    assert notice in " ".join(data.notices) if notice else not data.notices


@pytest.mark.parametrize(
    ("train", "test", "message"),
    [
        (TABLE, "size,ok\n1,no\n", "needs the column.* 'colour'"),
        (TABLE, "size,colour,ok\nbig,red,no\n", "line 2, column 'size': 'big' is not a number"),
        (TABLE, "size,colour,ok\n1,red,no\n1,red,maybe\n", "line 3: the label 'maybe' is not"),
        (TABLE, "size,colour,ok\n1,red,no\n1,red,\n", "line 3: the label is missing"),
        (TABLE, "size,colour\n1,red\n", "no labels"),
        (TABLE, "1,2,red,no\n", "has 4 column"),
        (TABLE, LIBSVM, "trained on a table"),
        (LIBSVM, TABLE, "trained on a LIBSVM file"),
        (LIBSVM, "1 1:1\n1 0:1\n", "line 2 has the feature index 0.*--index-base 0"),
    ],
)
def test_test_file_that_does_not_fit_is_refused(write, train, test, message):
    encoding = read_training(write(train)).encoding
    with pytest.raises(InputError, match=message):
        read_encoded(write(test), encoding, require_labels=True)


def test_flags_for_a_later_file(write):
    encoding = read_training(write(LIBSVM)).encoding
    shifted = read_encoded(write("1 0:7\n"), encoding, ReadOptions(index_base=0))
    assert shifted.features.tolist() == [[7, 0, 0]]
    encoding = read_training(write(TABLE), ReadOptions(missing=["-"])).encoding
    data = read_encoded(write("truth,size,colour\nno,-,red\n"), encoding, ReadOptions("truth"))
    assert (data.features.tolist(), data.labels.tolist()) == ([[4, 0, 1]], [0])


@pytest.mark.parametrize(
    ("test", "features"), [("5,6\n", [5, 6]), ("5,6,\n", [5, 6]), ("a,5,\n", [5, 3])]
)
def test_labels_in_the_first_column(write, test, features):
    options = ReadOptions(label="1")
    encoding = read_training(write("a,1,2\nb,3,4\n"), options).encoding
    assert read_encoded(write(test), encoding, options).features.tolist() == [features]


def test_standardising_uses_the_training_mean_and_deviation(write):
    data = read_training(write("1,0.1,a\n5,0.1,b\n"), standardize=True)
    np.testing.assert_allclose(data.features, [[-1, 0], [1, 0]], atol=1e-15)
    np.testing.assert_allclose(read_encoded(write("7,1.1\n"), data.encoding).features, [[2, 1]])


def test_standardising_keeps_sparse_data_sparse(write):
    data = read_training(write("1 1:4\n-1 50000:6\n"), standardize=True)
    assert (data.features.format, data.features.shape) == ("csr", (2, 50000))
    assert data.features.data.tolist() == [2, 2]
    later = read_encoded(write("1 2:5 50000:3\n"), data.encoding).features
    assert (later.indices.tolist(), later.data.tolist()) == ([1, 49999], [5, 1])
