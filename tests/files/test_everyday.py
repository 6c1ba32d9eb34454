"""Small ordinary files, as spreadsheets, pandas, R and NumPy write them, and what each means."""

import io
import os
import re

import numpy as np
import pandas as pd
import pytest

from airig_jax._app.files import InputError, ReadOptions, limits
from airig_jax._app.files.dataset import read_encoded, read_training
from airig_jax._app.files.model import Model, load_model, save_model

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(1, 9, (24, 2)).round(2), np.arange(24) % 2
FRAME = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "kind": Y})
BARE = FRAME.to_csv(index=False, header=False)
GERMAN = "lohn\tstunden\tviel\n2.400\t37,5\tnein\n7.125\t41,25\tja\n"


def lines(header, row):
    return header + "".join(row.format(*X[n], y, n=n + 1) + "\n" for n, y in enumerate(Y))


def saved_text(**options):
    np.savetxt(text := io.StringIO(), np.c_[X, Y], header="u v kind", **options)
    return text.getvalue()


@pytest.fixture
def trained(write, tmp_path):
    """The encoding of a training file, after a trip through a model file."""

    def encoding(content, **flags):
        found = read_training(write(content), ReadOptions(**flags)).encoding
        save_model(tmp_path / "m", Model(found, np.ones((1, found.width)), np.zeros(1), 1.0))
        return load_model(tmp_path / "m").encoding

    return encoding


SPELLINGS = {
    "R": (lines('"u" "v" "kind"\n', '"{n}" {} {} {}'), "row names"),
    "NumPy": (saved_text(), ""),
    "NumPy, rounded": (saved_text(fmt="%g"), ""),
    "single quotes": (lines("", "'{}','{}','{}'"), ""),
    "signs": (lines("u,v,kind\n", "{}%,€{},{}"), "without their '%'"),
    "a padded title and no header": ("Prices,,\n" + BARE, "'Prices'"),
    "a resampled index": (FRAME.set_axis(RNG.integers(0, 9, 24)).to_csv(), "row names"),
    "an index, read and written again": (pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(), "row"),
    "blank lines": (BARE.replace("\n", "\n\n", 3) + " \n,,\n", ""),
    "a byte-order mark and CR": (("\ufeff" + BARE).replace("\n", "\r"), ""),
    "bars and padding": (lines("u|v|kind\n", ' "{}"| {} |{}'), ""),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_data(write, name):
    content, notice = SPELLINGS[name]
    data = read_training(write(content))
    np.testing.assert_array_equal(data.features, X)
    np.testing.assert_array_equal(data.labels, Y)
    assert notice in " ".join(data.notices) if notice else not data.notices


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (lines("target,u,flag\n", "{2},{0},{2}"), "'target' may hold the labels"),
        (lines("OrderID,u,kind\n", "7{n}1,{0},{2}"), "--drop 'OrderID'"),
        (lines("userId,u,kind\n", "7{n}1,{0},{2}"), "--drop 'userId'"),
        (lines("nr,u,kind\n", "{n},{0},{2}"), "--drop 'nr'"),
        (lines("day,u,kind\n", "2021-07-0{2},{0},{2}"), "'day' holds dates .* or pass --drop"),
        (lines("mass,u,kind\n", "5{2} kg,{0},{2}"), "'mass' holds numbers with a unit"),
    ],
)
def test_a_likely_mistake_is_pointed_out(write, content, notice):
    (said,) = read_training(write(content)).notices
    assert re.search(notice, said)


def test_letter_case_makes_no_category(write):
    data = read_training(write("side,y\nLeft,0\nleft,1\nRIGHT,0\nright,1\n"))
    assert data.features.tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]
    assert "letter case of 'left', 'right'" in data.notices[0]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00ff\nsize 7\n", "Git LFS"),
        (FRAME.to_json(orient="records"), "JSON"),
        (FRAME.to_json(orient="records", lines=True), "JSON"),
        (FRAME.to_json(), "JSON"),
        ("% made, by hand\n@RELATION r\n@attribute u real\n@data\n1,a\n", "ARFF"),
        ("<!DOCTYPE html>\n<p>Not found, sorry</p>\n", "web page"),
        (FRAME.to_parquet(), "Parquet"),
    ],
    ids=lambda value: str(value)[:9],
)
def test_another_format_is_refused_by_name(write, content, name):
    with pytest.raises(InputError, match=f"this is .*{name}"):
        read_training(write(content))


