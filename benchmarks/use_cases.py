"""Five problems as a JAX pipeline would hold them, each with a check that does not use `solve`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import airig_jax as airig

from .conic import Conic
from .peers import by_clarabel, relative_error
from .projections import project

GROUP_SIZE, GROUP_WEIGHT, BUDGET = 4, 9, 3
GOAL, RADIUS, GAIN, TICK = 10, 0.6, 2, 0.01


class Use(NamedTuple):
    fn: Callable[..., tuple[Any, Any]]  # the answers, and whether each problem was solved
    inputs: tuple[np.ndarray, ...]
    # For each problem, the larger of an answer's objective error and its violation.
    errors: Callable[[Any], Any]
    # For each member of a layer, the gradient of Σ sin(x) in its inputs, joined.
    exact_gradients: Callable[[], Any] | None = None


def _solved(costs: Any, constraints: Any, n: int) -> tuple[jax.Array, jax.Array]:
    result = airig.solve(airig.Problem(costs, constraints), jnp.zeros(n))
    return result.x, result.success


def _minimiser(form: Conic) -> np.ndarray:
    answer = by_clarabel(form)()
    if answer.status != "solved":
        raise ArithmeticError(f"Clarabel's reference ended with {answer.status}")
    return answer.x


def _projection_error(G: Any, S: Any, t: np.ndarray, h: np.ndarray, x: np.ndarray) -> float:
    ours, least = (np.sum((point - t) ** 2) / 2 for point in (x, project(G, S, t, h).x))
    norms = 0 if S is None else np.linalg.norm(S * x, axis=1)
    return np.max(np.r_[relative_error(ours, least), G @ x + norms - h])


def kinked_fit(quick: bool = False) -> Use:
    """Least absolute deviations with a group lasso, in an ℓ1 ball. Every kink is bare."""
    rng, records, n = np.random.default_rng(0), 60 if quick else 400, 24
    A = rng.standard_normal((records, n))
    b = A[:, :6] @ rng.standard_normal(6) + rng.standard_t(2, records)

    def deviation(x: Any, record: Any) -> Any:
        return jnp.abs(record[0] @ x - record[1])

    def penalty(x: Any, xp: Any = jnp) -> Any:
        return GROUP_WEIGHT * xp.linalg.norm(x.reshape(-1, GROUP_SIZE), axis=1).sum()

    def fit(*data: Any) -> tuple[Any, Any]:
        ball = airig.Inequality(lambda x: jnp.abs(x).sum() - BUDGET)
        return _solved([airig.Cost(deviation, data), airig.Cost(lambda x: penalty(x))], [ball], n)

    def errors(x: np.ndarray) -> list[float]:
        best = _minimiser(_fit_form(A, b))
        ours, least = (abs(A @ point - b).sum() + penalty(point, np) for point in (x, best))
        return [np.maximum(relative_error(ours, least), abs(x).sum() - BUDGET)]

    return Use(fit, (A, b), errors)


def _fit_form(A: np.ndarray, b: np.ndarray) -> Conic:
    """z = (x, and bounds on each deviation, each |x| and each group's norm)."""
    (records, n), groups = A.shape, A.shape[1] // GROUP_SIZE
    each, eye, cone = sp.eye_array(records), sp.eye_array(n), np.eye(1 + GROUP_SIZE)
    heads, tails = (sp.kron(sp.eye_array(groups), part) for part in (cone[:, :1], cone[:, 1:]))
    blocks = [
        [A, -each, None, None],
        [-A, -each, None, None],
        [eye, None, -eye, None],
        [-eye, None, -eye, None],
        [None, None, np.ones((1, n)), None],
        [-tails, None, None, -heads],
    ]
    q = np.repeat([0.0, 1, 0, GROUP_WEIGHT], [n, records, n, groups])
    limits = np.r_[b, -b, np.zeros(2 * n), BUDGET]
    P, rows = sp.csc_array((len(q), len(q))), sp.block_array(blocks, format="csc")
    cones = {"nonnegatives": len(limits), "second_order": (len(cone),) * groups}
    return Conic(P, q, rows, np.r_[limits, np.zeros(n + groups)], n, **cones)


def sweep(quick: bool = False) -> Use:
    """An elastic-net SVM with no intercept, under `vmap` over the weight of its hinges."""
    rng, n = np.random.default_rng(0), 30
    records, count = (100, 4) if quick else (2000, 32)
    features = rng.standard_normal((records, n))
    labels = np.sign(features[:, :5].sum(axis=1) + rng.standard_normal(records))
    signed, weights = labels[:, None] * features, np.geomspace(0.01, 10, count)

    def elastic_net(x: Any) -> Any:
        return x @ x / 2 + abs(x).sum()

    def member(C: Any, signed: Any) -> tuple[Any, Any]:
        hinges = airig.Cost(lambda x, record: C * jax.nn.relu(1 - record @ x), signed)
        return _solved([hinges, airig.Cost(elastic_net)], [], n)

    def error(C: float, x: np.ndarray) -> float:
        points = x, _minimiser(_sweep_form(signed, C))
        return relative_error(
            *(C * np.maximum(0, 1 - signed @ w).sum() + elastic_net(w) for w in points)
        )

    return Use(jax.vmap(member, (0, None)), (weights, signed), lambda X: [*map(error, weights, X)])


def _sweep_form(signed: np.ndarray, C: float) -> Conic:
    """z = (x, and bounds on each hinge and each |x|)."""
    records, n = signed.shape
    each, eye = sp.eye_array(records), sp.eye_array(n)
    blocks = [[-signed, -each, None], [None, -each, None], [eye, None, -eye], [-eye, None, -eye]]
    P = sp.diags_array(np.repeat([1.0, 0], [n, records + n]), format="csc")
    q, b = np.repeat([0, C, 1], [n, records, n]), np.repeat([-1.0, 0], [records, records + 2 * n])
    return Conic(P, q, sp.block_array(blocks, format="csc"), b, n, nonnegatives=len(b))


def _layer(rng: np.random.Generator, G: np.ndarray, S: np.ndarray | None, members: int) -> Use:
    rows, n = G.shape
    T, H = rng.standard_normal((members, n)), rng.uniform(1, 2, (members, rows))

    def row(x: Any, record: Any) -> Any:
        g, s, h = record
        return (g @ x if s is None else g @ x + jnp.linalg.norm(s * x)) - h

    def member(t: Any, h: Any) -> tuple[Any, Any]:
        distance = airig.Cost(lambda x: jnp.sum((x - t) ** 2) / 2)
        return _solved([distance], [airig.Inequality(row, (G, S, h))], n)

    def errors(X: np.ndarray) -> list[float]:
        return [*map(partial(_projection_error, G, S), T, H, X)]

    def exact_gradients() -> list[np.ndarray]:
        return [each.gradient(np.cos(each.x)) for each in map(partial(project, G, S), T, H)]

    return Use(jax.vmap(member), (T, H), errors, exact_gradients)


def polytope_layer(quick: bool = False) -> Use:
    """Each member has its own target, and its own limits on 200 shared affine rows."""
    rng = np.random.default_rng(0)
    return _layer(rng, rng.standard_normal((200, 20)), None, 8 if quick else 256)


def cone_layer(quick: bool = False) -> Use:
    """The same with 50 rows, each with a norm."""
    rng = np.random.default_rng(0)
    G, S = rng.standard_normal((50, 12)), rng.uniform(0, 0.3, (50, 12))
    return _layer(rng, G, S, 8 if quick else 64)


def safety_filter(quick: bool = False) -> Use:
    """A control barrier function in a `scan`: the safe velocity nearest the one towards a goal."""
    centres = np.random.default_rng(0).uniform(1, 9, (12, 2))

    def half_plane(position: Any, centre: Any) -> tuple[Any, Any]:
        away = position - centre
        return -2 * away, GAIN * ((away**2).sum(axis=-1) - RADIUS**2)

    def tick(position: Any, _: None) -> tuple[Any, Any]:
        def approach(velocity: Any, centre: Any) -> Any:
            normal, limit = half_plane(position, centre)
            return normal @ velocity - limit

        nominal = (GOAL - position).clip(-1, 1)
        change = airig.Cost(lambda velocity: jnp.sum((velocity - nominal) ** 2))
        velocity, solved = _solved([change], [airig.Inequality(approach, centres)], 2)
        return position + TICK * velocity, ((position, velocity), solved)

    def drive(start: Any) -> tuple[Any, Any]:
        return jax.lax.scan(tick, start, length=200 if quick else 1000)[1]

    def error(position: np.ndarray, velocity: np.ndarray) -> float:
        G, h = half_plane(position, centres)
        return _projection_error(G, None, (GOAL - position).clip(-1, 1), h, velocity)

    return Use(drive, (np.zeros(2),), lambda path: [*map(error, *path)])


USES = {use.__name__: use for use in (kinked_fit, sweep, polytope_layer, cone_layer, safety_filter)}
LAYERS = ("polytope_layer", "cone_layer")
