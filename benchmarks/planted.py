"""Seeded problems whose answers are known by construction, and their disguises in other units.

A problem is built around a point z, with subgradients and multipliers chosen first; a linear cost
then makes them balance. One more row makes it infeasible, and a direction that no function but that
cost can see makes it unbounded.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import airig_jax as airig

N, RECORDS, ROWS, ACTIVE = 6, 20, 10, 3
KINDS = SOLVABLE, INFEASIBLE, UNBOUNDED = "SOLVED", "INFEASIBLE", "UNBOUNDED"
STARTS = "zero", "tie", "far"


class Piece(NamedTuple):
    """`fn(xp, z, *data)` takes all the records, or one. With `each`, the solver gives it one."""

    kind: type
    fn: Callable[..., Any]
    data: tuple[np.ndarray, ...]
    each: bool = True


@dataclass
class Plan:
    """A problem in its own units, as it is being built."""

    rng: np.random.Generator
    kind: str
    z: np.ndarray = field(init=False)
    pieces: list[Piece] = field(default_factory=list)
    pull: np.ndarray = field(default_factory=lambda: np.zeros(N))  # the objective's subgradient
    push: np.ndarray = field(default_factory=lambda: np.zeros(N))  # and the constraints' force
    box: tuple[np.ndarray, np.ndarray] | None = None
    ball: float | None = None
    reach: float | None = None  # how far from z the functions are sure to be defined

    def __post_init__(self) -> None:
        self.z = self.rng.normal(size=N)
        self.ray = np.zeros(N)
        self.ray[:2] = (1, 0) if self.rng.random() < 0.5 else (1, -1)

    def matrix(self, *shape: int) -> np.ndarray:
        """Numbers that float32 holds exactly. In an unbounded problem they miss the ray."""
        A = self.rng.normal(size=(*shape, N)).astype(np.float32).astype(float)
        if self.kind == UNBOUNDED:
            A[..., 0] = -self.ray[1] * A[..., 1]
        return A

    def residuals(self, zeros: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        A, r = self.matrix(RECORDS), self.rng.normal(size=RECORDS)
        r[:zeros] = 0
        return A, A @ self.z - r, r

    def cost(
        self, fn: Any, data: Any, slope: Any, kind: type = airig.Cost, each: bool = True
    ) -> None:
        self.pieces.append(Piece(kind, fn, data, each))
        self.pull += slope

    def limit(self, fn: Any, data: Any, slopes: np.ndarray, each: bool = True) -> None:
        """`fn` ≤ a bound that the first few rows meet at z."""
        active = np.arange(len(slopes)) < ACTIVE
        bounds = fn(np, self.z, *data) + ~active * self.rng.uniform(0.2, 2, len(slopes))
        rows = Piece(
            airig.Inequality, lambda xp, z, *d: fn(xp, z, *d[:-1]) - d[-1], (*data, bounds)
        )
        self.pieces.append(rows._replace(each=each))
        self.push += (active * self.rng.uniform(0.2, 2, len(slopes))) @ slopes


def _affine(xp: Any, z: Any, A: Any, b: Any = 0) -> Any:
    return A @ z - b


def _safe_softplus(xp: Any, t: Any) -> Any:
    return xp.maximum(t, 0) + xp.log1p(xp.exp(-xp.abs(t)))


def _planes(p: Plan) -> None:
    A = p.matrix(ROWS)
    p.limit(_affine, (A,), A)


def _equalities(p: Plan) -> None:
    A = p.matrix(2)
    p.pieces.append(Piece(airig.Equality, _affine, (A, A @ p.z)))
    p.push += p.rng.normal(size=2) @ A


def _box(p: Plan) -> None:
    lower, upper = p.z - p.rng.uniform(0.2, 2, N), p.z + p.rng.uniform(0.2, 2, N)
    lower[-2], upper[-1] = p.z[-2:]
    p.push[-2:] += p.rng.uniform(0.2, 2, 2) * [-1, 1]
    if p.kind == UNBOUNDED:
        upper[0], lower[1] = np.inf, -np.inf
    p.box = lower, upper


def _ball(p: Plan) -> None:
    p.ball = float(np.linalg.norm(p.z))
    p.push += p.rng.uniform(0.2, 2) * p.z


def _ellipsoids(p: Plan) -> None:
    B, c = p.matrix(ROWS, 4), p.rng.normal(size=(ROWS, 4))
    slopes = 2 * np.einsum("jk,jkn->jn", B @ p.z - c, B)
    p.limit(lambda xp, z, B, c: ((B @ z - c) ** 2).sum(-1), (B, c), slopes)


def _cones(p: Plan) -> None:
    A, B = p.matrix(ROWS) / 2, p.matrix(ROWS, 3)
    normals = B @ p.z / np.linalg.norm(B @ p.z, axis=1, keepdims=True)
    slopes = A + np.einsum("jk,jkn->jn", normals, B)
    p.limit(lambda xp, z, A, B: A @ z + xp.linalg.norm(B @ z, axis=-1), (A, B), slopes)


def _budget(p: Plan) -> None:
    A, b, r = p.residuals(zeros=2)
    slope = np.where(r == 0, p.rng.uniform(-0.8, 0.8, RECORDS), np.sign(r)) @ A
    p.limit(lambda xp, z, A, b: xp.abs(A @ z - b).sum()[None], (A, b), slope[None], each=False)


def _hidden_logistic_limit(p: Plan) -> None:
    def mean_loss(xp: Any, z: Any, A: Any) -> Any:
        if xp is np:
            return np.logaddexp(0, A @ z).mean()[None]
        return jax.lax.map(lambda t: _safe_softplus(xp, t), A @ z).mean()[None]

    A = p.matrix(RECORDS)
    p.limit(mean_loss, (A,), (scipy.special.expit(A @ p.z) @ A / RECORDS)[None], each=False)


def _squares(p: Plan) -> None:
    A, b, r = p.residuals()
    p.cost(lambda xp, z, A, b: (A @ z - b) ** 2 / 2, (A, b), r @ A)


def _logistic(p: Plan) -> None:
    A = p.matrix(RECORDS)
    p.cost(lambda xp, z, A: _safe_softplus(xp, A @ z), (A,), scipy.special.expit(A @ p.z) @ A)


def _softplus(p: Plan) -> None:
    A = p.matrix(RECORDS)
    p.cost(lambda xp, z, A: xp.logaddexp(0, A @ z), (A,), scipy.special.expit(A @ p.z) @ A)


def _log_sum_exp(p: Plan) -> None:
    def value(xp: Any, z: Any, A: Any, b: Any) -> Any:
        return (scipy.special if xp is np else jax.nn).logsumexp(A @ z - b)

    A, b, r = p.residuals()
    p.cost(value, (A, b), scipy.special.softmax(r) @ A, each=False)


def _lasso(p: Plan) -> None:
    weights, centre = p.rng.uniform(1, 5, N), np.where(np.arange(N) < 4, 0, p.z)
    weights[:2] *= p.kind != UNBOUNDED
    slope = weights * np.where(centre == 0, np.sign(p.z), p.rng.uniform(-0.8, 0.8, N))
    p.cost(lambda xp, z, w, c: w @ xp.abs(z - c), (weights, centre), slope, each=False)


def _hinges(p: Plan) -> None:
    A, b, r = p.residuals(zeros=3)
    slope = np.where(r == 0, p.rng.uniform(0.2, 0.8, RECORDS), r > 0) @ A
    p.cost(_affine, (A, b), slope, airig.Hinge)


def _minimax(p: Plan) -> None:
    A, r = p.matrix(RECORDS), p.rng.uniform(-0.9, 0.9, RECORDS)
    r[:4] = 1, -1, 1, -1
    slope = (p.rng.dirichlet(np.ones(4)) * r[:4]) @ A[:4]
    p.cost(lambda xp, z, A, b: xp.abs(A @ z - b).max(), (A, A @ p.z - r), slope, each=False)


def _distances(p: Plan) -> None:
    B, r = p.matrix(ROWS, 2), p.rng.normal(size=(ROWS, 2))
    normals = r / np.linalg.norm(r, axis=1, keepdims=True)
    normals[0], r[0] = normals[0] / 2, 0
    slope = np.einsum("jk,jkn->n", normals, B)
    p.cost(lambda xp, z, B, c: xp.linalg.norm(B @ z - c, axis=-1), (B, B @ p.z - r), slope)


def _huber(p: Plan) -> None:
    def loss(xp: Any, z: Any, A: Any, b: Any) -> Any:
        size = xp.abs(A @ z - b)
        return xp.where(size < 1, size**2 / 2, size - 0.5)

    A, b, r = p.residuals()
    p.cost(loss, (A, b), r.clip(-1, 1) @ A)


def _largest_losses(p: Plan) -> None:
    """The fifth largest is a tie of three."""
    A, _, r = p.residuals(zeros=3)
    r = abs(r) * np.where(np.arange(RECORDS) < 7, 1, -1)
    slope = np.r_[p.rng.dirichlet(np.ones(3)), r[3:] > 0] @ A

    def worst(xp: Any, z: Any, A: Any, b: Any) -> Any:
        return xp.sort(A @ z - b)[-5:].sum()[None]

    p.limit(worst, (A, A @ p.z - r), slope[None], each=False)


def _symmetric(p: Plan, *records: int) -> np.ndarray:
    """Matrices of order 4, with a last axis for z."""
    F = p.matrix(*records, 4, 4)
    return np.where(np.tri(4, dtype=bool)[..., None], F, F.swapaxes(-2, -3))


def _matrix_inequalities(p: Plan) -> None:
    """The largest eigenvalue of each is double."""
    F, V = _symmetric(p, 4), np.linalg.qr(p.rng.normal(size=(4, 4, 4)))[0]
    values, shares = np.array([0, 0, -1, -2.0]), np.array([0.7, 0.3, 0, 0])
    slopes = np.einsum("rij,rijn->rn", V * shares @ V.mT, F)

    def largest(xp: Any, z: Any, F: Any, C: Any) -> Any:
        return xp.linalg.eigvalsh(F @ z - C)[..., -1]

    p.limit(largest, (F, F @ p.z - V * values @ V.mT), slopes)


def _nuclear_norm(p: Plan) -> None:
    B, (U, _, V) = p.matrix(4, 3), np.linalg.svd(p.rng.normal(size=(4, 3)), full_matrices=False)
    slope = np.einsum("ij,ijn->n", U * [1, 0.6, 0.2] @ V, B)
    data = B, B @ p.z - U * [2, 0, 0] @ V
    p.cost(lambda xp, z, B, C: xp.linalg.norm(B @ z - C, "nuc"), data, slope, each=False)


def _log_determinant(p: Plan) -> None:
    F, root = _symmetric(p), p.rng.normal(size=(4, 6))
    definite, p.reach = root @ root.T + np.eye(4), 0.03
    slope = -np.einsum("ij,ijn->n", np.linalg.inv(definite), F)
    data = F, F @ p.z - definite
    p.cost(lambda xp, z, F, C: -xp.linalg.slogdet(F @ z - C)[1], data, slope, each=False)


def _moduli(p: Plan) -> None:
    def modulus(xp: Any, z: Any, B: Any, c: Any) -> Any:
        return xp.abs((B[..., 0, :] + 1j * B[..., 1, :]) @ z - c[..., 0] - 1j * c[..., 1])

    _distances(p)
    p.pieces[-1] = p.pieces[-1]._replace(fn=modulus)


def _queue(p: Plan) -> None:
    def total(xp: Any, z: Any, A: Any, b: Any) -> Any:
        if xp is np:
            return sum(itertools.accumulate(A @ z - b, lambda q, a: max(q + a, 0), initial=0))
        return jax.lax.scan(lambda q, a: (jax.nn.relu(q + a),) * 2, 0 * z[0], A @ z - b)[1].sum()

    A, _, r = p.residuals(zeros=3)
    r, prices = p.rng.permutation(r), np.zeros(RECORDS + 1)
    for t in reversed(range(RECORDS)):
        prices[t] = (p.rng.uniform(0.2, 0.8) if r[t] == 0 else r[t] > 0) * (1 + prices[t + 1])
    p.cost(total, (A, A @ p.z + np.r_[0, r[:-1].clip(0)] - r), prices[:-1] @ A, each=False)


_FREE, _COMPACT = (SOLVABLE, UNBOUNDED), (SOLVABLE, INFEASIBLE)
FAMILIES: dict[str, tuple[tuple[Callable[[Plan], None], ...], tuple[str, ...]]] = {
    "LP": ((_planes,), KINDS),
    "LP with equalities": ((_equalities, _box), KINDS),
    "least squares": ((_squares,), _FREE),
    "QP": ((_squares, _planes), KINDS),
    "QCQP": ((_ellipsoids,), KINDS),
    "SOCP": ((_cones,), KINDS),
    "log-sum-exp in a ball": ((_log_sum_exp, _ball), _COMPACT),
    "safe logistic": ((_logistic,), _FREE),
    "logistic limit in a loop": ((_hidden_logistic_limit,), KINDS),
    "lasso": ((_squares, _lasso), _FREE),
    "hinges in a box": ((_hinges, _box), KINDS),
    "minimax on a budget": ((_minimax, _budget), KINDS),
    "sum of norms": ((_distances,), _FREE),
    "Huber": ((_huber, _planes), KINDS),
    "logistic": ((_softplus,), _FREE),
    "top-k limit": ((_largest_losses,), KINDS),
    "matrix inequalities": ((_matrix_inequalities,), KINDS),
    "nuclear norm": ((_nuclear_norm, _planes), KINDS),
    "log-determinant": ((_log_determinant, _planes), _FREE),
    "complex moduli": ((_moduli,), _FREE),
    "queue in a scan": ((_queue, _planes), KINDS),
}


def planned(family: str, kind: str, rng: np.random.Generator) -> Plan:
    (builders, kinds), p = FAMILIES[family], Plan(rng, kind)
    for build in builders:
        build(p)
    if INFEASIBLE in kinds:
        # By convexity no feasible point has push·(x − z) > 0.
        normal = p.push / np.linalg.norm(p.push)
        beyond = rng.uniform(0.2, 2) * (1 if kind == INFEASIBLE else -1)
        p.pieces.append(
            Piece(airig.Inequality, _affine, (-normal[None], -(normal @ p.z + beyond)[None]))
        )
    c = -p.pull - p.push - (kind == UNBOUNDED) * rng.uniform(0.2, 2) * p.ray
    p.pieces.append(Piece(airig.Cost, _affine, (c,), each=False))
    return p


class Disguised:
    """A planned problem in x = units · (z + shift), with each row and the objective rescaled."""

    def __init__(self, family: str, seed: int, dtype: type) -> None:
        rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
        kinds, self.dtype = FAMILIES[family][1], dtype
        self.kind = SOLVABLE if rng.random() < 0.5 else str(rng.choice(kinds[1:]))
        self.plan = plan = planned(family, self.kind, rng)
        decades = 8 if dtype is np.float64 else 6

        def scales(*shape: int) -> np.ndarray:
            return (10 ** rng.uniform(-decades, decades, shape)).astype(dtype)

        self.units = scales(N) if plan.ball is None else np.full(N, scales())
        self.distance = 10 ** rng.uniform(0, 6) * (rng.random() < 0.75)
        self.shift = (self.distance * rng.uniform(-1, 1, N)).astype(dtype)
        self.scale = float(scales())
        self.row_scales = [scales(len(piece.data[-1])) for piece in plan.pieces]
        self.start = str(rng.choice(STARTS))
        away = 10 ** rng.uniform(2, 6) * rng.normal(size=N)
        z0 = {"zero": -self.shift, "tie": 0 * away, "far": away}[self.start]
        if plan.reach is not None:
            z0 = plan.z + plan.reach * away / np.linalg.norm(away)
        self.x0 = self.x(z0).astype(dtype)
        self.optimum = self.measured(self.x(plan.z))[0]

    def x(self, z: np.ndarray) -> np.ndarray:
        return self.units.astype(float) * (z + self.shift.astype(float))

    def measured(self, x: Any) -> tuple[float, float]:
        """The objective and the violation, by NumPy in float64."""
        z, objective, violation = np.asarray(x, float) / self.units - self.shift, 0.0, 0.0
        for piece, scales in zip(self.plan.pieces, self.row_scales, strict=True):
            rows = piece.fn(np, z, *piece.data)
            if piece.kind in (airig.Cost, airig.Hinge):
                objective += np.sum(rows if piece.kind is airig.Cost else rows.clip(0))
            else:
                excess = abs(rows) if piece.kind is airig.Equality else rows
                violation = max(violation, (scales * excess).max())
        return self.scale * objective, violation

    def _term(self, piece: Piece, scales: np.ndarray) -> airig.Term:
        data = tuple(array.astype(self.dtype) for array in piece.data)
        factor = {airig.Cost: self.scale, airig.Hinge: 1.0}.get(piece.kind)

        def rows(x: Any, record: Any = (scales, data)) -> Any:
            return (factor or record[0]) * piece.fn(jnp, x / self.units - self.shift, *record[1])

        weight = [self.scale] if piece.kind is airig.Hinge else []
        return piece.kind(rows, (scales, data) if piece.each else None, *weight)

    @property
    def problem(self) -> airig.Problem:
        plan, domain = self.plan, None
        terms = list(map(self._term, plan.pieces, self.row_scales))
        hard = [isinstance(term, airig.Inequality | airig.Equality) for term in terms]
        if plan.box is not None:
            domain = airig.sets.Box(*map(self.x, plan.box))
        if plan.ball is not None:
            domain = airig.sets.Ball(plan.ball * float(self.units[0]), self.x(np.zeros(N)))
        sides = (
            [t for t, h in zip(terms, hard, strict=True) if h == side] for side in (False, True)
        )
        return airig.Problem(*sides, domain)
