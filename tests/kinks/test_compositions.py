"""Random convex expressions, each built for JAX and for CVXPY at once."""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig
from tests.kinks.common import least
from tests.solve.families import assert_solved

N, WIDTH = 5, 4
V = cp.Variable(N)
# Each compiles for some seconds. Set this for a longer run.
SEEDS = range(1, 1 + int(os.environ.get("AIRIG_COMPOSITIONS", "2")))

OF_AFFINE = [
    (jnp.abs, cp.abs),
    (lambda z: jnp.where(z > 0, 0.7 * z, -0.3 * z), lambda z: cp.maximum(0.7 * z, -0.3 * z)),
    (lambda z: z * (0.4 - (z < 0)), lambda z: cp.maximum(0.4 * z, -0.6 * z)),
    (lambda z: -jnp.minimum(z, 0.2), lambda z: -cp.minimum(z, 0.2)),
    (lambda z: jnp.hypot(z, z[::-1]), lambda z: cp.norm(cp.vstack([z, z[::-1]]), axis=0)),
    (lambda z: z + jnp.sqrt(z @ z), lambda z: z + cp.norm(z)),
    (lambda z: z + jnp.linalg.norm(z, jnp.inf), lambda z: z + cp.norm_inf(z)),
    (jnp.square, cp.square),
]
RISING = [
    (lambda z: jax.nn.relu(z - 0.5), lambda z: cp.pos(z - 0.5)),
    (lambda z: jax.nn.leaky_relu(z - 1, 0.2), lambda z: cp.maximum(z - 1, 0.2 * (z - 1))),
    (lambda z: jnp.clip(z, 0.3), lambda z: cp.maximum(z, 0.3)),
    (jax.jit(lambda z: z + z.max()), lambda z: z + cp.max(z)),
    (lambda z: jnp.maximum(z - 0.2, 0) ** 2, lambda z: cp.pos(z - 0.2) ** 2),
]
JOINING = [(jnp.maximum, cp.maximum), (jnp.add, lambda a, b: a + b)]
REDUCING = [
    (jnp.sum, cp.sum),
    (jnp.max, cp.max),
    (lambda z: jnp.linalg.norm(jax.nn.relu(z)), lambda z: cp.norm(cp.pos(z))),
]


def applied(rng, atoms, *parts):
    ours, theirs = atoms[rng.integers(len(atoms))]
    return lambda x: ours(*(part[0](x) for part in parts)), theirs(*(part[1] for part in parts))


def convex(rng, depth):
    if depth == 0:
        A, b = rng.normal(size=(WIDTH, N)), rng.normal(size=WIDTH) * rng.integers(2)
        return applied(rng, OF_AFFINE, (lambda x: A @ x + b, A @ V + b))
    if rng.random() < 0.5:
        return applied(rng, RISING, convex(rng, depth - 1))
    return applied(rng, JOINING, convex(rng, depth - 1), convex(rng, rng.integers(depth)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_random_cost_under_a_random_limit(seed):
    rng = np.random.default_rng(seed)
    cost, row = (applied(rng, REDUCING, convex(rng, rng.integers(1, most))) for most in (3, 2))
    target = 2 * rng.normal(size=N)
    V.value = np.zeros(N)
    limit = float(row[1].value) + rng.uniform(0.1, 1)
    problem = airig.Problem(
        airig.Cost(lambda x: cost[0](x) + jnp.sum((x - target) ** 2) / 2),
        airig.Inequality(lambda x: row[0](x) - limit),
    )
    optimum = least(cost[1] + cp.sum_squares(V - target) / 2, row[1] <= limit)
    assert_solved(airig.solve(problem, np.zeros(N), max_epochs=3000), optimum)
