import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from airig_jax._tracing.reading import read
from airig_jax._tracing.traits import Trait, entries_per_record, traits_of

X, A = np.ones(3), np.eye(3) + 1


def traits(fn):
    return traits_of(read(fn, X, X).form, 1) & ~(Trait.VARIES | Trait.UNEVEN | Trait.MIXED)


def own_rule(x):
    f = jax.custom_jvp(lambda x: jnp.round(x))
    f.defjvps(lambda t, *_: t)
    return f(x)


AFFINE = {
    "product": lambda x, r: A @ x / 2 - r,
    "kinks of the data": lambda x, r: jnp.abs(r) @ x + jnp.log(r).max() + (r > 0) * x,
    "choice by the data": lambda x, r: jnp.where(r > 0, x, -2 * x),
    "indexing": lambda x, r: x[r.astype(int)].at[0].add(x[1]),
    "differences": lambda x, r: jnp.diff(jnp.cumsum(jnp.pad(x, 1))).mean(),
    "convolution": lambda x, r: jnp.convolve(x, r),
    "Fourier transform": lambda x, r: jnp.fft.rfft(x).real,
    "linear solve": lambda x, r: jnp.linalg.solve(A, x),
    "dynamics": lambda x, r: lax.scan(lambda s, u: (A @ s + u, s), r, x)[1],
    "counted loop": lambda x, r: lax.fori_loop(0, 3, lambda i, s: s + x[i], 0.0),
    "branch on the data": lambda x, r: lax.cond(r[0] > 0, lambda: x, lambda: -x),
    "unused kink": lambda x, r: (jnp.abs(x), x)[1],
}
KINKED = {
    "fraction": lambda x, r: x - jnp.round(x),
    "remainder": lambda x, r: x % 2,
    "cast to integers": lambda x, r: x + x.astype(int),
    "sign": lambda x, r: jnp.sign(x),
    "comparison": lambda x, r: x + (x > 0),
    "mask": lambda x, r: x * (x > 0),
    "where": lambda x, r: jnp.where(x > 0, x, 0),
    "index from x": lambda x, r: r[jnp.argmax(x)],
    "relu": lambda x, r: jax.nn.relu(x),
    "norm": lambda x, r: jnp.linalg.norm(x - r),
    "stop_gradient": lambda x, r: x + lax.stop_gradient(x),
    "branch on x": lambda x, r: lax.cond(x[0] > 0, lambda: x, lambda: -x),
    "loop until": lambda x, r: lax.while_loop(lambda s: s[0] < 9, lambda s: s + 1, x),
    "later in a loop": lambda x, r: lax.scan(lambda s, _: ((abs(s[1]), x), s[0]), (r, r), length=3)[
        1
    ],
}
SMOOTH = {
    "square": lambda x, r: x @ A @ x / 2,
    "cast to float32": lambda x, r: x.astype(np.float32).astype(float),
    "softplus": lambda x, r: jax.nn.softplus(r @ x),
    "logaddexp": lambda x, r: jnp.logaddexp(x, r),
    "log_sigmoid": lambda x, r: jax.nn.log_sigmoid(x),
    "product in a loop": lambda x, r: lax.scan(lambda s, e: (s * e, None), 1.0, x)[0],
}
PARTIAL = {
    "log": lambda x, r: jnp.log(x),
    "root": lambda x, r: jnp.sqrt(x),
    "reciprocal": lambda x, r: r / x,
    "negative power": lambda x, r: x**-2,
    "xlogy": lambda x, r: jax.scipy.special.xlogy(x, x),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine(name):
    assert traits(AFFINE[name]) == Trait.NONE


@pytest.mark.parametrize("name", KINKED)
def test_kinked_but_defined_everywhere(name):
    assert traits(KINKED[name]) == Trait.CURVED | Trait.KINKED


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth(name):
    assert traits(SMOOTH[name]) == Trait.CURVED


@pytest.mark.parametrize("name", PARTIAL)
def test_undefined_somewhere(name):
    assert Trait.CURVED | Trait.SINGULAR | Trait.PARTIAL in traits(PARTIAL[name])


def test_a_users_rule_proves_nothing():
    assert Trait.CURVED | Trait.KINKED | Trait.SINGULAR in traits(lambda x, r: own_rule(x))


def test_dividing_by_data_is_affine_but_its_slope_may_be_infinite():
    assert Trait.SINGULAR == traits(lambda x, r: x / r) == traits(lambda x, r: x[0] / r[0])


def test_only_what_is_computed_from_the_record_counts_for_each_record():
    form = read(lambda x, r: jnp.exp(jnp.outer(x, x)).sum() + jnp.sin(r * x).sum(), X, X).form
    assert entries_per_record(form, 1) == 3 + 3 + 1 + 1


@pytest.mark.parametrize(
    ("fn", "quadratic"),
    [
        (lambda x, r: jnp.sum((x - r) ** 2) / 2 - jnp.exp(r) @ x, True),
        (lambda x, r: jnp.mean(r * (x @ A @ x) + jnp.square(x) + x**2.0), True),
        (lambda x, r: (x @ x) * x, False),
        (lambda x, r: (x**2) ** 2, False),
        (lambda x, r: x**3, False),
        (lambda x, r: 1 / x, False),
        (lambda x, r: x**2 + jnp.exp(x), False),
        (lambda x, r: jnp.sqrt(x @ x), False),
    ],
)
def test_quadratics(fn, quadratic):
    assert (Trait.UNEVEN not in traits_of(read(fn, X, X).form, 1)) == quadratic
