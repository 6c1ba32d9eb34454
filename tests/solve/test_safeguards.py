"""Problems that each need one of the method's safeguards, which is named beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from benchmarks import verdicts
from benchmarks.chains import CHAINS
from benchmarks.kinks import correlations
from benchmarks.planted import Disguised
from tests.solve.families import labelled

# The dtype, family and seeds of planted problems that all lose their verdicts without it.
NEEDED_BY = {
    "damping by the barrier's force": ("float64", "SOCP", 1018),
    "a faint damping that stays": ("float64", "hinges in a box", 1012, 1018),
    "damping that follows the step's length": ("float64", "LP", 1034),
    "a finer search after damping": ("float64", "LP", 1034),
    "multipliers on their edge, without a barrier": ("float64", "LP with equalities", 1029, 1035),
    "another survey after a long move": ("float64", "QCQP", 1011, 1045),
    "that survey only after a centred step": ("float64", "SOCP", 1018),
    "the proof's price for the least violation": ("float64", "QP", 1010, 1057),
    "dropping a barrier that is spent": ("float32", "LP", 1008, 1030, 1049, 1058),
    "a margin on large rows": ("float32", "SOCP", 1016, 1017, 1027),
    "a typical force that follows the rows": ("float64", "LP with equalities", 1022, 1052),
    "a row's size that follows its multiplier": ("float64", "QP", 1009),
    "stiffer corners when centres are slow": ("float32", "QP", 1042, 1045),
    "wider corners where they turn": ("float64", "nuclear norm", 1000, 1002, 1004),
    "steps that keep off a wall": ("float64", "log-determinant", 1007, 1008, 1009),
    "units from the costs alone": ("float64", "lasso", 1000, 1007, 1019),
    "the secant steepness of a row": ("float64", "LP", 1025),
    "a distance that covers the violation": ("float64", "SOCP", 1013, 1049),
    "allowing for the costs' rounding": ("float64", "QP", 1014, 1032, 1052),
    "allowing for the rows' rounding": ("float32", "sum of norms", 1041, 1047, 1059),
    "the violation relative to x": ("float64", "LP", 1018, 1039, 1055),
    "a proof from rows that cancel": ("float64", "LP", 1029, 1045, 1056),
    "allowing for the rounding of x in a proof": ("float64", "QCQP", 1003, 1014, 1023),
    "patience with steps that still gain": ("float64", "QP", 1022, 1027, 1029),
    "the whole way as a ray's direction": ("float64", "QP", 1041),
    "testing feasibility on suspicion": ("float64", "SOCP", 1041),
}


@pytest.mark.parametrize("safeguard", NEEDED_BY)
@pytest.mark.slow
def test_a_problem_that_is_lost_without_it(safeguard):
    name, family, *seeds = NEEDED_BY[safeguard]
    dtype, tol = verdicts.DTYPES[name]
    with jax.enable_x64(dtype is np.float64):
        found = [verdicts.outcome(Disguised(family, seed, dtype), tol) for seed in seeds]
    assert verdicts.RIGHT in found and verdicts.WRONG not in found


def test_x_lies_exactly_on_the_bounds_that_hold_it():
    A, b = labelled(30, 5)
    cost = airig.Cost(lambda x: jnp.sum((A @ x - b) ** 2))
    x = abs(airig.solve(airig.Problem(cost, domain=airig.sets.Box(-0.1, 0.1)), np.zeros(5)).x)
    assert (x == 0.1).any() and not ((x > 0.0999) & (x != 0.1)).any()


def test_the_barrier_comes_back_and_stays_longer_when_many_corners_are_still_to_be_found():
    work = CHAINS["trend"](2000)[0]
    result = airig.solve(work.problem, work.x0)
    assert result.success and result.work.newton_steps <= 60


def test_short_steps_are_not_centred_while_only_the_gradient_is_left():
    work = CHAINS["image"](100)[0]
    assert airig.solve(work.problem, work.x0).success


@pytest.mark.slow
def test_the_costs_curvature_keeps_corners_wide_enough_for_conjugate_gradients():
    result = airig.solve(*correlations(np.random.default_rng(0)), max_epochs=1500)
    assert result.success and result.work.system == "matrix-free"
