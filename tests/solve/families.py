"""Problem families that take their numbers as data, so that each compiles once for many tests."""

import cvxpy as cp
import numpy as np
from jax.tree_util import Partial

import airig_jax as airig
from airig_jax._solve import constants
from airig_jax._solve.state import opened

N, CURVED, FLAT, PLANES = 6, 4, 8, 3


def quadratic(x, record):
    P, q, r = record
    return x @ P @ x / 2 + q @ x + r


def linear(x, record):
    return record[0] @ x - record[1]


def _objective(P, q, r, x):
    return quadratic(x, (P, q, r))


def _padded(value, shape, fill=0.0):
    out = np.full(shape, fill)
    if value is not None:
        value = np.asarray(value, float)
        out[tuple(map(slice, value.shape))] = value
    return out


def qcqp(P=None, q=None, r=0.0, curved=(None,) * 3, G=None, h=None, A=None, b=None, **box):
    """min ½xPx + qx + r subject to quadratic rows ≤ 0, Gx ≤ h, Ax = b and a box; all padded."""
    Qs, qs, rs = curved
    rows = _padded(Qs, (CURVED, N, N)), _padded(qs, (CURVED, N)), _padded(rs, CURVED, -np.inf)
    return airig.Problem(
        airig.Cost(Partial(_objective, _padded(P, (N, N)), _padded(q, N), float(r))),
        [
            airig.Inequality(quadratic, rows),
            airig.Inequality(linear, (_padded(G, (FLAT, N)), _padded(h, FLAT, np.inf))),
            airig.Equality(linear, (_padded(A, (PLANES, N)), _padded(b, PLANES))),
        ],
        domain=airig.sets.Box(
            _padded(box.get("lower"), N, -np.inf), _padded(box.get("upper"), N, np.inf)
        ),
    )


def start(*values):
    return _padded(values, N)


def random_qcqp(seed):
    """Strictly feasible, with a singular objective."""
    rng = np.random.default_rng(seed)
    root, roots = rng.normal(size=(N - 2, N)), rng.normal(size=(CURVED, N, N)) / N**0.5
    inside = rng.uniform(-0.5, 0.5, N)
    Qs, qs = roots.transpose(0, 2, 1) @ roots, rng.normal(size=(CURVED, N))
    rs = -(inside @ Qs @ inside / 2 + qs @ inside) - rng.uniform(0.2, 2, CURVED)
    G, A = rng.normal(size=(FLAT, N)), rng.normal(size=(PLANES - 1, N))
    return {
        "P": root.T @ root,
        "q": 5 * rng.normal(size=N),
        "curved": (Qs, qs, rs),
        "G": G,
        "h": G @ inside + rng.uniform(0.2, 2, FLAT),
        "A": A,
        "b": A @ inside,
        "lower": np.full(N, -1.0),
        "upper": np.full(N, 1.0),
    }


def by_clarabel(P, q, curved, G, h, A, b, lower, upper):
    """The optimum, and the multipliers of the three constraint terms."""
    x = cp.Variable(N)
    rows = [cp.quad_form(x, Q) / 2 + p @ x + r for Q, p, r in zip(*curved, strict=True)]
    constraints = [cp.hstack(rows) <= 0, G @ x <= h, A @ x == b, x >= lower, x <= upper]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x), constraints)
    problem.solve(cp.CLARABEL)
    return problem.value, [constraint.dual_value for constraint in constraints[:3]]


def assert_solved(result, optimum, tol=1e-6):
    assert airig.Status(int(result.status)) == airig.Status.SOLVED
    assert abs(float(result.objective) - optimum) <= 10 * tol * (1 + abs(optimum))
    assert float(result.violation) <= tol


def allow_no_factor(monkeypatch):
    """Steps are then matrix-free, however small or sparse the problem is."""
    monkeypatch.setattr(constants, "WORTH_A_SEARCH", np.inf)
    monkeypatch.setattr(constants, "DENSE_LIMIT", 0)


def _ridge(x):
    return x["w"] @ x["w"] / 2


def _margin(x, record):
    return 1 - record[1] * (record[0] @ x["w"] + x["b"])


def svm(features, labels, C, agents=None):
    terms = [airig.Cost(_ridge), airig.Hinge(_margin, (features, labels), weight=C)]
    return airig.Problem(terms, agents=agents), {"w": np.zeros(features.shape[1]), "b": 0.0}


def svm_by_clarabel(features, labels, C):
    w, b = cp.Variable(features.shape[1]), cp.Variable()
    hinge = cp.pos(1 - cp.multiply(labels, features @ w + b))
    return cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + C * cp.sum(hinge))).solve(cp.CLARABEL)


def labelled(records, n, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(records, n))
    return features, np.sign(features @ rng.normal(size=n) + rng.normal(size=records))


def by_rounds(result):
    """Whether it had working sets to the end."""
    fold = opened(result.state).fold
    return fold is not None and bool(np.all(fold.in_use))
