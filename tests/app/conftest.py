import json
from typing import NamedTuple

import cvxpy as cp
import pytest

from airig_jax._app.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def report(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    """Work in an empty folder, with the compilation cache off and away from the real home."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("AIRIG_NO_CACHE", "1")


@pytest.fixture
def airig(capsys):
    def call(*words):
        return Ran(main([str(word) for word in words]), *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def svm_optimum():
    """The objective, w and b, from Clarabel."""

    def optimum(features, signs, weights):
        w, b = cp.Variable(features.shape[1]), cp.Variable()
        losses = cp.multiply(weights, cp.pos(1 - cp.multiply(signs, features @ w + b)))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(losses)))
        return problem.solve(solver=cp.CLARABEL), w.value, b.value

    return optimum
