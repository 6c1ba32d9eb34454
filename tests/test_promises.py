"""What worked with release 7a86ec6 still does. It wrote the files, which must never be renewed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from airig_jax._app.cli import main
from tests.fixtures.release import program, surface

RELEASE = Path(__file__).parent / "fixtures" / "release"


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text(encoding="utf-8"))


@pytest.fixture
def report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))

    def call(command):
        main([*command.split(), "--json"])
        return json.loads(capsys.readouterr().out)

    return call


def test_every_call_and_flag_is_still_taken():
    then, now = recorded("surface"), surface.surface()
    for name, old in then["calls"].items():
        new = now["calls"][name]
        for place, (parameter, kind, default) in enumerate(old):
            (match,) = (each for each in new if each[0] == parameter)
            assert kind == "KEYWORD_ONLY" or (new.index(match), match[1]) == (place, kind), name
            assert default in (None, match[2]), (name, parameter)
        required = {each[0] for each in new if each[2] is None}
        assert required <= {each[0] for each in old}, name
    for part in "members", "flags":
        assert all(set(old) <= set(now[part][name]) for name, old in then[part].items())
    assert then["statuses"].items() <= now["statuses"].items()


def test_a_program_gives_the_same_numbers():
    then, now = recorded("program"), program.numbers()
    for name, values in then.items():
        for old, new in zip(values, now[name], strict=True):
            np.testing.assert_allclose(new, old, atol=1e-6 if name == "solve" else 1e-12)


@pytest.mark.parametrize("command", recorded("predictions"))
def test_a_model_predicts_as_it_did(report, command):
    then, now = recorded("predictions")[command], report(command)
    for name, value in then.items():
        summed = name in ("scores", "objective") and value is not None  # by this machine's BLAS
        assert now[name] == (pytest.approx(value, rel=1e-12) if summed else value), name


@pytest.mark.parametrize("method", ["solve", "airig"])
def test_a_commands_checkpoint_resumes(report, method):
    command = f"svm plain.csv --standardize --no-cache --method {method}"
    resumed, fresh = report(f"{command} --checkpoint {method}.npz"), report(command)
    assert resumed["resumed_from"] >= 2
    assert resumed["objective"] == pytest.approx(fresh["objective"], rel=1e-5)
