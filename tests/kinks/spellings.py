"""Convex functions of a vector of 12 entries, as JAX users write them, each with its CVXPY twin."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.numpy.linalg import eigvalsh, norm, slogdet

from tests.kinks.common import N

RNG = np.random.default_rng(0)
RISING = np.sort(RNG.uniform(0.1, 1, N))
RISING[3:6] = RISING[3]
BASIS = RNG.normal(size=(N, 4, 4))
BASIS = (BASIS + BASIS.mT) / 4
SKEW = np.triu(RNG.normal(size=(N, 4, 4)), 1) / 4
HERMITIAN = BASIS + 1j * (SKEW - SKEW.mT)
WAVES = RNG.normal(size=(5, N)) + 1j * RNG.normal(size=(5, N))
ROOT = RNG.normal(size=(8, N))
FULL = ROOT.T @ ROOT + np.eye(N)
DEMAND = RNG.normal(size=N)
FOURIER = scipy.linalg.dft(N)
ON = np.arange(N) % 3 > 0


def symmetric(x, basis=BASIS):
    if isinstance(x, cp.Expression):
        return cp.reshape(x @ basis.reshape(N, -1), (4, 4), order="C")
    return jnp.tensordot(x, basis.astype(jnp.result_type(x, 1j if basis.imag.any() else 1)), 1)


def wide(x):
    return cp.reshape(x, (3, 4), order="C") if isinstance(x, cp.Expression) else x.reshape(3, 4)


def spectrum(x):
    return eigvalsh(symmetric(x))


def shifted(x):
    return symmetric(x) + np.eye(4)


def real_twin(x):
    """Of the Hermitian matrix, with each eigenvalue twice."""
    re, im = symmetric(x), symmetric(x, HERMITIAN.imag)
    return cp.bmat([[re, -im], [im, re]])


def largest(k):
    return lambda v: cp.sum_largest(v, k)


def eigenvalues(k):
    return lambda v: cp.lambda_sum_largest(symmetric(v), k)


def running_peaks(v):
    return cp.hstack([cp.max(v[: i + 1]) for i in range(N)])


def backlog(x):
    """A queue: the kink passes through the carry."""
    return lax.scan(lambda q, z: (jax.nn.relu(q + z),) * 2, 0 * x[0], x + DEMAND.astype(x.dtype))[1]


def backlog_twin(v):
    queue = [0]
    for i in range(N):
        queue.append(cp.pos(queue[-1] + v[i] + DEMAND[i]))
    return sum(queue)


def where_on(x):
    def term(on, z):
        return lax.cond(on, jnp.abs, lambda z: z**2, z)

    return jax.vmap(term)(ON, x).sum()


def switched(x):
    branches = jnp.abs, jax.nn.relu, lambda z: z**2
    return lax.map(lambda p: lax.switch(p[0], branches, p[1]), (np.arange(N) % 3, x)).sum()


def with_gaps(x):
    """The branch that is not taken is NaN."""

    def term(pair):
        z, y = pair
        return lax.cond(jnp.isnan(y), lambda: 0 * z, lambda: jnp.abs(z * y - y))

    return lax.map(term, (x, np.where(ON, RISING, np.nan).astype(x.dtype))).sum()


def nested_loops(x):
    def row(total, z):
        return total + lax.fori_loop(0, 4, lambda i, s: s + jnp.abs(z[i]), 0 * total), None

    return lax.scan(row, 0 * x[0], wide(x))[0]


def top(v):
    return cp.lambda_max(symmetric(v))


def minus_bottom(v):
    return -cp.lambda_min(symmetric(v))


def barrier(v):
    return -cp.log_det(shifted(v))


def nuclear(v):
    return cp.normNuc(wide(v))


def spectral(v):
    return cp.sigma_max(wide(v))


ORDER = {
    "top_k": (lambda x: lax.top_k(x, 3)[0].sum(), largest(3)),
    "sort, last": (lambda x: jnp.sort(x)[-3:].sum(), largest(3)),
    "sort, reversed": (lambda x: 3 * jnp.sort(x)[::-1][:3].mean(), largest(3)),
    "sort, descending": (lambda x: jnp.sort(x, descending=True)[:3].sum(), largest(3)),
    "sort of minus": (lambda x: jnp.sum(-jnp.sort(-x)[:3]), largest(3)),
    "scaled first": (lambda x: 3 * jnp.sum(lax.top_k(x, 3)[0] / 3), largest(3)),
    "argsort": (lambda x: x[jnp.argsort(x)[-3:]].sum(), largest(3)),
    "argsort of minus": (lambda x: x[jnp.argsort(-x)[:3]].sum(), largest(3)),
    "argsort, descending": (lambda x: x[jnp.argsort(x, descending=True)[:3]].sum(), largest(3)),
    "places of top_k": (lambda x: x[lax.top_k(x, 3)[1]].sum(), largest(3)),
    "partition": (lambda x: jnp.partition(x, N - 3)[N - 3 :].sum(), largest(3)),
    "the last": (lambda x: jnp.sort(x)[-1], cp.max),
    "smallest": (lambda x: -jnp.sort(x)[:4].sum(), lambda v: -cp.sum_smallest(v, 4)),
    "of abs": (lambda x: lax.top_k(abs(x), 4)[0].sum(), lambda v: cp.sum_largest(cp.abs(v), 4)),
    "weights": (lambda x: RISING @ jnp.sort(x), lambda v: cp.dotsort(v, RISING)),
    "weights on abs": (
        lambda x: jnp.sum(jnp.sort(abs(x)) * RISING),
        lambda v: cp.dotsort(cp.abs(v), RISING),
    ),
    "weights on top_k": (
        lambda x: lax.top_k(x, 4)[0] @ RISING[:-5:-1],
        lambda v: cp.dotsort(v, RISING[-4:]),
    ),
    "each column": (
        lambda x: jnp.sort(wide(x), axis=0)[1:].sum(),
        lambda v: sum(cp.sum_largest(wide(v)[:, j], 2) for j in range(4)),
    ),
    "cummax": (lambda x: lax.cummax(x).sum(), lambda v: cp.sum(running_peaks(v))),
    "cummin, reversed": (
        lambda x: -lax.cummin(x, reverse=True).sum(),
        lambda v: cp.sum(running_peaks(-v[::-1])),
    ),
    "accumulate": (
        lambda x: jnp.max(jnp.maximum.accumulate(x) - x),
        lambda v: cp.max(running_peaks(v) - v),
    ),
}
EIGENVALUES = {
    "index": (lambda x: spectrum(x)[-1], top),
    "max": (lambda x: spectrum(x).max(), top),
    "eigh": (lambda x: jnp.linalg.eigh(symmetric(x)).eigenvalues[3], top),
    "scipy's": (lambda x: jax.scipy.linalg.eigh(symmetric(x), eigvals_only=True).max(), top),
    "first": (lambda x: -spectrum(x)[0], minus_bottom),
    "min": (lambda x: -1 * jnp.min(spectrum(x)), minus_bottom),
    "scaled": (lambda x: jnp.max(-2 * spectrum(x) + 1) / 2 - 0.5, minus_bottom),
    "two largest": (lambda x: spectrum(x)[-2:].sum(), eigenvalues(2)),
    "top_k": (lambda x: lax.top_k(spectrum(x), 2)[0].sum(), eigenvalues(2)),
    "spread": (lambda x: jnp.ptp(spectrum(x)), lambda v: top(v) + minus_bottom(v)),
    "radius": (lambda x: abs(spectrum(x)).max(), lambda v: cp.sigma_max(symmetric(v))),
    "sum of abs": (lambda x: abs(spectrum(x)).sum(), lambda v: cp.normNuc(symmetric(v))),
    "positive part": (
        lambda x: jnp.maximum(spectrum(x), 0).sum(),
        lambda v: (cp.normNuc(symmetric(v)) + cp.trace(symmetric(v))) / 2,
    ),
    "weights": (
        lambda x: spectrum(x) @ np.array([0, 0, 1, 2.0], x.dtype),
        lambda v: top(v) + eigenvalues(2)(v),
    ),
    "a stack": (
        lambda x: eigvalsh(jnp.stack([symmetric(x), -symmetric(x)])).max(),
        lambda v: cp.sigma_max(symmetric(v)),
    ),
    "Hermitian": (
        lambda x: eigvalsh(symmetric(x, HERMITIAN))[-1],
        lambda v: cp.lambda_max(real_twin(v)),
    ),
    "in a hinge": (lambda x: jax.nn.relu(spectrum(x)[-1]), lambda v: cp.pos(top(v))),
}
SINGULAR_VALUES = {
    "nuclear": (lambda x: norm(wide(x), "nuc"), nuclear),
    "svdvals": (lambda x: jnp.linalg.svdvals(wide(x).T).sum(), nuclear),
    "svd": (lambda x: jnp.linalg.svd(wide(x), full_matrices=False)[1].sum(), nuclear),
    "spectral": (lambda x: norm(wide(x), 2), spectral),
    "first": (lambda x: jnp.linalg.svd(wide(x), compute_uv=False)[0], spectral),
    "matrix_norm": (lambda x: jnp.linalg.matrix_norm(wide(x), ord=2), spectral),
    "Hermitian": (
        lambda x: jnp.linalg.svd(symmetric(x), compute_uv=False, hermitian=True).sum(),
        lambda v: cp.normNuc(symmetric(v)),
    ),
    "complex": (
        lambda x: norm(symmetric(x, HERMITIAN), "nuc"),
        lambda v: cp.normNuc(real_twin(v)) / 2,
    ),
}
DETERMINANTS = {
    "slogdet": (lambda x: -slogdet(shifted(x))[1], barrier),
    "negative definite": (lambda x: -slogdet(-shifted(x)).logabsdet, barrier),
    "det": (lambda x: -jnp.log(jnp.linalg.det(shifted(x))), barrier),
    "cholesky": (lambda x: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(shifted(x)))).sum(), barrier),
    "eigenvalues": (lambda x: -jnp.log(eigvalsh(shifted(x))).sum(), barrier),
    "triangular": (
        lambda x: -slogdet(jnp.tril(shifted(x) + 9 * np.tri(4, k=-1)))[1],
        lambda v: -cp.sum(cp.log(cp.diag(shifted(v)))),
    ),
}
NORMS = {
    "complex abs": (lambda x: abs(WAVES @ x).sum(), lambda v: cp.sum(cp.abs(WAVES @ v))),
    "complex norm": (lambda x: norm(WAVES @ x), lambda v: cp.norm(WAVES @ v)),
    "vdot": (lambda x: jnp.vdot(z := WAVES @ x, z).real ** 0.5, lambda v: cp.norm(WAVES @ v)),
    "squares of abs": (
        lambda x: jnp.sqrt(jnp.sum(abs(WAVES @ x) ** 2)),
        lambda v: cp.norm(WAVES @ v),
    ),
    "fft": (lambda x: abs(jnp.fft.fft(x)).sum() / 4, lambda v: cp.sum(cp.abs(FOURIER @ v)) / 4),
    "rfft": (lambda x: norm(jnp.fft.rfft(x), np.inf), lambda v: cp.max(cp.abs(FOURIER @ v))),
    "std": (lambda x: 20 * jnp.std(x), lambda v: 20 * cp.std(v)),
    "std of rows": (
        lambda x: 5 * wide(x).std(axis=1, ddof=1).sum(),
        lambda v: 5 * sum(cp.std(wide(v)[i], ddof=1) for i in range(3)),
    ),
    "quadratic form": (
        lambda x: 3 * jnp.sqrt(x @ FULL @ x),
        lambda v: 3 * cp.norm(np.linalg.cholesky(FULL).T @ v),
    ),
    "singular form": (
        lambda x: 2 * jnp.einsum("i,ij,j", x - 1, ROOT.T @ ROOT, x - 1) ** 0.5,
        lambda v: 2 * cp.norm(ROOT @ (v - 1)),
    ),
}
CONTROL = {
    "map": (lambda x: lax.map(jnp.abs, x).sum(), cp.norm1),
    "fori_loop": (lambda x: lax.fori_loop(0, N, lambda i, s: s + abs(x[i]), 0 * x[0]), cp.norm1),
    "nested loops": (nested_loops, cp.norm1),
    "carry": (lambda x: backlog(x).sum(), backlog_twin),
    "norms": (lambda x: lax.map(norm, wide(x)).sum(), lambda v: cp.sum(cp.norm(wide(v), axis=1))),
    "top_k": (
        lambda x: lax.map(lambda z: lax.top_k(z, 2)[0].sum(), wide(x)).sum(),
        lambda v: sum(cp.sum_largest(wide(v)[i], 2) for i in range(3)),
    ),
    "where": (
        lambda x: lax.map(lambda z: jnp.where(z > 0, z, -z / 2), x).sum(),
        lambda v: cp.sum(cp.maximum(v, -v / 2)),
    ),
    "cond": (lambda x: lax.cond(DEMAND[0] < 9, lambda: abs(x).sum(), lambda: x @ x), cp.norm1),
    "cond on x": (
        lambda x: lax.map(lambda z: lax.cond(z > 0, lambda: z, lambda: -z), x).sum(),
        cp.norm1,
    ),
    "batched cond": (where_on, lambda v: cp.norm1(v[ON]) + cp.sum_squares(v[~ON])),
    "switch": (
        switched,
        lambda v: cp.norm1(v[::3]) + cp.sum(cp.pos(v[1::3])) + cp.sum_squares(v[2::3]),
    ),
    "gaps": (with_gaps, lambda v: RISING[ON] @ cp.abs(v[ON] - 1)),
    "checkpoint": (lambda x: jax.checkpoint(jnp.abs)(x).sum(), cp.norm1),
}
FAMILIES = {
    "order": ORDER,
    "eigenvalues": EIGENVALUES,
    "singular values": SINGULAR_VALUES,
    "determinants": DETERMINANTS,
    "norms": NORMS,
    "control": CONTROL,
}
SPELLINGS = {f"{f}: {name}": pair for f, own in FAMILIES.items() for name, pair in own.items()}
