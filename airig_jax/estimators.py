"""Estimators for scikit-learn."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_scalar, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ._app.classes import weakness, without_ties
from ._app.svm import SVM
from ._problem.result import Status
from ._solve.solve import solve

__all__ = ["SVC"]

# Near the optimum a pass or two gains several digits, and the scores then no longer depend on how
# the data was written down, as with a weight in place of repeated samples.
_REFINED_SHARE_OF_TOL, _REFINING_PASSES = 1e-4, 10


class SVC(ClassifierMixin, BaseEstimator):
    """A linear support vector classifier with the hinge loss and an unpenalised intercept.

    It minimises ½‖w‖² + C Σ weight · max(0, 1 − y (x · w + b)), as scikit-learn's
    `SVC(kernel="linear")` does. More than two classes are fitted one against the rest, and a tie
    goes to the commoner class. It computes in float64, whatever JAX's settings are.

    Args:
        C: the price of a unit of hinge loss. Smaller values regularise more.
        tol: the tolerance of `airig_jax.solve`. A fit that meets it takes four more digits, if
            they cost only a few passes.
        class_weight: a dictionary from class to weight, or "balanced" to give each class the same
            total weight. It multiplies `sample_weight`.
        max_iter: the most passes over the data for each fitted class.

    Attributes:
        classes_: the labels, sorted. Of two, the second has the positive scores.
        coef_: w, with one row for two classes, and otherwise one for each class.
        intercept_: b, for each row of `coef_`; the middle one, if several are optimal.
        n_iter_: the passes over the data, for each row of `coef_`.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        tol: float = 1e-6,
        class_weight: dict[Any, float] | str | None = None,
        max_iter: int = 20_000,
    ) -> None:
        self.C = C
        self.tol = tol
        self.class_weight = class_weight
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`. It warns of a result that is not optimal, or of no use."""
        self._check_parameters()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = _checked_weights(sample_weight, len(y))
        weights = weights * self._class_weights(classes, codes, weights)[codes]
        if not weights.any():
            raise ValueError("every sample has a weight of zero")
        if not weights.all():
            X, codes, weights = X[weights > 0], codes[weights > 0], weights[weights > 0]
        if codes.min() == codes.max():
            raise ValueError("there is only one class with any weight, and fitting needs two")
        fits, costs = [], float(self.C) * weights
        for code in [1] if len(classes) == 2 else range(len(classes)):
            svm = SVM(X, np.where(codes == code, 1.0, -1.0), costs, padded=True)
            fits.append(self._fit_class(svm, classes[code]))
        self.classes_ = classes
        coef, intercept, self.n_iter_ = map(np.array, zip(*fits, strict=True))
        self.coef_, self.intercept_ = without_ties(X, codes, costs, coef, intercept)
        if weak := weakness(_winners(self._scores(X)), codes, weights):
            advice = "standardise the features, raise C, or try other features"
            warnings.warn(f"{weak}; {advice}", UserWarning, stacklevel=2)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Each sample's score: one number for two classes, and otherwise one for each class."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self._scores(X)

    def predict(self, X: Any) -> np.ndarray:
        """Each sample's class."""
        winners = _winners(self.decision_function(X))
        return self.classes_[winners]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores(self, X: Any) -> np.ndarray:
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def _check_parameters(self) -> None:
        for name, value in {"C": self.C, "tol": self.tol}.items():
            if not 0 < check_scalar(value, name, numbers.Real) < np.inf:
                raise ValueError(f"{name} must be positive and finite, but got {value}")
        check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=1)

    def _class_weights(self, classes: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> Any:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            return totals.sum() / max(np.count_nonzero(totals), 1) / np.where(totals, totals, 1)
        factors = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative: {self.class_weight}")
        return factors

    def _fit_class(self, svm: SVM, label: Any) -> tuple[np.ndarray, float, int]:
        with jax.enable_x64(True):
            result = solve(svm.problem, svm.x0, self.tol, max_epochs=self.max_iter)
            status, epochs = Status(int(result.status)), int(result.epochs)
            spare = min(self.max_iter - epochs, _REFINING_PASSES)
            if status is Status.SOLVED and spare > 0:
                tol = self.tol * _REFINED_SHARE_OF_TOL
                refined = solve(svm.problem, svm.x0, tol, max_epochs=spare, state=result.state)
                result, epochs = refined if refined.success else result, int(refined.epochs)
                status = Status.INTERRUPTED if refined.status == Status.INTERRUPTED else status
            weights, intercept = svm.coefficients(result.x)
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt  # solve caught it, but it must also stop a whole grid search
        if status is not Status.SOLVED:
            warnings.warn(
                f"the fit for class {label} ended as {status.name} after {epochs} passes; "
                "standardise the features, lower C, or raise tol or max_iter",
                ConvergenceWarning,
                stacklevel=3,
            )
        return weights, intercept, epochs


def _winners(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)


def _checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape {(count,)}, but has {weights.shape}")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative, but holds {weights.min()}")
    return weights
