"""What a training loop does to `constrained`: rounding, bad batches, and lossy wrappers."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import airig_jax as airig
from airig_jax import sets

DTYPES = [
    ("float32", "float32"),
    ("float64", "float64"),
    ("bfloat16", "bfloat16"),
    ("float16", "float16"),
    ("bfloat16", "float32"),
    ("float32", "bfloat16"),
]


def visited(domain, start, grads):
    """The parameters after each step of plain descent, in float64."""
    optimizer = airig.constrained(optax.sgd(1.0), optax.constant_schedule(1.0), domain=domain)

    def step(carry, grad):
        updates, state = optimizer.update(grad, carry[1], carry[0])
        assert updates.dtype == grad.dtype
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return np.asarray(jax.lax.scan(step, (start, optimizer.init(start)), grads)[1], float)


def wild(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * 10 ** rng.uniform(-4, 2, shape)


@pytest.mark.parametrize(("dtype", "grad_dtype"), DTYPES)
def test_no_rounding_takes_a_parameter_out_of_its_box(dtype, grad_dtype):
    pairs = [(1e-8, 10), (-10, -1e-8), (0, np.inf), (0.1, 0.3), (-0.7, 1e-5), (1e-300, 1e300)]
    lower, upper = np.repeat(pairs, 20, axis=0).T
    start = jnp.asarray(np.repeat([1, -1, 1, 0.2, -0.1, 1], 20), dtype)
    grads = jnp.asarray(wild((200, 120)), grad_dtype)
    path = visited(sets.Box(lower, upper), start, grads)
    assert ((lower <= path) & (path <= upper)).all()
    before = np.r_[np.asarray(start, float)[None], path[:-1]]
    exact = np.clip(before - np.asarray(grads, float), lower, upper)
    eps = max(float(jnp.finfo(each).eps) for each in (dtype, grad_dtype))
    assert (np.abs(path - exact) <= 2 * eps * (np.abs(before) + np.abs(exact) + 1e-4)).all()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    ("domain", "holds"),
    [
        (lambda x: jnp.clip(x, 2.0**-30, 8), lambda path: path >= 2.0**-30),
        (sets.Ball(0.7), lambda path: np.linalg.norm(path, axis=1) <= 0.7 + 1e-6),
        (sets.L1Ball(0.7), lambda path: np.abs(path).sum(axis=1) <= 0.7 + 1e-6),
        (sets.Simplex(), lambda path: (path.min(1) >= 0) & (abs(path.sum(1) - 1) < 0.01)),
        (sets.Box(0.1, 0.1), lambda path: abs(path - 0.1) < 1e-3),
    ],
    ids=["function", "ball", "l1 ball", "simplex", "point"],
)
def test_the_other_sets_hold_too(domain, holds, dtype):
    grads = jnp.asarray(wild((100, 8)), dtype)
    assert holds(visited(domain, jnp.full(8, 0.0625, dtype), grads)).all()


def test_a_projected_update_keeps_its_derivative():
    def landed(upper):
        optimizer, x = airig.constrained(1.0, domain=sets.Box(0, upper)), jnp.ones(2, "float32")
        return (
            x + optimizer.update(jnp.array([-9, 0.5], "float32"), optimizer.init(x), x)[0]
        ).sum()

    assert jax.jit(jax.grad(landed))(1.1) == 1


def batch(grad=0.0, offset=0.0, root=1.0):
    return {"grad": grad, "offset": offset, "root": root}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: make(optax.adam(0.1)),
        lambda make: optax.apply_if_finite(make(optax.lion(0.1)), 100),
        lambda make: make(optax.apply_if_finite(optax.adam(0.1), 100)),
    ],
    ids=["alone", "in apply_if_finite", "around apply_if_finite"],
)
def test_bad_batches_leave_no_trace(wrap):
    def budget(b):
        # At a root of 0 the row is finite, and its gradient is not.
        return airig.Inequality(lambda x: x.sum() + b["offset"] + jnp.cbrt(b["root"] * x @ x))

    def make(inner):
        options = {"shared": budget(batch()), "multiplier_rate": 0.1, "domain": sets.Box(-5, 5)}
        return airig.constrained(inner, optax.constant_schedule(1.0), **options)

    optimizer = wrap(make)

    @jax.jit
    def step(x, state, b):
        updates, state = optimizer.update(x - 3 + b["grad"], state, x, shared=budget(b))
        return optax.apply_updates(x, updates), state

    def trained(batches):
        x, state = jnp.ones(2), optimizer.init(jnp.ones(2))
        for b in batches:
            x, state = step(x, state, b)
        return x, optax.tree.get(state, "multipliers")

    bad = [batch(**{name: value}) for name in ("grad", "offset") for value in (np.nan, np.inf)]
    clean = trained([batch()] * 6)
    assert clean[1][0] > 0
    chex.assert_trees_all_equal(
        trained([batch()] * 3 + [*bad, batch(root=0.0)] + [batch()] * 3), clean
    )


def test_nan_in_a_batchs_data_is_skipped_outside_jit_too():
    optimizer, x = airig.constrained(0.1), jnp.ones(2)
    limits = airig.Inequality(lambda x, a: a @ x, np.array([[1.0, np.nan]]))
    updates, state = optimizer.update(x, optimizer.init(x), x, constraints=limits)
    chex.assert_trees_all_equal((updates, state), (0 * x, optimizer.init(x)))


def test_every_product_of_the_constraints_has_full_precision():
    a, x = np.ones((4, 3), "float32"), jnp.ones(3, "float32")
    optimizer = airig.constrained(
        0.1, shared=airig.Equality(jax.jit(lambda x: a @ x)), domain=lambda x: x - a[0] @ x / 3
    )

    def update(x):
        limits = airig.Inequality(lambda x, record: record @ x, a)
        return optimizer.update(x, optimizer.init(x), x, constraints=limits)

    with jax.default_matmul_precision("bfloat16"):
        products = re.findall(r"dot_general.*", jax.jit(update).lower(x).as_text())
    assert len(products) >= 5 and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_dropped_constraints_are_caught():
    ours, clip = airig.constrained(0.5, require_constraints=True), optax.clip(1.0)
    x, limit = jnp.ones(1), airig.Inequality(lambda x: x)

    def update(optimizer):
        return optimizer.update(0 * x, optimizer.init(x), x, constraints=limit)[0]

    assert update(optax.MultiSteps(optax.chain(clip, ours), 1)) == -0.5
    assert ours.update(0 * x, ours.init(x), x, constraints=())[0] == 0
    with pytest.raises(ValueError, match="put MultiSteps outermost"):
        update(optax.chain(clip, optax.MultiSteps(ours, 1)))
