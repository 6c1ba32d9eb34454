import argparse
import json
import subprocess
import sys

import numpy as np
import pytest
import sklearn.svm

from airig_jax._app.cli import comparison as command
from airig_jax._app.compare.experiment import Curve, Experiment, Run
from airig_jax._app.compare.figure import FLOOR, draw
from airig_jax._app.compare.report import as_json, as_table
from airig_jax._app.compare.svm import SlackSVM

SMALL = "--samples", "20", "--features", "2", "--seconds", "0.05"
BASELINES = "projected IG", "proximal IAG", "SAGA"


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def compare(*flags):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.execute(parser.parse_args(flags))


def made_up(samples=100, features=50, method="SAGA", objective=3.0):
    curve = Curve([0.1, 1.0], [4.0, objective], [0.5, 0.0])
    return Run(samples, features, method, {"gamma": 0.1}, 7, objective, 2.0, 0.0, 1, 1, 2, curve)


@pytest.mark.slow
def test_the_experiment_end_to_end(capsys, tmp_path):
    assert compare(*SMALL, "--json") == 0
    printed = capsys.readouterr()
    runs = {run["method"]: run for run in json.loads(printed.out)["runs"]}
    assert list(runs) == ["aIR-IG (paper)", "aIR-IG (tuned)", *BASELINES, "solve"]
    assert "[6/6]" in printed.err
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")

    svm = SlackSVM(20, 2)
    libsvm = sklearn.svm.SVC(kernel="linear", C=0.1, tol=1e-10).fit(svm.u, svm.v)
    losses = np.maximum(0, 1 - svm.v * libsvm.decision_function(svm.u))
    optimum = 0.5 * np.sum(libsvm.coef_**2) + 0.1 * losses.sum()
    for run in runs.values():
        assert (run["samples"], run["features"]) == (20, 2)
        assert run["optimum"] == pytest.approx(optimum, rel=1e-6)
        assert run["steps"] > 0
    for name in BASELINES:
        assert runs[name]["violation"] < 1e-7
        assert min(runs[name]["curve"]["objective"]) > optimum - 1e-6
        assert runs[name]["seconds"] >= 0.05
    assert runs["solve"]["objective"] == pytest.approx(optimum, rel=1e-4)


def test_an_interrupt_keeps_the_finished_runs(capsys, monkeypatch, tmp_path):
    def run(self, name):
        if name == "projected IG":
            raise KeyboardInterrupt
        return made_up(method=name)

    monkeypatch.setattr(Experiment, "run", run)
    assert compare(*SMALL, "--plot", "part.svg") == 1
    assert "aIR-IG (tuned)" in capsys.readouterr().out
    assert (tmp_path / "part.svg").exists()


def test_the_figure_has_the_papers_grid():
    axes = draw([made_up(N, n) for N in (100, 200) for n in (50, 100)]).axes
    assert len(axes) == 8
    assert axes[4].get_title() == "N = 200, n = 50: objective error"
    assert axes[4].lines[0].get_ydata().tolist() == [1.0, 0.5]
    assert axes[3].get_title() == "N = 100, n = 100: infeasibility"
    assert axes[3].lines[0].get_ydata().tolist() == [0.5, FLOOR]


def test_the_reports():
    assert as_table([made_up()]).splitlines()[2].split()[:3] == ["SAGA", "7", "5.0e-01"]
    assert json.loads(as_json([made_up(objective=np.nan)]))["runs"][0]["objective"] is None


@pytest.mark.parametrize(
    "flags",
    [
        *(("--seconds", value) for value in ("0", "nan", "inf")),
        *(("--samples", "19"), ("--features", "0")),
        *(("--plot", path) for path in ("figure.txt", "missing/figure.png")),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags):
    with pytest.raises(ValueError, match=flags[0]):
        compare(*flags)


def test_the_flags_load_nothing_heavy():
    code = "import sys, airig_jax._app.cli.comparison; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_figure_that_cannot_be_written_leaves_the_earlier_one(capsys, monkeypatch, tmp_path):
    def half(_, file, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "kept.png").write_text("earlier")
    monkeypatch.setattr(Experiment, "run", lambda self, name: made_up(method=name))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", half)
    with pytest.raises(ValueError, match="No space"):
        compare(*SMALL, "--plot", "kept.png")
    assert "aIR-IG (tuned)" in capsys.readouterr().out
    assert (tmp_path / "kept.png").read_text() == "earlier"
