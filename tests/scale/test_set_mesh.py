"""Under `jax.set_mesh`, against the same calls with no mesh at all."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, PartitionSpec

import airig_jax as airig

EXPLICIT = jax.make_mesh((4,), ("agents",), axis_types=(AxisType.Explicit,))
AUTO = Mesh(np.array(jax.devices()), ("agents",))
SQUARE = jax.make_mesh((2, 2), ("data", "model"))
POINTS, METHOD = np.random.default_rng(0).normal(1, 1, (16, 4)), airig.AIRIG(0.02, 1.0)


def problem_of(points=POINTS):
    """Under a mesh, the arrays that it closes over belong to that mesh."""
    ones = jnp.ones(4)
    budget = airig.Inequality(lambda x: ones @ x - ones[0])
    cost = airig.Cost(lambda x, point: (x - point) ** 2, points)
    return airig.Problem(cost, budget, airig.sets.Box(-ones, 2.0), agents=4)


def answer(problem, x0):
    # Adding x0 shows that the result can meet the caller's own arrays.
    return airig.run(problem, x0, METHOD, epochs=3).x + x0


@pytest.mark.parametrize("mesh", [EXPLICIT, AUTO, SQUARE], ids=["explicit", "auto", "two axes"])
def test_run_step_and_checkpoints(mesh, tmp_path):
    expected, outside = answer(problem_of(), np.zeros(4)), airig.shard(problem_of(), EXPLICIT)
    with jax.set_mesh(mesh):
        x0 = jnp.zeros(4)
        for problem in (problem_of(), outside, airig.shard(problem_of(), AUTO)):
            np.testing.assert_allclose(answer(problem, x0), expected, atol=1e-12)
        airig.save_state(tmp_path / "state", airig.init(problem, x0, METHOD), problem, x0)
        state = airig.load_state(tmp_path / "state", problem, x0, METHOD)
        for _ in range(3):
            state = airig.step(problem, state, METHOD)
        np.testing.assert_allclose(state.x + x0, expected, atol=1e-12)
        assert jax.sharding.get_mesh() == mesh


def test_inside_jit_and_grad():
    def slope(problem):
        return jax.jit(jax.grad(lambda x0: answer(problem, x0)[0]))(jnp.zeros(4))

    expected, sharded = slope(problem_of()), airig.shard(problem_of(), EXPLICIT)
    with jax.set_mesh(EXPLICIT):
        np.testing.assert_allclose(slope(sharded), expected, atol=1e-12)
    two = jax.make_mesh((2,), ("few",), devices=jax.devices()[:2])
    with jax.set_mesh(two), pytest.raises(ValueError, match=r"over 4 devices.*mesh of 2"):
        slope(sharded)


def test_solve_and_tune():
    nearest = POINTS.mean(axis=0) - (POINTS.mean(axis=0).sum() - 1) / 4
    runs = [airig.run(problem_of(), np.zeros(4), airig.AIRIG(g), 3) for g in (0.01, 0.02)]
    with jax.set_mesh(EXPLICIT):
        x0, seen = jnp.zeros(4), []
        result = airig.solve(problem_of(), x0, callback=lambda r: seen.append(r.x + x0))
        np.testing.assert_allclose(result.x + x0, nearest, atol=1e-5)
        search = airig.tune(problem_of(), x0, 3, gamma0=[0.01, 0.02], eta0=1.0, mesh=EXPLICIT)
        np.testing.assert_allclose(search.objective[:, 0], [run.objective for run in runs])
    assert seen


def test_data_and_functions_that_state_their_sharding():
    def cost(points, **placing):
        return airig.Cost(lambda x: jnp.dot(points @ x - 1, points @ x, **placing) / 16)

    expected = [answer(p, np.zeros(4)) for p in (problem_of(), airig.Problem(cost(POINTS)))]
    with jax.set_mesh(EXPLICIT):
        points = jax.device_put(POINTS, PartitionSpec("agents"))
        problems = problem_of(points), airig.Problem(cost(points, out_sharding=PartitionSpec()))
        np.testing.assert_allclose([answer(p, jnp.zeros(4)) for p in problems], expected)


@pytest.mark.parametrize("mesh", [EXPLICIT, AUTO], ids=["explicit", "auto"])
def test_no_mesh_stays_in_a_function_that_closes_over_its_arrays(mesh):
    def functions():
        a, places = jnp.asarray(POINTS[:4]), jnp.array([0, 2])
        return [
            lambda x: jnp.linalg.solve(a, x) ** 2,
            lambda x: jax.nn.relu(a @ x + 1) + jax.nn.softplus(a @ x) + jax.nn.softmax(a @ x),
            lambda x: jax.nn.logsumexp(a @ x) + jnp.hypot(a[0] @ x, 1) + jnp.sort(a @ x)[-1],
            lambda x: x.at[places].add(a[0, 0])[places] ** 2 + jnp.cumsum(a @ x)[2],
            lambda x: jax.lax.scan(lambda total, row: (total + row @ x, total), a[0, 0], a)[1],
            lambda x: jnp.linalg.slogdet(a @ a.T + jnp.diag(x**2))[1],
        ]

    with jax.set_mesh(mesh):
        found = airig.run(airig.Problem(list(map(airig.Cost, functions()))), np.ones(4), METHOD, 1)
    slope = jax.jit(jax.grad(lambda x: sum(fn(x).sum() for fn in functions())))(np.ones(4))
    np.testing.assert_allclose(found.last, 1 - 0.02 * slope)


def test_constrained_with_a_sharded_batch_and_sharded_parameters():
    budget, box = airig.Inequality(lambda x: x @ x - 1), airig.sets.Box(0.1, 2)
    optimizer = airig.constrained(optax.adam(0.1), shared=budget, multiplier_rate=0.1, domain=box)

    @jax.jit
    def step(x, points):
        limits = airig.Inequality(lambda x, point: point @ x, points)
        updates, state = optimizer.update(x, optimizer.init(x), x, constraints=limits)
        return optax.apply_updates(x, updates), state.multipliers[0]

    expected = step(np.ones(4), POINTS)
    with jax.set_mesh(EXPLICIT):
        found = step(*jax.device_put((np.ones(4), POINTS), PartitionSpec("agents")))
    assert found[0].sharding.spec == PartitionSpec("agents")
    np.testing.assert_allclose(np.r_[found], np.r_[expected])
