"""The point nearest t with G·x + ‖S ∘ x‖ ≤ h, and its derivatives, exactly and without JAX.

Clarabel's x only suggests the active rows: a row with a tiny slack or multiplier can look either
way at an interior point. The answer stands on the optimality conditions alone.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from . import conic
from .peers import by_clarabel

_NEAR, _ROUNDING = 1e-4, 1e-12
_NEWTON_STEPS, _EXCHANGES = 30, 50


class Projection(NamedTuple):
    x: np.ndarray
    slack: np.ndarray
    active: np.ndarray  # the indices of rows
    multipliers: np.ndarray  # of those rows
    system: np.ndarray  # the Jacobian of the optimality conditions, in x and the multipliers

    def gradient(self, cotangent: np.ndarray) -> np.ndarray:
        """Of cotangent·x in t and then h, by the implicit function theorem."""
        n, in_h = len(self.x), np.zeros(len(self.slack))
        answer = np.linalg.solve(self.system, np.r_[cotangent, np.zeros(len(self.active))])
        in_h[self.active] = answer[n:]
        return np.r_[answer[:n], in_h]


def project(G: np.ndarray, S: np.ndarray | None, t: np.ndarray, h: np.ndarray) -> Projection:
    """Without S the rows are affine."""
    form = conic.Conic(None, -t, sp.csc_array(G), h, len(t), nonnegatives=len(h))
    form = form if S is None else conic.robust(G, S, h, -t)
    x = by_clarabel(dataclasses.replace(form, P=sp.eye_array(len(t), format="csc")), tol=1e-10)().x
    squares = 0 * G if S is None else S**2
    values, normals, _ = _rows(G, squares, x)
    active, y = np.flatnonzero(h - values < _NEAR), np.zeros(len(h))
    if len(active):
        y[active] = nnls(normals[active].T, t - x)[0]
    active = active[y[active] > 0]
    for _ in range(_EXCHANGES):
        x, y[active], system = _on_rows(G[active], squares[active], t, h[active], x, y[active])
        slack = h - _rows(G, squares, x)[0]
        if (y[active] < 0).any():
            active = np.delete(active, y[active].argmin())
        elif slack.min() < -_ROUNDING:
            active = _joined(active, slack.argmin(), y, _rows(G, squares, x)[1])
        else:
            return Projection(x, slack, active, y[active], system)
    raise ArithmeticError("no set of active rows meets the optimality conditions")


def _rows(G: np.ndarray, squares: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their values, their gradients, and their norms as a column that is safe to divide by."""
    norms = np.sqrt(squares @ x**2)
    divisors = np.where(norms > 0, norms, 1)[:, None]
    return G @ x + norms, G + squares * x / divisors, divisors


def _joined(active: np.ndarray, row: int, y: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """At a vertex, the new row replaces the one whose multiplier it would first bring to zero."""
    if len(active) == normals.shape[1]:
        rates = np.linalg.solve(normals[active].T, normals[row])
        falling = np.flatnonzero(rates > 0)
        active = np.delete(active, falling[(y[active][falling] / rates[falling]).argmin()])
    return np.r_[active, row]


def _on_rows(
    G: np.ndarray, squares: np.ndarray, t: np.ndarray, h: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Newton's method with these rows as equalities: x, the multipliers and the last Jacobian."""
    for _ in range(_NEWTON_STEPS):
        values, J, norms = _rows(G, squares, x)
        weights, bends = y[:, None] / norms, J - G
        hessian = np.diag(1 + (weights * squares).sum(axis=0)) - bends.T @ (weights * bends)
        system = np.block([[hessian, J.T], [J, np.zeros((len(J), len(J)))]])
        residual = np.r_[x - t + y @ J, values - h]
        if abs(residual).max() <= _ROUNDING:
            return x, y, system
        step = np.linalg.solve(system, residual)
        x, y = x - step[: len(x)], y - step[len(x) :]
    raise ArithmeticError("Newton's method did not converge on the active rows")
