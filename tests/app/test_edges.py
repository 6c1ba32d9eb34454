"""What the commands say of a file, and what survives when something cannot be written."""

import errno
import os
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from airig_jax._app.cli import cache, plots, training
from airig_jax._app.cli.runtime import jax_session
from airig_jax._app.files.dataset import read_training
from airig_jax._app.files.model import load_model
from airig_jax._storage.archive import atomic_write
from airig_jax._storage.checkpoint import Checkpoint

RNG = np.random.default_rng(0)
KINDS = np.arange(40) % 3
X = RNG.normal(size=(40, 2)) + 2 * np.eye(3, 2)[KINDS]
FRAME = pd.DataFrame(X, columns=["u", "v"])
NAMES = np.array(["ash", "elm", "oak"])


@pytest.fixture(autouse=True)
def files(sandbox):
    FRAME.assign(tree=NAMES[KINDS]).to_csv("three", index=False)
    FRAME.assign(tree=NAMES[KINDS % 2]).to_csv("two", index=False)


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_the_summary_says_what_was_understood(airig):
    FRAME[[]].assign(tree=NAMES[KINDS % 2], soil=["wet", "dry"] * 20, u=1.5).to_csv("table")
    command = "svm", "table", "--label", "tree", "--drop", "u", "--model", "m"
    for summary in airig(*command).out, airig("predict", "m", "table").err:
        lines = [" ".join(line.split()) for line in summary.splitlines()]
        assert lines[1:4] == [
            "label column 'tree'",
            "left out column 1, column 'u'",
            "one-hot column 'soil' (2 categories)",
        ]
    report = airig(*command, "--json").report
    assert (report["label_column"], report["left_out"]) == ("tree", [1, "u"])
    assert report["one_hot"] == [{"column": "soil", "categories": 2}]


def test_one_message_ends_in_a_command_that_works(airig):
    u = FRAME.u.astype(object).mask(FRAME.index == 7, "-")
    people = {"Guest Id": range(40), "Outcome": KINDS % 2, "it's": [f"p{n}" for n in range(40)]}
    codes = [f"A/{n}" if n % 4 == 0 else str(900 + 7 * n) for n in range(40)]
    table = pd.DataFrame({**people, "u": u, "code": codes, "v": FRAME.v})
    table.to_csv("my guests", index=False)
    refused = airig("svm", "my guests", "--json")
    assert refused.code == 2
    assert "5 problems" in refused.err
    program, *words = shlex.split(refused.err.splitlines()[-1])
    report = airig(*words).report
    assert (program, report["status"], report["label_column"]) == ("airig", "SOLVED", "Outcome")
    assert report["left_out"] == ["Guest Id", "it's", "code"]


def test_three_classes_train_each_against_the_rest(airig, svm_optimum):
    optima = [svm_optimum(X, np.where(kind == KINDS, 1.0, -1), 1.0) for kind in range(3)]
    scores = np.column_stack([X @ w + b for _, w, b in optima])
    command = "svm", "three", "--model", "m", "--checkpoint", "state", "--json"
    report = airig(*command, "--plot", "p.png").report
    assert (report["status"], report["classes"]) == ("SOLVED", NAMES.tolist())
    assert report["objective"] == pytest.approx(sum(value for value, _, _ in optima), rel=1e-5)
    applied = airig("predict", "m", "three", "--json").report
    np.testing.assert_allclose(applied["class_scores"], scores, atol=1e-3)
    assert applied["predictions"] == NAMES[scores.argmax(1)].tolist()
    assert applied["objective"] == pytest.approx(report["objective"])
    assert airig(*command).report["resumed_from"] == report["epochs"]
    assert sorted(Path().glob("state*")) == [*map(Path, ["state", "state.2", "state.3"])]


@pytest.mark.parametrize("long_search", [0, 10**7], ids=["a bar", "a clock"])
def test_tune_shows_progress(airig, monkeypatch, long_search):
    monkeypatch.setattr(training, "_LONG_SEARCH", long_search)
    ran = airig("tune", "three" if long_search else "two", "--json")
    assert (ran.code, "100%" in ran.err) == (0, True)
    assert ran.report["objective"] == pytest.approx(
        np.nanmin(np.array(ran.report["grid"]["objective"], float)), rel=1e-6
    )


def test_a_checkpoint_that_fails_does_not_cost_the_model(airig, monkeypatch):
    monkeypatch.setattr(Checkpoint, "save", full_disk)
    ran = airig("svm", "two", "--checkpoint", "state", "--model", "m", "--json")
    assert (ran.code, ran.report["status"], ran.report["written"]) == (2, "SOLVED", ["m"])
    assert "state: No space left" in ran.err.splitlines()[-1]
    assert load_model("m").encoding.classes == ("ash", "elm")


@pytest.mark.parametrize(
    ("broken", "written"),
    [("numpy.savez", "p.png"), ("matplotlib.figure.Figure.savefig", "m")],
)
def test_one_output_that_fails_does_not_cost_the_other(airig, monkeypatch, broken, written):
    monkeypatch.setattr(broken, full_disk)
    ran = airig("svm", "two", "--model", "m", "--plot", "p.png", "--json")
    assert (ran.code, ran.report["written"]) == (2, [written])
    assert sorted(os.listdir()) == sorted([written, "three", "two"])


def test_a_plot_that_fails_halfway_leaves_the_earlier_one(monkeypatch):
    def half(_, file, **__):
        file.write(b"half")
        full_disk()

    Path("p.png").write_text("earlier")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", half)
    with pytest.raises(ValueError, match="No space"):
        plots.save(
            "p.png", plots.training(np.ones((2, 2)), np.ones((2, 1)), np.arange(2), "ab", "")
        )
    assert Path("p.png").read_text() == "earlier"


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_replacing_a_file_keeps_its_mode(mode):
    os.chmod("two", mode)
    with atomic_write("two") as file:
        file.write(b"new")
    assert (os.stat("two").st_mode & 0o777, Path("two").read_text()) == (mode, "new")


def test_a_truncated_cache_entry_heals(monkeypatch):
    def compile_afresh():
        def tripled(x):
            return 3 * x

        with jax_session(cache=True):
            assert jax.jit(tripled)(2.0) == 6

    monkeypatch.delenv("AIRIG_NO_CACHE")
    own = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        compile_afresh()
        (entry,) = cache.cache_folder().glob("jit_tripled-*-cache")
        size = entry.stat().st_size
        os.truncate(entry, size // 2)
        compile_afresh()
    finally:
        jax.config.update("jax_compilation_cache_dir", own)
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.parametrize("words", ["svm absent", "svm two --test absent", "tune absent"])
def test_a_missing_file_is_reported_before_jax_loads(words):
    command = [sys.executable, "-X", "importtime", "-m", "airig_jax", *words.split()]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert (ran.returncode, "absent: No such file" in ran.stderr) == (2, True)
    assert "jax" not in {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}


def test_a_pipe_is_read():
    reader, writer = os.pipe()
    os.write(writer, Path("two").read_bytes())
    os.close(writer)
    np.testing.assert_array_equal(read_training(f"/dev/fd/{reader}").features, X)
    os.close(reader)
