"""`run`, `tune` and `constrained` give the same answers under JAX's debugging modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from airig_jax import Cost, Inequality, Problem, sets

MODES = {
    "debug_nans": jax.debug_nans,
    "debug_infs": jax.debug_infs,
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "checking_leaks": jax.checking_leaks,
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
}


def cost(x):
    return (x - 1) ** 2


@pytest.mark.parametrize("mode", MODES)
def test_run_tune_and_constrained(mode):
    x0, upper = jnp.zeros(2, np.float32), jnp.array([0.25, np.inf])
    with MODES[mode]():
        box = sets.Box(upper=upper)
        problem = Problem(Cost(cost), domain=box)
        last = airig.run(problem, x0, airig.AIRIG(0.25), 1, shuffle=0).last
        best = airig.tune(Problem(Cost(cost)), x0, 20, gamma0=[0.25, 1e9], eta0=1).best
        optimizer = airig.constrained(0.5, shared=Inequality(lambda x: 1 - x), domain=box)
        updates, _ = optimizer.update(x0, optimizer.init(x0), x0)
    np.testing.assert_allclose([last, updates], [[0.25, 0.5]] * 2)
    assert best.gamma0 == 0.25


def test_debug_nans_still_reports_a_nan_in_the_result_of_run():
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        airig.run(Problem(Cost(jnp.log)), -1.0, airig.AIRIG(), 0)


def test_solve_leaks_no_tracer():
    def answer(c):
        return airig.solve(Problem(Cost(lambda x: (x - c) ** 2 + jnp.abs(x))), jnp.zeros(2)).x

    with jax.checking_leaks():
        np.testing.assert_allclose(jax.jit(answer)(2.0), 1.5, atol=1e-5)
