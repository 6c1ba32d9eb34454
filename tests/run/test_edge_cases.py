import jax
import jax.numpy as jnp
import numpy as np
import pytest

import airig_jax as airig

METHOD = airig.AIRIG(0.1, 1.0)
PULL = airig.Cost(lambda x: jnp.sum((x - 2) ** 2))


def test_gradient_through_a_problem_built_inside_jit():
    @jax.jit
    def loss(targets, gamma0, radius):
        problem = airig.Problem(
            airig.Cost(lambda x, t: jnp.sum((x["w"] - t) ** 2) + (x["b"] - radius) ** 2, targets),
            airig.Inequality(lambda x: jnp.linalg.norm(x["w"]) - radius),
            domain={"w": None, "b": airig.sets.Box(-1.0, radius / 4)},
            agents=2,
        )
        x0 = {"w": jnp.zeros(2), "b": 0.0}
        return airig.run(problem, x0, airig.AIRIG(gamma0, 1.0), epochs=10).objective

    point = (np.random.default_rng(0).uniform(1, 2, (5, 2)), 0.05, 0.5)
    direction = (np.ones((5, 2)), 0.1, 1.0)
    gradients = jax.grad(loss, (0, 1, 2))(*point)
    ahead, behind = (
        loss(*(p + h * d for p, d in zip(point, direction, strict=True))) for h in (1e-6, -1e-6)
    )
    slope = sum(np.vdot(g, d) for g, d in zip(gradients, direction, strict=True))
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)


@jax.custom_jvp
def nan_slope(x):
    return x.sum()


nan_slope.defjvp(lambda primals, tangents: (nan_slope(*primals), jnp.nan * tangents[0].sum()))


@pytest.mark.parametrize(
    "row",
    [
        lambda x: jnp.linalg.norm(x) - 9,
        lambda x: jnp.linalg.norm(x) ** 2 - 99,
        lambda x: jnp.linalg.norm(x, 3) - 9,
        lambda x: jnp.where(x > 5, x * jnp.sqrt(x - 5), 0) - 1,
        lambda x: jnp.log(0 * x),
        lambda x: nan_slope(x) - 99,
    ],
)
def test_a_nan_slope_in_an_inactive_row_changes_nothing(row):
    free = airig.run(airig.Problem(PULL), np.zeros(3), METHOD, 5)
    result = airig.run(airig.Problem(PULL, airig.Inequality(row)), np.zeros(3), METHOD, 5)
    np.testing.assert_allclose(result.x, free.x, rtol=1e-14)
    assert result.status == airig.Status.MAX_EPOCHS


def test_an_active_row_keeps_its_linear_part_where_its_norm_is_zero():
    problem = airig.Problem(constraints=airig.Inequality(lambda x: 1 + x[0] + jnp.linalg.norm(x)))
    np.testing.assert_allclose(airig.run(problem, np.zeros(2), METHOD, 1).last, [-0.1, 0])


def test_divergence_ends_with_the_last_finite_point():
    problem, method = airig.Problem(PULL), airig.AIRIG(1e30, 1.0)
    result = airig.run(problem, np.zeros(3), method, 100)
    assert result.status == airig.Status.NON_FINITE
    assert "gamma0" in result.message
    assert np.isfinite(result.x).all() and 0 < result.epochs < 100
    before = airig.run(problem, np.zeros(3), method, int(result.epochs))
    np.testing.assert_array_equal(result.last, before.last)


def test_empty_terms_count_for_nothing():
    empty = np.zeros((0, 3))
    problem = airig.Problem(
        [PULL, airig.Hinge(lambda x, r: r @ x, empty)],
        [airig.Equality(lambda x, r: r @ x, empty), airig.Inequality(lambda x: empty @ x)],
    )
    free = airig.run(airig.Problem(PULL), np.zeros(3), METHOD, 5)
    np.testing.assert_array_equal(airig.run(problem, np.zeros(3), METHOD, 5).x, free.x)
    assert airig.run(airig.Problem(), np.ones(3), METHOD, 5).x.tolist() == [1, 1, 1]


def test_working_memory_is_one_block_whatever_the_number_of_records():
    def working_bytes(records):
        def average(data):
            problem = airig.Problem(airig.Hinge(lambda x, r: 1 - r @ x, data), agents=records // 99)
            return airig.run(problem, jnp.zeros(50), METHOD, 3, history_every=1)

        program = jax.jit(average).lower(jax.ShapeDtypeStruct((records, 50), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working_bytes(100_000) < 3 * 100 * 50 * 8
