"""Training files: the forms that are read, and the ones that are refused."""

import bz2
import gzip
import re

import numpy as np
import pytest

from airig_jax._app.files import InputError, ReadOptions, limits
from airig_jax._app.files.dataset import read_training

GOOD = "x,y\n1,a\n2,b\n"
IDS = "who,x,y\n" + "".join(f"p{row},{row},{row % 2}\n" for row in range(12))
CYRILLIC = "x,y\n1,нет\n2,да\n".encode("cp1251")

REFUSED = [
    ("", "is empty"),
    ("\ufeff \r\n\n", "is empty"),
    (",,\n,,\n", "no data rows"),
    ("x,y\n", "no data rows"),
    (np.random.default_rng(0).bytes(3000), "binary data"),
    (bytes(100), "binary data"),
    (b"PK\x03\x04abc", "spreadsheet"),
    (gzip.compress(GOOD.encode())[:-9], "cut short"),
    (bz2.compress(GOOD.encode())[:-9], "cut short"),
    (CYRILLIC, "line 2 .*--encoding"),
    ("x,y\n1,é\n".encode() + b"2,\xe9\n", "line 3 .*--encoding"),
    (GOOD.encode("utf-16")[:-1], "not valid utf-16"),
    ("x,y\n1,a\n2,A\n", "only one class, 'a'"),
    ("1 1:1\n+1.0 1:2\n", "only one class"),
    ("x,y\n1,0.5\n2,1.5\n3,2.5\n", "3 different labels.*measurements.*--label"),
    ("x,y\n1,a\n2,?\n3,b\n", "line 3: the label is missing"),
    ("x,y\n1,a\n\n-inf,b\n", "line 4, column 'x': '-inf' is infinite"),
    ("x,y\n1,a\n1e999,b\n", "line 3.*infinite"),
    ("x,y\n1,a\nten,b\n3,a\n", "line 3, column 'x': 'ten' is not a number.*--categ"),
    ("x,y\n1,a\n1_0,b\n3,a\n", "line 3.*not a number"),
    ("x,y\n1,a\n2,b\n-,a\n-,b\n-,a\n", "line 4.*--missing '-'"),
    ("x,y\n$1.50,a\n€2,b\n$2,b\n", "line 3.*'€2' is not a number"),
    (IDS, "'who' looks like an ID.*--drop 'who'"),
    ("x,z,y\n1,2,a\n3,b\n4,5,b\n", "line 3 has 2 cell"),
    ("x,z,y\n1,2,a\n3,4,5,b\n4,5,b\n", "line 3 has 4 cell"),
    ("red,2\nred,2,a\nblue,3,b\nred,4,b\n", "line 1 has 2 cell"),
    ('x,t,y\n1,u,a\n2,"u,b\n3,v",a\n4,v,b\n', "line 3: a quote is left open"),
    ('x,y\n1,a\n2,b\n3,"' + "u" * 200_000, "line 4.*quote"),
    ("x;y\n1,234;a\n2,500;b\n", "line 2.*'1,234'.*--decimal"),
    ("x;y\n1.234;a\n2.500;b\n", "line 2.*'1.234'.*--decimal"),
    ("x;z;y\n1.5;2,5;a\n2;3;b\n", "decimal point but .*'2,5'"),
    ("x;y\n1,5;a\n2.5;b\n", "decimal point but"),
    ("u,v;a\nv,u;b\n", "--delimiter"),
    ("ten,2,a\n1,3,b\n2,4,a\n", "line 1 could be .*--header or --no-header"),
    ("0,1,2,3\n1,5,6,7\n0,8,9,9\n", "--header or --no-header"),
    ("a\nb\na\n", "column of labels and one of features"),
    ("x,y\n?,a\n?,b\n", "no column is left"),
    ("1 1:1\n# note\n-1 1000000000000:1\n", "line 3.*over the limit"),
    ("1 1:1\n-1 2000000000:1\n", "line 2.*over the limit"),
    ("1 1:1\n-1 1:inf\n", "line 2.*infinite"),
    ("1 1:1\n-1 1:nan\n", "line 2.*not a number"),
    ("1 1:1\n-1 1:1_0\n", "line 2.*not a number"),
    ("1 1:0,5 2:1\n-1 1:1,5 2:1\n", "line 1.*decimal point"),
    ("1 1:1\n-1 2:1 2:3\n", "line 2.*repeats"),
    ("1 1:1\n-1 -2:1\n", "line 2.*index:value"),
    ("1 1:1\n-1 1:2 3\n", "line 2.*index:value"),
    ("1 1:1\n1:2\n-1 1:1\n", "line 2: the label is missing"),
    ("1 qid:1\n-1 qid:2\n", "no row has a feature"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_file_is_refused_with_its_cause(write, content, message):
    path = write(content)
    with pytest.raises(InputError, match=f"(?s)^{re.escape(str(path))}: .*{message}"):
        read_training(path)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (GOOD, {"label": "z"}, "--label 'z' matches no column: they are 'x', 'y'"),
        (GOOD, {"drop": ["3"]}, "--drop '3' matches no column"),
        (GOOD, {"encoding": "klingon"}, "not a known text encoding"),
        (GOOD, {"encoding": "zlib"}, "not a known text encoding"),
        (GOOD, {"encoding": "utf-16"}, "not valid utf-16"),
        (GOOD, {"skip": 9}, "empty after --skip"),
        ("1 0:1\n2 1:1\n", {"index_base": 1}, "line 1 has the feature index 0"),
        ("1 1:1\n2 1:1\n", {"label": "1"}, "this is LIBSVM"),
    ],
)
def test_flag_that_does_not_fit_is_refused(write, content, flags, message):
    with pytest.raises(InputError, match=message):
        read_training(write(content), ReadOptions(**flags))


