"""`run` against a plain NumPy transcription of Algorithm 1."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import airig_jax as airig

rng = np.random.default_rng(0)
N = 4
SQUARES = rng.normal(size=(11, N)), rng.normal(size=11)
MARGINS, WEIGHTS = rng.normal(size=(13, N)), rng.uniform(0.1, 1, 13)
RESIDUALS = rng.normal(size=(7, 2, N)), rng.normal(size=(7, 2))
BALLS = 0.3 * rng.normal(size=(9, N)), np.where(np.arange(9) == 4, np.inf, 0.8)
PLANES = rng.normal(size=(2, N)), 0.1 * rng.normal(size=2)
J = np.array([True, False, True, False])
X0 = np.array([-2.0, 0.5, -0.3, 0.2])
PROBLEM = airig.Problem(
    objective=[
        airig.Cost(lambda x: 0.5 * x @ x),
        airig.Cost(lambda x, r: 0.1 * (r[0] @ x - r[1]) ** 2, SQUARES),
        airig.Hinge(lambda x, r: 1 - r @ x, MARGINS, weight=WEIGHTS),
        airig.Absolute(lambda x, r: r[0] @ x - r[1], RESIDUALS, weight=0.3),
    ],
    constraints=[
        airig.Inequality(lambda x, r: jnp.sum((x - r[0]) ** 2) - r[1], BALLS),
        airig.Inequality(lambda x: x.sum() + 0.2),
        airig.Equality(lambda x, r: r[0] @ x - r[1], PLANES),
    ],
    domain=airig.sets.Box(-1.0, 1.0),
    nonnegative=J,
    agents=5,
)


def direction(x, i, eta, penalty, m=5):
    def mine(array):
        return np.array_split(array, m)[i]

    def slope(h):
        return max(h, 0) if penalty == "squared" else float(h > 0)

    f = x / m
    for a, b in zip(*map(mine, SQUARES), strict=True):
        f = f + 0.2 * (a @ x - b) * a
    for a, c in zip(mine(MARGINS), mine(WEIGHTS), strict=True):
        f = f - c * a * (1 - a @ x > 0)
    for a, b in zip(*map(mine, RESIDUALS), strict=True):
        f = f + 0.3 * np.sign(a @ x - b) @ a
    a, b = map(mine, PLANES)
    phi = a.T @ (a @ x - b) + slope(x.sum() + 0.2) / m - (J & (x < 0)) / m
    for center, radius in zip(*map(mine, BALLS), strict=True):
        phi = phi + slope(np.sum((x - center) ** 2) - radius) * 2 * (x - center)
    return phi + eta * f


def algorithm_1(gamma, eta, r, penalty, epochs, order=lambda k: range(5)):
    x = np.clip(X0, -1, 1)
    iterates = [x]
    for k in range(epochs):
        for i in order(k):
            x = np.clip(x - gamma(k) * direction(x, i, eta(k), penalty), -1, 1)
        iterates.append(x)
    weights = [gamma(k) ** r for k in range(epochs + 1)]
    return np.average(iterates, axis=0, weights=weights), x


def published(gamma0, eta0, b):
    return lambda k: gamma0 / np.sqrt(1 + k), lambda k: eta0 / (1 + k) ** b


def measures(x, penalty):
    objective = (
        0.5 * x @ x
        + 0.1 * np.sum((SQUARES[0] @ x - SQUARES[1]) ** 2)
        + WEIGHTS @ np.maximum(0, 1 - MARGINS @ x)
        + 0.3 * np.abs(RESIDUALS[0] @ x - RESIDUALS[1]).sum()
    )
    h = np.maximum(0, np.append(np.sum((x - BALLS[0]) ** 2, axis=1) - BALLS[1], x.sum() + 0.2))
    g, negative = np.abs(PLANES[0] @ x - PLANES[1]), np.maximum(0, -x[J])
    phi = g @ g / 2 + negative.sum() + (h @ h / 2 if penalty == "squared" else h.sum())
    return objective, np.concatenate([h, g, negative]).max(), phi


@pytest.mark.parametrize("penalty", ["squared", "hinge"])
@pytest.mark.parametrize("r", [0.0, 0.6])
def test_iterates_and_history_equal_the_transcription(penalty, r):
    method = airig.AIRIG(0.05, 0.7, b=0.3, r=r, penalty=penalty)
    result = airig.run(PROBLEM, X0, method, epochs=43, history_every=20)
    average, last = algorithm_1(*published(0.05, 0.7, 0.3), r, penalty, 43)
    np.testing.assert_allclose(result.x, average, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.last, last, rtol=0, atol=1e-10)
    np.testing.assert_allclose((result.objective, result.violation), measures(average, penalty)[:2])
    assert (result.status, result.epochs, result.success) == (airig.Status.MAX_EPOCHS, 43, False)
    history = result.history
    assert history.epoch.tolist() == [20, 40]
    at_40, _ = algorithm_1(*published(0.05, 0.7, 0.3), r, penalty, 40)
    recorded = history.objective[1], history.violation[1], history.phi[1]
    np.testing.assert_allclose(recorded, measures(at_40, penalty))


def test_any_function_of_k_replaces_a_schedule():
    gamma, eta = optax.exponential_decay(0.05, 10, 0.5), lambda k: 1 / jnp.sqrt(2 + k)
    result = airig.run(PROBLEM, X0, airig.AIRIG(gamma, eta, r=0.5), epochs=20)
    average, _ = algorithm_1(
        lambda k: 0.05 * 0.5 ** (k / 10), lambda k: (2 + k) ** -0.5, 0.5, "squared", 20
    )
    np.testing.assert_allclose(result.x, average, rtol=0, atol=1e-10)


def test_shuffling_visits_a_new_seeded_permutation_each_epoch():
    def order(k):
        return np.asarray(jax.random.permutation(jax.random.fold_in(jax.random.key(3), k), 5))

    result = airig.run(PROBLEM, X0, airig.AIRIG(0.05, 1.0), epochs=9, shuffle=3)
    average, _ = algorithm_1(*published(0.05, 1.0, 0.25), 0.0, "squared", 9, order)
    np.testing.assert_allclose(result.x, average, rtol=0, atol=1e-10)


@pytest.mark.parametrize("shuffle", [None, 3])
def test_resuming_and_stepping_give_the_uninterrupted_iterates(shuffle):
    method = airig.AIRIG(0.05, 1.0, r=0.5)
    whole = airig.run(PROBLEM, X0, method, epochs=10, shuffle=shuffle)
    state = airig.init(PROBLEM, X0, method)
    for _ in range(4):
        state = airig.step(PROBLEM, state, method, shuffle=shuffle)
    resumed = airig.run(PROBLEM, X0, method, epochs=6, state=state, shuffle=shuffle)
    chex.assert_trees_all_close(resumed, whole, rtol=1e-13)


def test_vmapped_runs_equal_separate_ones():
    def average(gamma0, eta0):
        return airig.run(PROBLEM, X0, airig.AIRIG(gamma0, eta0), epochs=15).x

    settings = np.array([0.01, 0.03, 0.05]), np.array([2.0, 1.0, 0.1])
    separate = [average(*setting) for setting in zip(*settings, strict=True)]
    np.testing.assert_allclose(jax.vmap(average)(*settings), separate, rtol=0, atol=1e-12)


def test_new_values_do_not_recompile(compilations):
    airig.run(PROBLEM, X0, airig.AIRIG(0.05, 1.0), epochs=3)
    other = jax.tree.map(lambda leaf: leaf if np.result_type(leaf) == "bool" else 2 * leaf, PROBLEM)
    compilations.clear()
    result = airig.run(other, X0 + 1, airig.AIRIG(np.float32(0.01), 2, b=0.1, r=0.2), epochs=7)
    assert not compilations
    assert result.epochs == 7


def test_float32_stays_float32_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        result = airig.run(PROBLEM, X0.astype(np.float32), airig.AIRIG(0.05, 0.7), 20)
    floats = {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype(np.float32)}
    average, _ = algorithm_1(*published(0.05, 0.7, 0.25), 0.0, "squared", 20)
    np.testing.assert_allclose(result.x, average, atol=1e-4)
