"""The optax transformation against `run`, CVXPY and optax's own conventions."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import airig_jax as airig
from examples import flax_constrained

rng = np.random.default_rng(0)
AGENTS, EPOCHS = 4, 15
POINTS, NORMALS, PLANES = rng.normal(size=(3, AGENTS * 3, 3))
X0 = {"w": np.array([0.5, -0.5, 0.2]), "t": np.array(-0.3)}
SETS = {
    "domain": {"w": airig.sets.Ball(0.8), "t": None},
    "nonnegative": {"w": False, "t": True},
}
BUDGET = airig.Inequality(lambda x: x["w"].sum() + x["t"] + 0.5)


def loss(x, point):
    return jnp.sum((x["w"] - point) ** 2) + (x["t"] + 1) ** 2


def limits(normals, planes):
    return [
        airig.Inequality(lambda x, a: a @ x["w"] - x["t"] - 0.1, normals),
        airig.Equality(lambda x, a: 0.3 * a @ x["w"], planes),
    ]


def train(optimizer, x, batches, epochs, arguments):
    """`arguments(x, batch)` gives the gradient and the keywords of one update."""

    def step(carry, batch):
        x, state = carry
        grads, keywords = arguments(x, batch)
        updates, state = optimizer.update(grads, state, x, **keywords)
        return (optax.apply_updates(x, updates), state), None

    def epoch(_, carry):
        return jax.lax.scan(step, carry, batches)[0]

    return jax.jit(lambda x: jax.lax.fori_loop(0, epochs, epoch, (x, optimizer.init(x))))(x)


def agents_step(x, batch):
    grads = jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, batch[0]).sum())(x)
    return grads, {"constraints": limits(*batch[1:]), "unheard_of": 1.0}


def published(optimizer=0.05, factory=airig.constrained, penalty="squared"):
    return factory(optimizer, 0.7, 0.3, 0.5, agents=AGENTS, penalty=penalty, shared=BUDGET, **SETS)


PROBLEM = airig.Problem(
    airig.Cost(loss, POINTS), [*limits(NORMALS, PLANES), BUDGET], agents=AGENTS, **SETS
)
SGD = optax.sgd(lambda step: 0.05 / jnp.sqrt(1.0 + (step // AGENTS).astype(float)))
INJECT = optax.inject_hyperparams(airig.constrained)


@pytest.mark.parametrize(
    ("optimizer", "repeats", "penalty"),
    [
        (published(penalty="hinge"), 1, "hinge"),
        (optax.chain(optax.scale(1.0), published(SGD)), 1, "squared"),
        (optax.MultiSteps(published(factory=INJECT), 2), 2, "squared"),
    ],
    ids=["plain", "sgd in a chain", "inject_hyperparams in MultiSteps"],
)
def test_the_iterates_are_those_of_run(optimizer, repeats, penalty):
    batches = [np.repeat(a.reshape(AGENTS, 3, 3), repeats, 0) for a in (POINTS, NORMALS, PLANES)]
    last, state = train(optimizer, X0, batches, EPOCHS, agents_step)
    result = airig.run(PROBLEM, X0, airig.AIRIG(0.05, 0.7, 0.3, 0.5, penalty), EPOCHS)
    found = last, airig.averaged_params(state)
    tolerance = 1e-12 if repeats == 1 else 1e-8  # MultiSteps accumulates in float32
    chex.assert_trees_all_close(found, (result.last, result.x), rtol=0, atol=tolerance)


def test_multipliers_meet_constraints_at_a_finite_eta():
    # Minimise |x − (3, 3)|² / 2 with x0 ≤ 1, x1 ≤ 5 and x1 = 4.
    shared = [
        airig.Inequality(lambda x: x - jnp.array([1.0, 5.0])),
        airig.Equality(lambda x: x[1] - 4),
    ]
    eta = optax.linear_schedule(0.0, 2.0, 5)
    optimizer = airig.constrained(optax.sgd(0.1), eta, shared=shared, multiplier_rate=0.2)
    x, state = train(optimizer, jnp.zeros(2), jnp.zeros(1), 600, lambda x, _: (x - 3, {}))
    np.testing.assert_allclose(x, [1, 4], atol=1e-8)
    expected = np.array([2.0, 0.0]), np.array(-1.0)
    chex.assert_trees_all_close(optax.tree.get(state, "multipliers"), expected, atol=1e-8)


@pytest.mark.parametrize("estimated", [False, True], ids=["exact rows", "rows from the batch"])
def test_adam_with_multipliers_trains_a_fair_classifier(estimated):
    rng = np.random.default_rng(1)
    count, batches, bound = 1200, 10, 0.45
    group = rng.choice(3, count, p=[0.6, 0.25, 0.15])
    features = np.c_[rng.normal(size=(count, 5)) + rng.normal(size=(3, 5))[group], np.ones(count)]
    labels = np.sign(features @ rng.normal(size=6) - 0.5 + 2 * rng.normal(size=count))
    signed = labels[:, None] * features
    members = (group[:, None] == np.arange(3)) & (labels[:, None] > 0)
    shares = members / members.mean(axis=0)

    w = cp.Variable(6)
    losses = cp.logistic(-signed @ w)
    fair = shares.T @ losses / count <= bound
    reference = cp.Problem(cp.Minimize(cp.sum(losses) / count), [fair]).solve(cp.CLARABEL)
    assert fair.dual_value.max() > 0.05

    def mean_loss(w, signed):
        return jax.nn.softplus(-signed @ w).mean()

    def fairness(signed, shares):
        return airig.Inequality(
            lambda w: jax.nn.softplus(-signed @ w) @ shares / len(signed) - bound
        )

    def arguments(w, batch):
        grads = jax.grad(mean_loss)(w, batch[0]) / batches
        return grads, {"shared": fairness(*batch)} if estimated else {}

    optimizer = airig.constrained(
        optax.adam(optax.cosine_decay_schedule(0.03, 200 * batches)),
        eta0=30.0 if estimated else 1.0,
        agents=batches,
        shared=fairness(signed, shares),
        multiplier_rate=0.3 if estimated else 0.01,
    )
    data = signed.reshape(batches, -1, 6), shares.reshape(batches, -1, 3)
    w, _ = train(optimizer, jnp.zeros(6), data, 200, arguments)
    assert mean_loss(w, signed) == pytest.approx(reference, abs=1e-2)
    assert fairness(signed, shares).fn(w).max() < 1e-2


def test_any_float_pytree_keeps_its_dtypes_and_can_be_donated():
    params = {"half": jnp.ones(2, jnp.bfloat16), "rest": (jnp.ones((), jnp.float32), None)}
    at_most_zero = airig.Inequality(lambda p: p["half"] + p["rest"][0])
    optimizer = airig.constrained(0.125, shared=at_most_zero, domain=airig.sets.Box(0.625, 2))
    state = jax.jit(optimizer.init)(params)
    chex.assert_trees_all_equal_structs(optax.tree_map_params(optimizer, jnp.abs, state), state)

    @jax.jit(donate_argnums=(0, 1))
    def step(params, state):
        updates, new = optimizer.update(optax.tree.zeros_like(params), state, params)
        chex.assert_trees_all_equal_dtypes((updates, new), (params, state))
        return optax.apply_updates(params, updates), new

    with jax.numpy_dtype_promotion("strict"):
        params, state = step(params, state)
    assert (params["half"].tolist(), params["rest"][0]) == ([0.75, 0.75], 0.625)
    assert airig.averaged_params(state)["half"].tolist() == [0.875, 0.875]


def test_extra_arguments_reach_the_wrapped_optimiser():
    optimizer = airig.constrained(optax.polyak_sgd(max_learning_rate=9.0))
    x = jnp.array([2.0])
    updates, _ = optimizer.update(x, optimizer.init(x), x, value=6.0)
    np.testing.assert_allclose(updates, [-3.0])


def test_mistakes_are_named():
    optimizer = airig.constrained(0.1, shared=BUDGET)
    state = optimizer.init(X0)
    for message, mistake in {
        "needs the parameters": lambda: optimizer.update(X0, state),
        "same rows": lambda: optimizer.update(X0, state, X0, shared=limits(NORMALS, PLANES)),
        "wrong list": lambda: optimizer.update(X0, state, X0, constraints=PROBLEM.objective),
        "real floats": lambda: optimizer.init(np.arange(3)),
        "multiplier_rate": lambda: airig.constrained(0.1, multiplier_rate=2),
        "agents must be an integer": lambda: airig.constrained(0.1, agents=2.5),
        "agents must be at least": lambda: airig.constrained(0.1, agents=0),
        "optimizer must be": lambda: airig.constrained("adam"),
        "optax.adam": lambda: airig.constrained(optax.adam),
        "has 0": lambda: airig.averaged_params(optax.adam(0.1).init(X0)),
        "has 2": lambda: airig.averaged_params((state, state)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def test_the_flax_example_rises_and_fits_better():
    figures = flax_constrained.main()
    assert figures["constrained"]["fall"] < 0.02 < 0.5 < figures["free"]["fall"]
    assert figures["constrained"]["error"] < figures["free"]["error"]