def test_missing_file_and_folder(tmp_path):
    for path in tmp_path / "absent", tmp_path:
        with pytest.raises(InputError, match=re.escape(f"{path}: ")):
            read_training(path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_DENSE_CELLS", "MAX_FEATURES"])
def test_size_limits(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit of 1 "):
        read_training(write(gzip.compress(b"x,z,y\n1,2,a\n3,4,b\n")))


@pytest.mark.parametrize(
    ("content", "flags", "features"),
    [
        ("x;y\n1,234;a\n2,500;b\n", {"decimal": ","}, [[1.234], [2.5]]),
        ("x;y\n1,234;a\n2,500;b\n", {"decimal": "."}, [[1234], [2500]]),
        ("x;z;y\n1.234;0,5;a\n2\xa0500,5;−1;b\n", {}, [[1234, 0.5], [2500.5, -1]]),
        ("x\ty\n1.234\ta\n2.500\tb\n", {}, [[1.234], [2.5]]),
        ("1,5;0\n2,5;1\n", {}, [[1.5], [2.5]]),
        (" 1.5   2 a\n 2.5 3 b\n", {}, [[1.5, 2], [2.5, 3]]),
        ("sep=;\nx;y\n1;a\n2;b\n\x1a", {}, [[1], [2]]),
        ("Made,today,,\nBy,me\n\nx,z,t,y\n1,2,3,a\n4,5,6,b\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("|made by hand\n1,2,a\n4,5,b\n", {}, [[1, 2], [4, 5]]),
        ("old,new\nx,y\n1,a\n2,b\n", {"skip": 1}, [[1], [2]]),
        ("x,y\n1,a,\n2,b,\n", {}, [[1], [2]]),
        (",x,y\n0,5,a\n1,6,b\n", {}, [[5], [6]]),
        ("0,1,2,target\n5,6,7,0\n8,9,9,1\n", {}, [[5, 6, 7], [8, 9, 9]]),
        ("400,410,y\n1,2,0\n3,4,1\n", {"header": True}, [[1, 2], [3, 4]]),
        ("x,z,spam\n1,2,ham\n3,4,spam\n", {}, [[1, 2], [3, 4]]),
        ("red,,,a\nred,1,2,b\n", {}, [[1, 1, 2], [1, 1, 2]]),
        ("t,y\nu,a\nv,b\n", {}, [[1, 0], [0, 1]]),
        ("u,a\nu,b\n", {}, [[1], [1]]),
        ("12:30,1,a\n12:30,2,b\n", {}, [[1, 1], [1, 2]]),
        ("u,v;a\nv,u;b\n", {"delimiter": ";", "header": False}, [[1, 0], [0, 1]]),
        ("Y,x\na,1\nb,2\n", {"label": "y"}, [[1], [2]]),
        ("x,y,note\n1,a,u\n2,b,v\n", {"drop": ["note"]}, [[1], [2]]),
        ("x,y\n2,a\n5more,b\n", {"categorical": ["x"]}, [[1, 0], [0, 1]]),
        ("x,z,y\n-,3,a\n2,-999.0,b\n", {"missing": ["-", "-999"]}, [[2, 3], [2, 3]]),
        ("x,x,y\n1,2,a\n3,4,b\n", {}, [[1, 2], [3, 4]]),
        ("x,y\n2,да\n1,нет\n".encode("cp1251"), {"encoding": "cp1251"}, [[2], [1]]),
        ("0 1:1\n1 1:2\n", {"index_base": 0}, [[0, 1], [0, 2]]),
    ],
)
def test_form_gives_the_right_values(write, content, flags, features):
    data = read_training(write(content), ReadOptions(**flags))
    assert data.features.dtype == np.float64
    assert data.features.tolist() == features
    assert data.labels.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("My title\n" + GOOD, "skipped 1 line(s) of title: 'My title'"),
        ("x,y\n1,été\n2,b\n".encode("cp1252"), "--encoding"),
        ("x,z,y\n1,,a\n2,,b\n", "column 'z' is left out"),
        ("id,x,y\n7,1,a\n8,1,b\n", "--drop 'id'"),
        ("x,t,y\n1,?,a\n,u,b\n", "2 missing cell(s)"),
    ],
)
def test_what_is_assumed_is_said(write, content, notice):
    (said,) = read_training(write(content)).notices
    assert notice in said


def test_line_numbers_hold_far_into_a_file(write):
    rows = [f"{row}.5,{row % 2}" for row in range(30_000)]
    rows[25_000] = "oops,1"
    with pytest.raises(InputError, match="line 25001, column 1"):
        read_training(write("\n".join(rows)))


def test_many_categories_are_sparse(write):
    rows = "".join(f"c{row % 1100:04},{row},{row % 2}\n" for row in range(2200))
    data = read_training(write(rows), ReadOptions(categorical=["1"]))
    assert data.features.format == "csr"
    expected = np.column_stack([np.tile(np.eye(1100), (2, 1)), np.arange(2200)])
    np.testing.assert_array_equal(data.features.toarray(), expected)
