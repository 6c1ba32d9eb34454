import gc
import weakref

import jax
import numpy as np

from airig_jax._tracing import programs
from airig_jax._tracing.context import on_host
from airig_jax._tracing.programs import Programs, compiled


def doubled(subject):
    return 2 * subject


def test_the_least_recently_used_programs_are_freed():
    def held(size):
        (program,) = Programs(np.ones(size))._shelf.values()
        return weakref.ref(program)

    for size in (1, 2):
        Programs(np.ones(size)).call(doubled)
    used, unused = held(1), held(2)
    for size in range(3, programs._KEPT_STRUCTURES + 3):
        Programs(np.ones(size))
        Programs(np.ones(1))
    gc.collect()
    assert used() is not None and unused() is None


def test_keywords_are_static_and_values_are_not(compilations):
    repeated = compiled(lambda x, times: [x] * times)
    assert len(repeated(np.ones(2), times=2)) == 2
    compilations.clear()
    assert repeated(np.zeros(2), times=2)[1].tolist() == [0, 0] and not compilations
    assert len(repeated(np.ones(2), times=3)) == 3 and compilations


def test_on_host():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: (seen.append(on_host()), x)[1])(np.ones(1))
    assert seen == [True, False, False, False]