def test_a_numbered_header_is_no_data_row(write, trained):
    with pytest.raises(InputError, match="line 1 could be column names") as question:
        read_training(write(pd.DataFrame(X).assign(last=Y).to_csv(index=False, header=[0, 1, 0])))
    assert question.value.flags == [("--header",)]
    with pytest.raises(InputError, match="line 1 could be column names"):
        read_encoded(write(pd.DataFrame(X).to_csv(index=False)), trained(BARE))


@pytest.mark.parametrize(
    ("train", "flags", "later", "features"),
    [
        (GERMAN, {}, "lohn\tstunden\n3.050\t40\n", [[3050, 40]]),
        (GERMAN, {}, "lohn;stunden\n3.050;40\n", [[3050, 40]]),
        (GERMAN, {}, "lohn,stunden\n3050.5,40\n", [[3050.5, 40]]),
        (GERMAN, {}, "lohn,stunden,viel\n3050,40\n9,1\n", [[3050, 40], [9, 1]]),
        ("a;y\n1,250;p\n2;q\n", {"decimal": "."}, "a;y\n3,500;p\n", [[3500]]),
        ("a;y\n1,250;p\n2;q\n", {"decimal": ","}, "a\n3,500\n", [[3.5]]),
        ("a~b~y\n1~2~p\n3~4~q\n", {"delimiter": "~"}, "a~b\n5~6\n", [[5, 6]]),
        ("a§b§y\n1§2§p\n3§4§q\n", {"delimiter": "§"}, "a§b\n5§6\n", [[5, 6]]),
        ("by,me,now\na,b,y\n1,2,p\n3,4,q\n", {"skip": 1}, "by,me,now\na,b,y\n5,6,p\n", [[5, 6]]),
        ("a,b,y\n1%,2,p\n3%,4,q\n", {}, "a,b\n5%,6\n", [[5, 6]]),
        (
            "t,y\nда,p\nнет,q\n".encode("cp1251"),
            {"encoding": "cp1251"},
            "t,y\nнет,q\n".encode("cp1251"),
            [[0, 1]],
        ),
    ],
)
def test_a_model_remembers_how_to_read(write, trained, train, flags, later, features):
    data = read_encoded(write(later), trained(train, **flags))
    assert data.features.tolist() == features


def test_a_later_file_that_leaves_the_mark_in_doubt_is_a_question(write, trained):
    with pytest.raises(InputError, match=r"'3\.050' could have a decimal mark or a thousands"):
        read_encoded(write("lohn,stunden\n3.050,40\n"), trained(GERMAN))


@pytest.mark.parametrize("gap", ["", ",", '"",'])
def test_a_row_without_a_prediction_is_named(write, trained, gap):
    data = read_encoded(write(f"u,v\n1,2\n{gap}\n3,4\n"), trained(FRAME.to_csv(index=False)))
    assert data.features.tolist() == [[1, 2], [3, 4]]
    assert "line 3 is empty, and gets no prediction" in data.notices[0]


def test_an_id_in_front_does_not_shift_the_features(write, trained):
    with pytest.raises(InputError, match="columns do not fit"):
        read_encoded(write("501,1.5,2.5\n502,3.5,4.5\n"), trained(BARE))


def test_a_value_in_other_units_is_pointed_out(write, trained):
    data = read_encoded(write("u,v\n1500,2\n"), trained(FRAME.to_csv(index=False)))
    assert "'u' lies far outside its span" in data.notices[0]


def test_all_faults_come_in_one_message(write):
    content = "a,b,y\n1,2,p\n-,3,q\n4,5\n6,inf,p\n7,8,\n9,1,q\n"
    with pytest.raises(InputError, match="4 problems") as error:
        read_training(write(content))
    assert all(f"line {line}" in str(error.value) for line in (3, 4, 5, 6))


def test_a_plain_file_over_the_limit_is_not_read(write):
    path = write(BARE)
    os.truncate(path, limits.MAX_BYTES + 1)  # a hole, whose NULs would be refused as binary
    with pytest.raises(InputError, match=r"over the limit of [\d,]+ bytes"):
        read_training(path)
    path.unlink()


def test_a_file_of_several_blocks_agrees_with_pandas(write):
    frame = pd.DataFrame(RNG.normal(size=(9000, 8))).add_prefix("x").mask(lambda x: x > 2)
    for words in (["a, b", "c"], ["a\nb", "c"]):  # as it is, and rewritten
        text = frame.assign(y=np.take(words, np.arange(9000) % 2)).to_csv(index=False)
        data = read_training(write(text))
        np.testing.assert_allclose(data.features, frame.fillna(frame.mean()), rtol=1e-12)
        assert data.encoding.classes == tuple(words)
