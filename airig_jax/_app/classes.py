"""What the command line and the estimator do with the fits of all the classes together."""

from typing import Any

import numpy as np

# From one class's intercept to the next's, and in all: well above the error of a fit's scores.
_STEP, _ALL_STEPS = 1e-4, 1e-2
_DIGITS = 9  # shares that agree to so many are equal


def without_ties(
    features: Any, labels: np.ndarray, costs: Any, weights: np.ndarray, intercepts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and intercepts of each class against the rest, leaving nothing to rounding.

    Ties are no accident: a class that lies between others has the optimum w = 0 and b = −1, and
    any class scores −1 on its margin. They are settled in the intercepts, so that the largest
    score is still the prediction. `costs` is C, or one for each record.
    """
    if len(weights) == 1:
        return weights, intercepts
    costs, classes = np.broadcast_to(costs, len(labels)), np.arange(len(weights))
    totals = np.bincount(labels, costs, len(classes))
    shares = np.round(totals / totals.sum(), _DIGITS)
    weights, intercepts, spread = weights.copy(), intercepts.copy(), 0.0
    for own, w in enumerate(weights):
        scores = features @ w + intercepts[own]
        loss = costs @ np.maximum(1 - np.where(labels == own, scores, -scores), 0)
        # If w = 0 is optimal no fit beats it, so this needs no tolerance beyond the sums' rounding.
        if w @ w / 2 + loss >= 2 * min(totals[own], totals.sum() - totals[own]) * (1 - 1e-12):
            w[:], intercepts[own] = 0, np.sign(shares[own] - 0.5)
        else:
            spread = max(spread, np.ptp(scores))
    # A small C makes all differences of scores small.
    step = min(_STEP, _ALL_STEPS / len(classes)) * min(spread or 1, 1)
    order = np.argsort(-shares, kind="stable")
    flat = order[~weights[order].any(axis=1)]
    if len(flat) or _race(features, weights, intercepts, classes)[2].min() < step:
        intercepts[order] -= step * classes
    if len(flat):
        winners, best, _ = _race(features, weights, intercepts, classes[classes != flat[0]])
        gains = costs / totals.sum() * (1.0 * (labels == flat[0]) - (labels == winners))
        intercepts[flat[0]] = _best_level(best, gains, intercepts[flat[0]], step)
    return weights, intercepts


def _race(
    features: Any, weights: np.ndarray, intercepts: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each record's winner among `classes`, its score and its lead, with one class in memory."""
    best = second = np.full(features.shape[0], -np.inf)
    winners = np.zeros(len(best), int)
    for own in classes:
        scores = features @ weights[own] + intercepts[own]
        winners[scores > best] = own
        best, second = np.maximum(best, scores), np.maximum(second, np.minimum(best, scores))
    return winners, best, best - second


def _best_level(rivals: np.ndarray, gains: np.ndarray, given: float, step: float) -> float:
    """The constant score that gains most from the records whose `rivals` it beats."""
    order = np.argsort(rivals)
    rivals, gained = rivals[order], np.round(np.cumsum(np.r_[0, gains[order]]), _DIGITS)
    ends = min(given, rivals[0] - step), max(given, rivals[-1] + step)
    levels = np.r_[ends[0], (rivals[:-1] + rivals[1:]) / 2, ends[1]]
    clear = np.r_[True, np.diff(rivals) > step / 2, True]
    return float(levels[clear][gained[clear].argmax()])


def weakness(predicted: np.ndarray, labels: np.ndarray, costs: Any = 1.0) -> str:
    """Why the classifier is of no use, or "" if it beats naming the commonest class every time."""
    shares = np.broadcast_to(costs, len(labels))
    shares = shares / shares.sum()
    right, commonest = shares @ (predicted == labels), np.bincount(labels, shares).max()
    if round(right - commonest, _DIGITS) > 0:
        return ""
    return (
        f"the classifier gets {right:.1%} of its training rows right, which is no better than "
        f"always naming the commonest class ({commonest:.1%})"
    )
