"""The sums, branches and loops that `solve` is written in."""

import jax
import numpy as np
import pytest

from airig_jax._incremental.chunks import timed_chunks
from airig_jax._solve import arrays, flow


@pytest.mark.parametrize(("size", "dtype"), [(3, "f8"), (700, "f8"), (300_001, "f4")])
def test_reductions(size, dtype):
    @jax.jit
    def found(a):
        several = arrays.reduced([a, a * a], [a, -a])
        return [*several, *arrays.reduced([a]), *arrays.reduced(peaks=[a])]

    a = (np.random.default_rng(0).random(size) - 2).astype(dtype)
    exact = a.astype(float)
    expected = [exact.sum(), exact @ exact, a.max(), -a.min(), exact.sum(), a.max()]
    np.testing.assert_allclose(found(a), expected, rtol=30 * np.finfo(dtype).eps)
    a[1] = np.nan
    assert np.isnan(found(a)).all()


def collatz(n):
    """The steps from n to 1, and whether they pass 5."""

    def step(carry):
        n, count, seen = carry
        n = flow.when(n % 2 == 1, lambda: 3 * n + 1, n // 2)
        return n, count + 1, flow.choose(n == 5, np.True_, seen)

    start = n, np.float64(0), np.False_
    return flow.while_loop(lambda carry: carry[0] > 1, step, start, cheap=True)[1:]


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_loops_and_branches_agree_alone_and_in_a_batch(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    starts, expected = np.array([27, 8, 1], np.int32), [(111, True), (3, False), (0, False)]
    alone = jax.jit(lambda n: collatz(n))
    assert [alone(n) for n in starts] == expected
    assert list(zip(*jax.vmap(alone)(starts), strict=True)) == expected


def test_a_batch_skips_a_branch_that_no_member_needs():
    taken = []

    def update():
        jax.debug.callback(lambda: taken.append(True))
        return np.float64(1)

    batch = jax.jit(jax.vmap(lambda needed: flow.when(needed, update, np.float64(0))))
    assert batch(np.array([False, False])).tolist() == [0, 0] and not taken
    assert batch(np.array([False, True])).tolist() == [0, 1] and taken


@pytest.mark.parametrize("scalars_only", [False, True])
def test_values_that_share_a_kernel_stay_as_they_are(scalars_only):
    odd = [np.nan, -np.inf, np.inf, -0.0, np.True_, np.False_, np.int32(-(2**31))]
    tree = [*map(np.asarray, odd), None, np.eye(2), np.full((2, 2), -7, np.int32), np.arange(3.0)]
    shared = jax.jit(lambda tree: arrays.together(tree, scalars_only))
    twice = jax.tree.map(lambda a: np.stack([a, a]), tree)
    for found, given in [(shared(tree), tree), (jax.vmap(shared)(twice), twice)]:
        for a, b in zip(*map(jax.tree.leaves, (found, given)), strict=True):
            assert (a.dtype, a.shape, np.asarray(a).tobytes()) == (b.dtype, b.shape, b.tobytes())


def test_chunks_grow_to_a_fifth_of_a_second_and_stop_at_the_deadline():
    now, sizes = [0.0], []
    for size in timed_chunks(lambda: np.inf, 0.5, lambda: now[0]):
        sizes.append(size)
        now[0] += size / 1024
    assert sizes == [1, 8, 64, 204, 204, 31]
