"""The model file, and the predictions written from it."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from airig_jax._app.files import InputError, printable
from airig_jax._app.files.dataset import read_encoded, read_training
from airig_jax._app.files.model import Model, load_model, save_model
from airig_jax._app.files.predictions import format_predictions, write_predictions
from airig_jax._storage.archive import read_archive, write_archive

FIXTURES = Path(__file__).parent.parent / "fixtures"
VERSION_1 = FIXTURES / "model-v1.npz"


def test_format_version_1_still_opens():
    """The fixture has size (mean 3, deviation 2) and colour, and must never be written again."""
    model = load_model(VERSION_1)
    data = read_encoded(FIXTURES / "model-v1.csv", model.encoding)
    standardised = np.array([[2, -1, 1], [0, 1, -1], [-1, -1, -1]])
    expected = standardised @ [2, -0.5, 0.5] + 0.25
    np.testing.assert_allclose(model.scores(data.features)[:, 0], expected)
    assert model.encoding.classes == ("No", "Yes")
    assert model.classify(data.features).tolist() == [1, 0, 0]
    assert np.mean(model.classify(data.features) == data.labels) == pytest.approx(2 / 3)
    assert model.C == 0.1


def test_format_version_2_still_opens(write):
    """Three classes, from a file in cp1251 with a title and decimal commas. Never to be renewed."""
    model = load_model(FIXTURES / "model-v2.npz")
    later = "Bericht;vom;Juni\nцена;цвет\n4.096 $;нет\n512 $;да\n".encode("cp1251")
    data = read_encoded(write(later), model.encoding)
    assert model.scores(data.features).tolist() == [[-3, 3, -0.5], [1.5, -1.5, 1.5]]
    assert (model.encoding.classes, model.C) == (("a", "b", "c"), 0.5)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("text", ["x,t,y\n1,é,нет\n?,u,да\n4,?,да\n", "2 0:1 90:2\n4 7:3\n"])
def test_saved_model_scores_as_before(write, tmp_path, text, standardize):
    path = write(text)
    data = read_training(path, standardize=standardize)
    weights = np.random.default_rng(0).normal(size=data.encoding.width)
    save_model(tmp_path / "model", Model(data.encoding, weights[None], np.array([0.5]), 2.0))
    model = load_model(tmp_path / "model")
    scores = model.scores(read_encoded(path, model.encoding).features)[:, 0]
    np.testing.assert_array_equal(scores, data.features @ weights + 0.5)
    assert (model.encoding.classes, model.C) == (data.encoding.classes, 2.0)


@pytest.mark.parametrize(
    "change",
    [
        {"weights": np.ones(4)},
        {"weights": np.array([1, np.nan, 1])},
        {"weights": np.array(["a", "b", "c"])},
        {"scale": np.zeros(3)},
        {"classes": ["a", "A"]},
        {"classes": "ab"},
        {"intercept": None},
        {"index_base": 2},
        {"table": {}},
        {"table": []},
        {"table": {"names": ["x"], "label": 5, "columns": [], "missing": []}},
    ],
)
def test_inconsistent_model_is_refused(tmp_path, change):
    header, arrays = read_archive(VERSION_1, "model", 1)
    (arrays if change.keys() <= arrays.keys() else header).update(change)
    write_archive(tmp_path / "model", "model", 1, header, arrays)
    with pytest.raises(InputError, match="damaged model"):
        load_model(tmp_path / "model")


def test_other_files_are_refused(write, tmp_path):
    write_archive(tmp_path / "newer", "model", 3, {}, {})
    for path, message in [
        (tmp_path / "newer", "upgrade"),
        (tmp_path / "absent", "absent: "),
        (write("x,y\n"), "not an airig model"),
        (write(VERSION_1.read_bytes()[:-30]), "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(path)


def test_failed_save_loses_nothing(write, tmp_path):
    model, path = load_model(VERSION_1), write("earlier")
    with pytest.raises(InputError, match="not saved"):
        save_model(path, replace(model, intercepts=np.array([np.nan])))
    assert path.read_text() == "earlier"
    with pytest.raises(InputError, match="absent"):
        save_model(tmp_path / "absent" / "model", model)


@pytest.mark.parametrize(
    ("label", "cell"),
    [(same, same) for same in ["-1", "+1", "-1.0e0", "+", "<=50K", 'a,"b"', "да"]]
    + [(formula, "'" + formula) for formula in ["=1+1", "+A1", "-1+2", "@SUM(A1)"]]
    + [("\x1b[31mred\n", r"\x1b[31mred\n")],
)
def test_label_stays_text_in_predictions(tmp_path, label, cell):
    write_predictions(tmp_path / "out", [label], np.array([-0.25]))
    rows = list(csv.reader(io.StringIO((tmp_path / "out").read_text("utf-8"))))
    assert rows == [["prediction", "score"], [cell, "-0.25"]]


def test_semicolon_cannot_start_a_cell():
    assert format_predictions(["a;=1"], [1]).endswith('\n"a;=1",1.0\n')


def test_messages_are_printable():
    assert printable("é\x1b[2J\x9b\u202e\udc80") == r"é\x1b[2J\x9b\u202e\udc80"
    assert str(InputError("a\x07")) == r"a\x07"
