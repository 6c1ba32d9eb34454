"""Later edits of an array reach nothing that was built from it, and it is held only once."""

import gc
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial

import airig_jax as airig
from airig_jax import Absolute, Cost, Inequality, Problem, sets
from airig_jax._problem.problem import prepare
from airig_jax._tracing.snapshots import snapshot

N = 4096
METHOD = airig.AIRIG(0.1, 1.0)


def aligned(value, dtype=float):
    """A buffer that `device_put` would share on a CPU."""
    room = np.zeros(N + 64, dtype)
    buffer = room[-room.ctypes.data % 64 // room.itemsize :][:N]
    buffer[:] = value
    return buffer


def objective(problem, x0=0.0):
    return float(airig.run(problem, x0, METHOD, 0).objective)


def distance(x, t):
    return (x - t) ** 2


def test_solve_answers_for_the_buffer_as_it_was():
    buffer, problems = aligned(0), []
    for value in range(3):
        buffer[:] = value
        problems.append(Problem(Cost(distance, buffer)))
        airig.solve(problems[-1], 0.0)
    np.testing.assert_allclose([airig.solve(p, 0.0).x for p in problems], range(3), atol=1e-6)


TERMS = {
    "data": lambda a: Cost(distance, a),
    "read-only view": lambda a: Cost(distance, np.broadcast_to(a, a.shape)),
    "broadcast": lambda a: Cost(distance, np.broadcast_to(a[:1], a.shape)),
    "reversed": lambda a: Cost(distance, a[::-1]),
    "weight": lambda a: Absolute(lambda x, t: x - t, np.full(N, 2.0), weight=a),
    "Partial": lambda a: Cost(Partial(distance, t=a)),
    "nested Partial": lambda a: Cost(Partial(Partial(distance, a))),
    "sparse": lambda a: Cost(
        lambda x, r: (r @ jnp.ones(1) - x) ** 2,
        scipy.sparse.csr_array((a, np.zeros(N, int), np.arange(N + 1))),
    ),
    "pandas": lambda a: Cost(distance, pytest.importorskip("pandas").Series(a, copy=False)),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_term_keeps_what_it_was_built_from(name):
    buffer = aligned(2)
    term = TERMS[name](buffer)
    buffer[:] = 3
    later = TERMS[name](buffer)
    buffer[:] = 5
    assert objective(Problem(term)) == 4 * N
    assert objective(Problem(later)) == (6 if name == "weight" else 9) * N


def test_sets_masks_and_optimisers_keep_what_they_were_built_from():
    lower, mask, x = aligned(2), aligned(True, bool), -np.ones(N)
    domains = sets.Box(lower), sets.Ball(0, lower), Partial(jnp.maximum, lower)
    problems = [Problem(Cost(lambda x: x), domain=domain) for domain in domains]
    signed = Problem(Cost(lambda x: x), nonnegative=mask)
    optimizer = airig.constrained(0.5, domain=domains[-1])
    lower[:], mask[:] = 7, False
    assert [objective(problem, x) for problem in problems] == [2 * N] * 3
    assert airig.run(signed, x, METHOD, 0).violation == 1
    np.testing.assert_allclose(optimizer.update(0 * x, optimizer.init(x), x, shared=())[0], 3)


def test_results_do_not_follow_the_start_or_a_closed_over_array():
    x0, target = aligned(1), aligned(3)
    problem = Problem(Cost(lambda x: (x - target) ** 2))
    state, result = airig.init(problem, x0, METHOD), airig.run(problem, x0, METHOD, 1)
    x0[:], target[:] = 9, 9
    np.testing.assert_allclose(state.last, 1)
    np.testing.assert_allclose(result.last, 1.4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_terms_and_the_device_share_one_copy_for_each_dtype(dtype):
    A = np.random.default_rng(0).normal(size=(N, 8))
    terms = Cost(lambda x, a: a @ x, A), Inequality(Partial(jnp.matmul, A))
    problem = prepare(Problem(*terms), np.zeros(8, dtype))[0]
    held = problem.objective[0].data, *problem.constraints[0].fn.arrays
    (address,) = {array.unsafe_buffer_pointer() for array in held}
    assert address != A.ctypes.data
    assert (address == terms[0].data.ctypes.data) == (dtype == np.float64)


def test_what_cannot_change_or_is_broadcast_takes_no_memory(tmp_path):
    A = np.random.default_rng(0).normal(size=(N, 256))
    np.save(tmp_path / "A.npy", A)
    given = np.load(tmp_path / "A.npy", mmap_mode="r"), jnp.array(A), np.broadcast_to(A[0], A.shape)
    first = Cost(distance, A)
    tracemalloc.start()
    problem = Problem([first, Cost(distance, A), Cost(distance, given)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 8
    assert problem.objective[2].data[1] is given[1]

    writable = np.load(tmp_path / "A.npy", mmap_mode="r+")
    assert not np.shares_memory(Cost(distance, writable).data, writable)


def test_a_copy_goes_with_its_last_term_and_is_not_kept_by_shards():
    problem = Problem(Cost(distance, aligned(2)))
    copy = weakref.ref(problem.objective[0].data)
    problem = airig.shard(problem, jax.make_mesh((2,), ("agents",)))
    gc.collect()
    assert copy() is None


def test_snapshots_are_shared_only_while_every_bit_is_the_same():
    array = np.zeros((300, 200), order="F")
    array[0, 0] = np.nan
    first = snapshot(array)
    assert snapshot(array) is first and snapshot(first) is first
    array[-1, -1] = -0.0
    assert np.signbit(snapshot(array)[-1, -1]) and not np.signbit(first[-1, -1])
