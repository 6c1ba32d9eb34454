import numpy as np
import pytest
from scipy.optimize import linprog

from examples import train_through_lp as example


def routes(times):
    return np.array([linprog(c, A_eq=example.CROSSINGS, b_eq=example.SUPPLY).x for c in times])


def test_held_out_regret_falls_with_smoothing_and_not_without():
    features, times = example.generated()[1]
    best = routes(times)
    regret = {
        name: np.mean(np.sum(times * (routes(1 + features @ np.asarray(weights)) - best), axis=1))
        for name, weights in example.main().items()
    }
    assert regret["smoothed gradients"] < regret["untrained"] / 5
    assert regret["exact gradients"] == pytest.approx(regret["untrained"], rel=1e-6)
