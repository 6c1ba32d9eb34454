"""What the command line and the estimator do with the fits of all the classes together."""

from typing import Any

import numpy as np

# From one class's intercept to the next's, and in all: well above the error of a fit's scores.
_STEP, _ALL_STEPS = 1e-4, 1e-2


def without_ties(
    features: Any, labels: np.ndarray, costs: Any, weights: np.ndarray, intercepts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and intercepts of each class against the rest, with ties given to the commoner.

    Ties are no accident: a class that lies between others has the optimum w = 0 and b = −1, and
    any class scores −1 on its margin. They are settled in the intercepts, so that the largest
    score is still the prediction. `costs` is C, or one for each record.
    """
    if len(weights) == 1:
        return weights, intercepts
    costs = np.broadcast_to(costs, len(labels))
    totals = np.bincount(labels, costs, len(weights))
    shares = np.round(totals / totals.sum(), 9)
    weights, intercepts, spread = weights.copy(), intercepts.copy(), 0.0
    best = second = np.full(len(labels), -np.inf)
    for own, w in enumerate(weights):
        scores = features @ w + intercepts[own]
        loss = costs @ np.maximum(1 - np.where(labels == own, scores, -scores), 0)
        # If w = 0 is optimal no fit beats it, so this needs no tolerance beyond the sums' rounding.
        if w @ w / 2 + loss >= 2 * min(totals[own], totals.sum() - totals[own]) * (1 - 1e-12):
            w[:] = 0
            scores[:] = intercepts[own] = np.sign(shares[own] - 0.5)
        best, second = np.maximum(best, scores), np.maximum(second, np.minimum(best, scores))
        spread = max(spread, np.ptp(scores))
    # A small C makes all differences of scores small.
    step = min(_STEP, _ALL_STEPS / len(weights)) * min(spread or 1, 1)
    if (best - second < step).any() or not weights.any(axis=1).all():
        intercepts[np.argsort(-shares, kind="stable")] -= step * np.arange(len(weights))
    return weights, intercepts


def weakness(predicted: np.ndarray, labels: np.ndarray, costs: Any = 1.0) -> str:
    """Why the classifier is of no use, or "" if it beats naming the commonest class every time."""
    shares = np.broadcast_to(costs, len(labels))
    shares = shares / shares.sum()
    right, commonest = shares @ (predicted == labels), np.bincount(labels, shares).max()
    if right > commonest + 1e-10:
        return ""
    return (
        f"the classifier gets {right:.1%} of its training rows right, which is no better than "
        f"always naming the commonest class ({commonest:.1%})"
    )
