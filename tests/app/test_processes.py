"""What only a real process shows: a kill, the cache, a closed pipe, and what gets imported."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"

# The solve takes milliseconds, so this holds it at its second checkpoint until it is killed.
PAUSED = """
import sys, time
from airig_jax._app.cli import main, training
saves = []
def save_and_pause(keeper, result):
    saves.append(keeper.save(result))
    if len(saves) == 2:
        print("paused", flush=True)
        time.sleep(600)
training._Keeper.save_if_due = save_and_pause
main(sys.argv[1:])
"""

COUNTED = """
import sys, jax
from airig_jax._app.cli import main
jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
sys.exit(main(sys.argv[1:]))
"""

ANNOUNCED = """
import signal, sys, jax
from airig_jax._app.cli import main
def announce(event, duration, fun_name="", **_):
    if "mlir" in event and "_advance" in fun_name:
        print("compiling", flush=True)
jax.monitoring.register_event_duration_secs_listener(announce)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


def python(*words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, *words], text=True, timeout=600, **options)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_end_and_is_not_compiled_again(monkeypatch):
    for name in ("AIRIG_NO_CACHE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_X64"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 8))
    signs = np.sign(features.sum(axis=1) + rng.normal(size=200))
    np.savetxt("train", np.column_stack([features, signs]), delimiter=",")
    command = "svm", "train", "--json", "--checkpoint"

    words = [sys.executable, "-c", PAUSED, *command, "killed"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "paused\n"
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL

    ended = python("-m", "airig_jax", *command, "killed", "--model", "resumed.npz")
    again = python("-c", COUNTED, *command, "fresh", "--model", "whole.npz")
    assert again.returncode == 0, again.stderr
    assert again.stderr.count("/cache_hits") >= 3
    assert "/cache_misses" not in again.stderr
    whole, resumed = json.loads(again.stdout), json.loads(ended.stdout)
    assert 0 < resumed["resumed_from"] < whole["epochs"] == resumed["epochs"]
    assert (resumed["status"], resumed["objective"]) == ("SOLVED", whole["objective"])
    with np.load("whole.npz") as one, np.load("resumed.npz") as other:
        assert other["weights"].dtype == np.float64
        np.testing.assert_array_equal(one["weights"], other["weights"])


COLLECTING = """
import gc, signal, sys, time
from airig_jax._app import cli
def work(argv):
    gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGINT)))
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)
    return 0
cli._execute = work
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(cli.main())
"""


def test_ctrl_c_during_a_garbage_collection_is_not_lost():
    ended = python("-c", COLLECTING)
    assert (ended.returncode, ended.stderr.strip()[-11:]) == (1, "interrupted")


def test_ctrl_c_during_compilation_exits_cleanly():
    Path("train").write_text("a,b,label\n1,2,x\n3,4,y\n5,1,x\n")
    words = [sys.executable, "-c", ANNOUNCED, "svm", "train", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "compiling\n"
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert json.loads(process.stdout.read())["status"] == "INTERRUPTED"
    assert process.returncode == 1


def test_help_imports_nothing_heavy():
    ran = python("-X", "importtime", "-m", "airig_jax", "--help")
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert all(name in ran.stdout for name in ("svm", "predict", "tune", "compare"))
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "scipy", "sklearn", "matplotlib", "rich"}


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_closed_pipe_is_silent(flags):
    files = FIXTURES / "model-v1.npz", FIXTURES / "model-v1.csv"
    reader, writer = os.pipe()
    os.close(reader)
    ran = python("-m", "airig_jax", "predict", *files, *flags, stdout=writer)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (1, "")
