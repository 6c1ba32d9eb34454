"""Which spellings are recognised, and that a function cut at its kinks is still that function."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import airig_jax as airig
from airig_jax._problem.bound import BoundProblem
from airig_jax._problem.problem import prepare
from airig_jax._solve.merit.merit import Merit
from tests.kinks.spellings import SPELLINGS, N

rng = np.random.default_rng(0)
X, RECORDS, WEIGHTS = rng.normal(size=6), rng.normal(size=(5, 6)), rng.uniform(1, 2, 6)


def turn(carry):
    return carry[0] + 1, jnp.abs(carry[1])


@jax.custom_jvp
def magnitude(z):
    return jnp.abs(z)


magnitude.defjvps(lambda change, value, z: jnp.sign(z) * change)

RECOGNISED = {
    "abs": (lambda z: jnp.abs(z), "NORM"),
    "sign": (lambda z: z * jnp.sign(z), "CHOICE"),
    "maximum": (lambda z: jnp.maximum(0.9 * z, -0.1 * z), "PAIR"),
    "minimum": (lambda z: -jnp.minimum(z, jnp.inf), "PAIR"),
    "clip": (lambda z: jnp.clip(z, -1, 1), "PAIR PAIR"),
    "clamp": (lambda z: lax.clamp(-1.0, z, 1.0), "PAIR PAIR"),
    "relu": (jax.nn.relu, "PAIR"),
    "relu6": (jax.nn.relu6, "PAIR PAIR"),
    "leaky_relu": (jax.nn.leaky_relu, "CHOICE"),
    "max": (lambda z: z.reshape(2, 3).max(axis=0), "LARGEST"),
    "min": (lambda z: -z.reshape(2, 3).min(), "LARGEST"),
    "1-norm": (lambda z: jnp.linalg.norm(z, 1), "NORM"),
    "2-norm": (lambda z: jnp.linalg.norm(z.reshape(2, 3), axis=0, keepdims=True), "NORM"),
    "inf-norm": (lambda z: jnp.abs(z).max(), "NORM LARGEST"),
    "dot": (lambda z: jnp.sqrt(z @ z), "NORM"),
    "dot of two equals": (lambda z: jnp.sqrt((z - WEIGHTS) @ (z - WEIGHTS)), "NORM"),
    "einsum": (lambda z: jnp.einsum("ij,ij->j", *[z.reshape(2, 3)] * 2) ** 0.5, "NORM"),
    "two squares": (lambda z: jnp.sqrt(z[:3] ** 2.0 + jnp.square(z[3])), "NORM"),
    "weighted": (lambda z: jnp.sqrt(WEIGHTS @ jnp.abs(z) ** 2 / 3 + 1e-9), "NORM"),
    "a negative weight": (lambda z: -jnp.sqrt(99 + -1.0 * z[0] ** 2), "NORM"),
    "hypot": (lambda z: jnp.hypot(z[:3], 1), "NORM"),
    "distance": (lambda z: jnp.linalg.norm(jax.nn.relu(z)), "PAIR NORM"),
    "where": (lambda z: jnp.where(z <= 0, -0.1 * z, 0.9 * z), "CHOICE"),
    "tiers": (lambda z: jnp.where(z > 1, z - 1, jnp.where(z < 0, -z, 0)), "CHOICE CHOICE"),
    "mask": (lambda z: z * (0.9 - (z < 0)), "CHOICE"),
    "jit": (jax.jit(lambda z: jnp.exp(jnp.abs(z))), "NORM"),
    "huber": (optax.huber_loss, "NORM PAIR"),
}
WITHOUT_KINKS = {
    "logsumexp": jax.nn.logsumexp,
    "log_softmax": jax.nn.log_softmax,
    "softplus": jax.nn.softplus,
    "a squared norm": lambda z: jnp.linalg.norm(z) ** 2,
    "a squared relu": lambda z: jax.nn.relu(z) ** 2.0,
    "kinks of constants": lambda z: z * jnp.abs(WEIGHTS).max(),
}
NOT_RECOGNISED = {
    "argmax": lambda z: z[jnp.argmax(z)],
    "eigh": lambda z: jnp.linalg.eigh(z[:4].reshape(2, 2))[1][0, 0],
    "eigvalsh": lambda z: jnp.exp(jnp.linalg.eigvalsh(z[:4].reshape(2, 2))),
    "sqrt": lambda z: jnp.sqrt(jnp.cosh(z) - 1),
    "abs in while_loop": lambda z: lax.while_loop(lambda c: c[0] < 2, turn, (0, z))[1],
    ">": lambda z: jnp.where(z > 0, z, z**2),
    "**": lambda z: z**1.5,
    "round": jnp.round,
    "magnitude (a custom_jvp)": magnitude,
}


def prepared(fn):
    return prepare(airig.Problem(airig.Cost(lambda x, r: fn(x * r), RECORDS)), X)[0]


def kinks(fn):
    return BoundProblem(prepared(fn)).terms[0].rows.kinks


def cut_rows(problem):
    """At X, by way of the fronts and the back."""
    merit = Merit(problem)
    (part,), (leaves,) = merit.parts, merit.leaves(jnp.asarray(X))
    signs = [jnp.ones(s.scalars) if i in part.signed else None for i, s in enumerate(part.sites)]
    return part.exact(leaves, signs).rows


@pytest.mark.parametrize("name", RECOGNISED)
def test_a_recognised_function_keeps_its_values(name):
    fn, shapes = RECOGNISED[name]
    found = kinks(fn)
    assert [place.op.signature.shape.name for place in found.split.kinks] == shapes.split()
    assert found.unrecognised == ()

    @jax.jit
    def both(problem):
        whole = jax.vmap(fn)(jnp.asarray(RECORDS * X[None])).reshape(5, -1)
        return cut_rows(problem), whole

    np.testing.assert_allclose(*both(prepared(fn)), rtol=1e-13)


@pytest.mark.parametrize("name", WITHOUT_KINKS)
def test_a_smooth_function_has_none(name):
    assert kinks(WITHOUT_KINKS[name]) == (None, (), ())


@pytest.mark.parametrize("name", NOT_RECOGNISED)
def test_other_kinks_are_named(name):
    assert kinks(NOT_RECOGNISED[name]) == (None, (name,), ())


@pytest.mark.parametrize(
    ("fn", "added"),
    [
        (lambda x, r: 0.1 * jax.nn.relu(1 - r @ x), True),
        (lambda x, r: r - jnp.minimum(0, r @ x) + 2 * jnp.abs(x), True),
        (lambda x, r: -0.1 * jnp.abs(r @ x), True),
        (lambda x, r: jnp.maximum(r @ x, -1e9), True),
        (lambda x, r: r[0] * jnp.abs(x), True),
        (lambda x, r: (r @ x) ** 2 + jnp.abs(x).mean() / 3, True),
        (lambda x, r: lax.scan(lambda s, z: (s + abs(z), s), 0.0, r * x)[0], True),
        (lambda x, r: lax.scan(lambda s, z: (abs(s + z), s), 0.0, r * x)[0], False),
        (lambda x, r: jnp.abs(x).sum() ** 2, False),
        (lambda x, r: jnp.abs(r * x).max(), False),
    ],
)
def test_whether_a_cost_only_adds_up_its_kinks(fn, added):
    problem = prepare(airig.Problem(airig.Cost(fn, RECORDS)), X)[0]
    assert BoundProblem(problem).terms[0].rows.kinks.split.adds_its_kinks == added
    total = sum(np.sum(fn(X, record)) for record in RECORDS)
    np.testing.assert_allclose(jax.jit(cut_rows)(problem).sum(), total, rtol=1e-13)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_recognised_and_keeps_the_value_of_its_twin(name):
    (fn, twin), x = SPELLINGS[name], np.random.default_rng(1).normal(size=N) / 5
    problem = prepare(airig.Problem(airig.Cost(fn)), x)[0]
    found = BoundProblem(problem).terms[0].rows.kinks
    assert found.unrecognised == () and (found.split or name.endswith("cholesky"))

    @jax.jit
    def value(problem):
        merit = Merit(problem)
        (part,), (leaves,), sign = (
            merit.parts,
            merit.leaves(jnp.asarray(x)),
            1 - 2 * ("neg" in name),
        )
        signs = [jnp.full(s.scalars, sign, float) for s in part.sites]
        return part.exact(leaves, [s if i in part.signed else None for i, s in enumerate(signs)])

    variable = cp.Variable(N, value=x)
    np.testing.assert_allclose(value(problem).rows.sum(), twin(variable).value, rtol=1e-10)


def test_a_checkpoint_of_the_newer_kind_is_opened():
    with jax._src.config.remat3(True):
        (place,) = kinks(lambda z: jax.checkpoint(lambda z: abs(z * WEIGHTS))(z)).split.kinks
    assert place.op.signature.shape.name == "NORM"
