"""Problems that each need one of the method's safeguards, which is named beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from benchmarks import verdicts
from benchmarks.planted import Disguised
from tests.solve.families import labelled

# safeguard: the dtype, the family and the seeds of planted problems.
NEEDED_BY = {}


@pytest.mark.parametrize("safeguard", NEEDED_BY)
def test_a_problem_that_is_lost_without_it(safeguard):
    name, family, *seeds = NEEDED_BY[safeguard]
    dtype, tol = verdicts.DTYPES[name]
    with jax.enable_x64(dtype is np.float64):
        found = [verdicts.outcome(Disguised(family, seed, dtype), tol) for seed in seeds]
    assert found == [verdicts.RIGHT] * len(seeds)


def test_x_lies_exactly_on_the_bounds_that_hold_it():
    A, b = labelled(30, 5)
    cost = airig.Cost(lambda x: jnp.sum((A @ x - b) ** 2))
    x = abs(airig.solve(airig.Problem(cost, domain=airig.sets.Box(-0.1, 0.1)), np.zeros(5)).x)
    assert (x == 0.1).any() and not ((x > 0.0999) & (x != 0.1)).any()
