"""The commands in this process. All data has the default's shape, so they share their programs."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_breast_cancer

from airig_jax import __version__
from airig_jax._app.cli import plots, svm, training
from airig_jax._app.cli.output import as_json
from airig_jax._app.files import InputError

X, TARGET = load_breast_cancer(return_X_y=True)
SIGNS, Z = 1.0 - 2 * TARGET, (X - X.mean(0)) / X.std(0)


def write_table(path, features=Z, names=("no", "yes")):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*(f"f{i}" for i in range(30)), "label"])
        writer.writerows([*row, names[int(s > 0)]] for row, s in zip(features, SIGNS, strict=True))
    return path


@pytest.mark.parametrize(("flags", "features"), [((), X), (("--standardize",), Z)])
def test_default_data_reaches_the_optimum(airig, svm_optimum, flags, features):
    optimum, w, b = svm_optimum(features, SIGNS, 0.5)
    ran = airig("svm", "--C", 0.5, "--json", *flags)
    report = ran.report
    assert (ran.code, report["status"]) == (0, "SOLVED")
    assert (report["rows"], report["features"]) == X.shape
    assert report["objective"] == pytest.approx(optimum, rel=1e-5)
    assert report["accuracy"] == np.mean(SIGNS * (features @ w + b) > 0)
    assert "epoch" in ran.err


def test_saved_model_has_the_reported_objective_on_the_features_as_given(airig):
    dump_svmlight_file(Z + 5, SIGNS, "train", zero_based=False)
    dump_svmlight_file(Z[:50] + 5, -SIGNS[:50], "flipped", zero_based=False)
    trained = airig("svm", "train", "--model", "m", "--test", "flipped", "--json").report
    applied = airig("predict", "m", "train", "--json").report
    assert applied["objective"] == pytest.approx(trained["objective"], rel=1e-9)
    right = np.array(applied["predictions"], float) == SIGNS
    assert right.mean() == applied["accuracy"] == trained["accuracy"] > 0.98
    assert trained["test_accuracy"] == pytest.approx(1 - right[:50].mean())
    assert (trained["test_rows"], trained["written"]) == (50, ["m"])


def test_users_text_stays_text(airig):
    cells = Z.astype(object)
    cells[3, 4] = cells[9, 0] = "?"
    name = write_table("$\\bad{$ [red] 表.csv", cells, ("=SUM(A1)", "[bold]\x1b[2J"))
    ran = airig("svm", name, "--model", "m", "--plot", "plot.svg")
    assert ran.code == 0
    assert "569 rows, 30 features, 2 missing cells" in ran.out
    assert "[bold]\\x1b[2J (positive)" in ran.out
    assert "\x1b" not in ran.out
    assert name in Path("plot.svg").read_text(encoding="utf-8")

    printed = airig("predict", "m", name)
    rows = list(csv.DictReader(io.StringIO(printed.out)))
    assert len(rows) == 569
    assert {row["prediction"] for row in rows} == {"'=SUM(A1)", "[bold]\\x1b[2J"}
    assert "accuracy" in printed.err
    assert "accuracy" in airig("predict", "m", name, "--output", "out.csv").out
    assert Path("out.csv").read_text() == printed.out


def test_predict_without_labels(airig):
    airig("svm", write_table("train"), "--model", "m")
    np.savetxt("new", Z[:20], delimiter=",")
    report = airig("predict", "m", "new", "--json").report
    assert (report["accuracy"], report["objective"], report["rows"]) == (None, None, 20)
    assert report["predictions"] == ["yes" if sign > 0 else "no" for sign in SIGNS[:20]]


@pytest.mark.parametrize(
    ("flags", "status"), [(("--epochs", 1), "MAX_EPOCHS"), (("--time-limit", 1e-9), "INTERRUPTED")]
)
def test_a_stopped_run_exits_with_1_and_resumes(airig, flags, status):
    command = "svm", write_table("train"), "--json"
    whole = airig(*command).report
    stopped = airig(*command, "--checkpoint", "state", "--model", "m", *flags)
    assert (stopped.code, stopped.report["status"]) == (1, status)
    assert Path("m").exists()
    resumed = airig(*command, "--checkpoint", "state").report
    assert resumed["resumed_from"] == stopped.report["epochs"] > 0
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-5)
    assert airig(*command, "--checkpoint", "state").report["status"] == "SOLVED"

    saved = Path("state").read_bytes()
    refused = airig(*command, "--checkpoint", "state", "--C", 2)
    assert (refused.code, refused.out) == (2, "")
    assert "another problem: it differs in the weights" in refused.err
    assert Path("state").read_bytes() == saved


def test_ctrl_c_keeps_the_earlier_model(airig, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    Path("m").write_text("earlier")
    monkeypatch.setattr(training._Keeper, "save_if_due", press)
    ran = airig("svm", write_table("train"), "--model", "m", "--checkpoint", "state", "--json")
    assert (ran.code, ran.report["status"]) == (1, "INTERRUPTED")
    assert Path("m").read_text() == "earlier"
    assert Path("state").exists()
    monkeypatch.setattr(svm, "training_data", press)
    assert airig("svm") == (1, "", "airig: interrupted\n")


def test_the_numbers_survive_a_failed_write(airig, monkeypatch):
    def full(*_):
        raise InputError("m: No space left on device")

    monkeypatch.setattr(svm, "save_model", full)
    ran = airig("svm", write_table("train"), "--model", "m", "--json")
    assert (ran.code, ran.report["status"], ran.report["written"]) == (2, "SOLVED", [])


def test_airig_alone_comes_near_and_says_that_it_is_unchecked(airig, svm_optimum):
    command = "svm", write_table("train"), "--C", 0.1, "--method", "airig", "--json"
    ran = airig(*command, "--plot", "plot.png")
    assert (ran.code, ran.report["status"], ran.report["epochs"]) == (1, "MAX_EPOCHS", 1000)
    assert "does not check" in ran.report["message"]
    assert ran.report["objective"] == pytest.approx(svm_optimum(Z, SIGNS, 0.1)[0], rel=0.01)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    airig(*command, "--checkpoint", "state", "--epochs", 300)
    resumed = airig(*command, "--checkpoint", "state").report
    assert (resumed["resumed_from"], resumed["objective"]) == (300, ran.report["objective"])


def test_tune_marks_the_least_objective(airig):
    command = "tune", write_table("train"), "--C", 0.1
    ran = airig(*command, "--json", "--plot", "grid.pdf")
    grid, best = ran.report["grid"], ran.report["best"]
    objectives = np.array(grid["objective"], float)
    row, column = np.unravel_index(np.nanargmin(objectives), objectives.shape)
    assert ran.code == 0
    assert (best["gamma0"], best["b"]) == (grid["gamma0"][row], grid["b"][column])
    assert ran.report["objective"] == pytest.approx(objectives[row, column], rel=1e-6)
    assert Path("grid.pdf").read_bytes().startswith(b"%PDF")
    table = [line.split() for line in airig(*command).out.splitlines()]
    assert table[1 + row][1 + column] == f"{objectives[row, column]:.6g}*"


@pytest.mark.parametrize("curve", [[[0, 5.0]], [[0, np.inf], [1, np.nan]], [[0, 2.0], [3, 2.0]]])
def test_a_curve_with_nothing_to_show_is_still_drawn(curve):
    plots.save(
        "plot.png", plots.training(np.array(curve), np.zeros((2, 1)), np.arange(2), "ab", "")
    )
    assert Path("plot.png").stat().st_size


def test_json_is_strict():
    assert as_json({"a": [np.nan, -np.inf, 0.1], "b": "NaN"}) == (
        '{"a": [null, null, 0.1], "b": "NaN"}'
    )


def test_version(airig):
    assert airig("--version") == (0, f"airig {__version__}\n", "")
