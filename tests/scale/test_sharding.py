import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import airig_jax as airig
from airig_jax._solve.state import opened
from tests.scale.two_processes import METHOD, X0, problem_of
from tests.solve.families import assert_solved

MESH = jax.make_mesh((4,), ("agents",))


def assert_same_run(ours, theirs):
    for name in ("x", "last", "objective", "violation"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("agents", "form", "shuffle"),
    [(7, np.asarray, None), (3, np.asarray, 1), (10, scipy.sparse.csr_array, None)],
)
def test_the_ring_gives_the_single_device_iterates(agents, form, shuffle):
    problem = problem_of(slice(103), slice(5), agents, form)
    runs = [
        airig.run(version, X0, METHOD, epochs=10, shuffle=shuffle)
        for version in (airig.shard(problem, MESH), problem)
    ]
    assert_same_run(*runs)


@pytest.mark.slow
def test_solve_on_sparse_records_reaches_the_same_optimum_and_multipliers(caplog):
    single = airig.solve(problem_of(slice(103), slice(5), 7), X0)
    sharded = airig.shard(problem_of(slice(103), slice(5), 7, scipy.sparse.csr_array), MESH)
    with jax.log_compiles():
        result = airig.solve(sharded, X0)
    assert sum(line.startswith("Compiling jit(_advance)") for line in caplog.messages) == 1
    assert_solved(result, float(single.objective))
    assert single.multipliers[0].max() > 0.1
    np.testing.assert_allclose(result.multipliers[0], single.multipliers[0], atol=1e-3)
    held = opened(result.state).multipliers[0], sharded.objective[1].data[1]
    assert [{len(shard.data) for shard in array.addressable_shards} for array in held] == [{30}] * 2


def test_a_mesh_needs_one_axis():
    with pytest.raises(ValueError, match="one axis"):
        airig.shard(airig.Problem(), jax.make_mesh((2, 2), ("a", "b")))


def host_name_is_loopback():
    try:
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        return False


@pytest.mark.skipif(not host_name_is_loopback(), reason="Gloo would listen beyond loopback")
@pytest.mark.slow
def test_two_processes_with_half_of_the_data_each_give_the_single_process_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("two_processes.py")
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, script, address, rank], stdout=subprocess.PIPE, env=environment
        )
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    whole = problem_of(slice(102), slice(6), 6)
    run, solved = airig.run(whole, X0, METHOD, epochs=10), airig.solve(whole, X0)
    for output in outputs:
        answer = json.loads(output.splitlines()[-1])
        np.testing.assert_allclose(answer["run"], run.x, rtol=0, atol=1e-10)
        assert answer["status"] == airig.Status.SOLVED
        np.testing.assert_allclose(answer["objective"], solved.objective, rtol=1e-5)
        np.testing.assert_allclose(answer["multipliers"], solved.multipliers[0], atol=1e-3)
