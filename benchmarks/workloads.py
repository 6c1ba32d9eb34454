"""The generated workloads: their data, their problems, and NumPy checks of an answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import airig_jax as airig

SVM_C = 0.1
CVAR_LEVEL = 0.95
GROUP_RIDGE, GROUP_LIMIT = 5e-4, 0.2


@dataclass(frozen=True)
class Workload:
    name: str
    data: tuple[np.ndarray, ...]
    problem: airig.Problem
    x0: Any
    # The objective and the largest violation of a flat x: the weights, then any scalar variable.
    check: Callable[[np.ndarray], tuple[float, float]]


def flat(x: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def labelled(rng: np.random.Generator, records: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    features = rng.standard_normal((records, n))
    scores = features @ rng.standard_normal(n) / np.sqrt(n)
    return features, np.sign(scores + 0.3 * rng.standard_normal(records))


def _ridge(x: Any) -> Any:
    return x[0] @ x[0] / 2


def _margin(x: Any, record: Any) -> Any:
    return 1 - record[1] * (record[0] @ x[0] + x[1])


def svm_of(features: Any, labels: np.ndarray, C: Any = SVM_C) -> Workload:
    def check(x: np.ndarray) -> tuple[float, float]:
        hinge = np.maximum(0, 1 - labels * (features @ x[:-1] + x[-1]))
        return x[:-1] @ x[:-1] / 2 + C * hinge.sum(), 0.0

    problem = airig.Problem([airig.Cost(_ridge), airig.Hinge(_margin, (features, labels), C)])
    return Workload("svm", (features, labels), problem, (np.zeros(features.shape[1]), 0.0), check)


def svm(records: int = 20_000, n: int = 100) -> Workload:
    return svm_of(*labelled(np.random.default_rng(0), records, n))


def robust(records: int = 20_000, n: int = 100) -> Workload:
    rng = np.random.default_rng(0)
    a, c = rng.standard_normal((records, n)), rng.standard_normal(n)
    s, b = rng.uniform(0, 0.3, (records, n)), rng.uniform(1, 2, records)

    def check(x: np.ndarray) -> tuple[float, float]:
        return c @ x, max(0, (a @ x + np.linalg.norm(s * x, axis=1) - b).max())

    problem = airig.Problem(
        airig.Cost(lambda x: c @ x),
        airig.Inequality(lambda x, r: r[0] @ x + jnp.linalg.norm(r[1] * x) - r[2], (a, s, b)),
    )
    return Workload("robust", (a, s, b, c), problem, np.full(n, 1e-3), check)


def cvar(records: int = 10_000, n: int = 100) -> Workload:
    rng = np.random.default_rng(0)
    factors = rng.standard_t(5, (records, 5)) @ (0.4 * rng.standard_normal((5, n)))
    market = 0.7 * rng.standard_normal((records, 1))
    own = rng.standard_normal((records, n)) * rng.uniform(0.5, 2, n)
    returns = factors + market + own + rng.uniform(0, 0.1, n)
    weight = 1 / ((1 - CVAR_LEVEL) * records)

    def check(x: np.ndarray) -> tuple[float, float]:
        w, t = x[:-1], x[-1]
        return t + weight * np.maximum(0, -returns @ w - t).sum(), max(abs(w.sum() - 1), -w.min())

    problem = airig.Problem(
        [airig.Cost(lambda x: x[1]), airig.Hinge(lambda x, r: -(r @ x[0]) - x[1], returns, weight)],
        domain=(airig.sets.Simplex(), None),
    )
    return Workload("cvar", (returns,), problem, (np.full(n, 1 / n), 0.0), check)


def groups(records: int = 100_000, n: int = 100, count: int = 500) -> Workload:
    rng = np.random.default_rng(0)
    features, labels = labelled(rng, records, n)
    features = features.reshape(count, -1, n) + 0.1 * rng.standard_normal((count, 1, n))
    labels = labels.reshape(count, -1)
    shares = (labels > 0) / (labels > 0).sum(axis=1, keepdims=True)

    def losses(x: Any, group: Any) -> Any:
        return jax.nn.softplus(-group[1] * (group[0] @ x[0] + x[1]))

    def check(x: np.ndarray) -> tuple[float, float]:
        loss = np.logaddexp(0, -labels * (features @ x[:-1] + x[-1]))
        worst = (loss * shares).sum(axis=1).max()
        return loss.mean() + GROUP_RIDGE * x[:-1] @ x[:-1], max(0, worst - GROUP_LIMIT)

    data = features, labels, shares
    problem = airig.Problem(
        [
            airig.Cost(lambda x, group: losses(x, group).sum() / records, data),
            airig.Cost(lambda x: GROUP_RIDGE * x[0] @ x[0]),
        ],
        airig.Inequality(lambda x, group: losses(x, group) @ group[2] - GROUP_LIMIT, data),
    )
    return Workload("groups", data, problem, (np.zeros(n), 0.0), check)


def balls() -> Workload:
    """The point nearest a target inside 1,000 balls."""
    centres = np.random.default_rng(0).normal(size=(1000, 5))

    def check(x: np.ndarray) -> tuple[float, float]:
        return np.sum((x - 4) ** 2), max(0, np.linalg.norm(x - centres, axis=1).max() - 6)

    problem = airig.Problem(
        airig.Cost(lambda x: jnp.sum((x - 4) ** 2)),
        airig.Inequality(lambda x, c: jnp.linalg.norm(x - c) - 6, centres),
    )
    return Workload("balls", (centres,), problem, np.zeros(5), check)


WORKLOADS = {"svm": svm, "robust": robust, "cvar": cvar, "groups": groups}
