import cvxpy as cp
import numpy as np
import pytest

from examples import controller as example


@pytest.fixture(scope="module")
def trips():
    return example.main()


def test_every_tick_keeps_to_the_limits_and_meets_them(trips):
    warm, _ = trips
    assert warm.success.all()
    assert np.abs(warm.plans).max() == example.MOST_THRUST
    assert np.abs(warm.carts[:, 1]).max() == pytest.approx(example.MOST_SPEED, abs=1e-6)
    assert (np.abs(warm.plans[:, 0]) < 1e-6).sum() > 10  # the kink makes it coast


def test_warm_steps_are_under_half_of_cold_ones(trips):
    warm, cold = trips
    assert cold.success.all()
    assert warm.steps.sum() < cold.steps.sum() / 2
    np.testing.assert_allclose(warm.carts, cold.carts, atol=1e-4)


@pytest.mark.parametrize("tick", [0, 37, 90, 199])
def test_the_plan_is_that_of_cvxpy(trips, tick):
    (position, speed), dt = np.asarray(trips[0].carts[tick]), example.DT
    thrusts = cp.Variable(example.HORIZON)
    speeds = speed + dt * cp.cumsum(thrusts)
    wanted = np.asarray(example.target(dt * (tick + np.arange(1, example.HORIZON + 1))))
    cost = cp.sum_squares(position + dt * cp.cumsum(speeds) - wanted)
    cost += example.FUEL_PRICE * cp.norm1(thrusts) + 0.1 * cp.sum_squares(thrusts)
    limits = [cp.abs(speeds) <= example.MOST_SPEED, cp.abs(thrusts) <= example.MOST_THRUST]
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    np.testing.assert_allclose(trips[0].plans[tick], thrusts.value, atol=1e-4)
