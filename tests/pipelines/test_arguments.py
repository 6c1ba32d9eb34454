"""Keys, modules, narrow dtypes and static arguments, as JAX programs have them."""

import enum
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import nnx
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial

import airig_jax as airig
from airig_jax import Cost, Hinge, Inequality, Problem, sets
from airig_jax._problem.bound import BoundProblem
from airig_jax._problem.problem import prepare
from airig_jax._solve.systems.plan import plan_for

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(40, 6)), RNG.normal(size=40)
METHOD = airig.AIRIG(0.25, 1.0)
KEYS = {
    "typed": jax.random.key,
    "raw": jax.random.PRNGKey,
    "rbg": lambda seed: jax.random.key(seed, impl="rbg"),
}


def scattered(keys):
    cost = Cost(lambda x, key: jnp.abs(x - jax.random.normal(key, (3,))), keys)
    return Problem(cost, agents=3), np.stack([jax.random.normal(key, (3,)) for key in keys])


def test_a_key_for_each_record_and_a_kink():
    problem, draws = scattered(jax.random.split(jax.random.key(0), 9))
    result = airig.solve(problem, np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, np.median(draws, axis=0), atol=1e-5)


@pytest.mark.parametrize("kind", ["typed", "rbg"])
def test_a_record_draws_from_its_own_key_on_any_device(kind):
    problem, draws = scattered(jax.random.split(KEYS[kind](0), 9))
    sharded = airig.shard(problem, jax.make_mesh((2,), ("agents",)))
    found = airig.run(sharded, np.zeros(3), METHOD, 0).objective
    assert found == pytest.approx(np.abs(draws).sum())


@pytest.mark.parametrize("kind", ["typed", "raw"])
def test_random_indices_leave_a_long_problem_sparse(kind):
    key = KEYS[kind](0)

    def jumps(x):
        places = jax.random.randint(jax.random.fold_in(key, 1), (500,), 0, 2999)
        return x[places + 1] - x[places]

    problem = Problem(Cost(lambda x: (x - 1) ** 2), Inequality(jumps))
    plan = plan_for(BoundProblem(prepare(problem, np.zeros(3000))[0]), True)
    assert plan.kind == "sparse"


def linear():
    return nnx.Linear(6, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))


def test_a_domain_shaped_like_a_module():
    layer = linear()
    domain = jax.tree.map(lambda _: sets.NonNegative(), layer)
    result = airig.solve(Problem(Cost(lambda m: (m(A)[:, 0] - B) ** 2), domain=domain), layer)
    expected = scipy.optimize.nnls(np.c_[np.ones(40), A], B)[0]
    assert result.success
    np.testing.assert_allclose(jax.flatten_util.ravel_pytree(result.x)[0], expected, atol=1e-5)


DOMAINS = {
    "a free part": lambda m: jax.tree.map(lambda a: sets.Box(0) if a.ndim == 2 else None, m),
    "functions": lambda m: jax.tree.map(lambda _: jax.nn.relu, m),
    "SciPy's bounds": lambda m: jax.tree.map(lambda _: scipy.optimize.Bounds(0, 9), m),
    "one function": lambda m: lambda m: jax.tree.map(jax.nn.relu, m),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_module_inside_x_is_projected(name):
    layer = linear()
    x, domain = [layer, jnp.array(-1.0)], [DOMAINS[name](layer), None]
    by_run = airig.init(Problem(domain=domain), x, METHOD).x
    by_optax = airig.averaged_params(airig.constrained(0.1, domain=domain).init(x))
    for found in by_run, by_optax:
        np.testing.assert_array_equal(found[0].kernel[...], np.maximum(layer.kernel[...], 0))
        assert found[1] == -1


@jax.tree_util.register_dataclass
@dataclass
class Halved:
    inner: Any

    def __call__(self, x):
        return self.inner(2 * x) / 2


def test_a_callable_pytree_of_sets_that_x_does_not_match_is_a_projection():
    problem = Problem(domain=Halved(sets.Box(-1, 1)))
    np.testing.assert_array_equal(airig.init(problem, np.array([3.0, 0.25]), METHOD).x, [0.5, 0.25])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float8_e4m3fn", "float8_e5m2"])
def test_narrow_floats_are_computed_with_in_the_dtype_of_x(dtype):
    narrow = A.astype(jnp.dtype(dtype))
    weight, wide = abs(narrow[:, 0]), narrow.astype(float)
    problem = Problem(Hinge(lambda x, a: a @ x, narrow, weight), domain=sets.Box(narrow[0]))
    found = airig.run(problem, np.zeros(6, np.float32), METHOD, 0).objective
    assert found == pytest.approx(abs(wide[:, 0]) @ (wide @ wide[0].clip(0)).clip(0), rel=1e-6)
    narrow[7, 1] = np.nan
    with pytest.raises(ValueError, match="NaN, first in record 7"):
        Problem(Cost(lambda x, a: a @ x, narrow))
    with pytest.raises(TypeError, match=f"float32 or float64, not {dtype}. Convert"):
        airig.solve(problem, narrow[0])


class Loss(enum.Enum):
    SQUARED = 1


def test_static_arguments_reach_the_function_as_they_are(tmp_path):
    def cost(name, loss, nothing, outer, rows, flag, dtype, target, x, *, order):
        assert (name, loss, nothing) == ("a", Loss.SQUARED, None) and flag is True and rows > 1
        return outer(jnp.linalg.norm((x - target).astype(dtype).reshape(rows, -1)[0], order))

    given = "a", Loss.SQUARED, None, jnp.square, 2, True, np.float64, A[0]
    problem, x0 = Problem(Cost(Partial(cost, *given, order=np.inf))), np.zeros(6)
    result = airig.run(problem, x0, METHOD, 0)
    assert result.objective == pytest.approx(np.abs(A[0, :3]).max() ** 2)
    airig.save_state(tmp_path / "state.npz", result.state, problem, x0)
    airig.load_state(tmp_path / "state.npz", problem, x0, METHOD)


def test_a_problem_and_a_method_with_strings_cross_jit():
    def cost(kind, target, x):
        return (x - target) ** 2 if kind == "squared" else x

    @jax.jit
    def last(problem, method):
        return airig.run(problem, 0.0, method, 1).last

    method = airig.AIRIG(Partial(lambda name, k: {"slow": 0.25}[name], "slow"))
    domain = Partial(lambda name, x: getattr(jnp, name)(x, 9), "minimum")
    for kind, expected in ("squared", 1.5), ("linear", -0.25):
        assert last(Problem(Cost(Partial(cost, kind, 3.0)), domain=domain), method) == expected


@pytest.mark.parametrize("remat3", [False, True])
def test_kinks_are_found_inside_a_checkpoint_with_names(remat3):
    def cost(x):
        return (x - A[0]) ** 2 / 2 + 0.3 * jnp.abs(checkpoint_name(x, "x"))

    if not hasattr(jax.config, "jax_remat3"):
        pytest.skip("this JAX has one kind of checkpoint")
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", remat3)
    try:
        result = airig.solve(Problem(Cost(jax.checkpoint(cost))), np.zeros(6))
    finally:
        jax.config.update("jax_remat3", before)
    assert result.success
    np.testing.assert_allclose(result.x, A[0] - A[0].clip(-0.3, 0.3), atol=1e-5)
