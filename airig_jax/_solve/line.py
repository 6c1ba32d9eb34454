"""The two line searches: an exact one on the linearised rows, and Armijo's on the true ψ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import constants
from .arrays import Array, clip, isfinite, maximum, merged, minimum, reduced, sqrt, where
from .flow import choose, when, while_loop
from .merit import Merit
from .phases import is_in
from .state import Groups, Move, Point, Step


class Line(NamedTuple):
    """The model of ψ along a direction, in which rows are linear but still meet their kinks."""

    rows: Groups
    slopes: Groups
    smooth_slope: Array  # of the part that is not a penalty
    bend: Array  # its second derivative
    descent: Array  # the whole slope at the start


class _Bracket(NamedTuple):
    length: Array
    low: Array
    high: Array
    done: Array
    tries: Array


def line_minimum(
    along: Callable[..., Any], line: Line, first: Array, longest: Array, accuracy: float
) -> Array:
    """The best length up to `longest`, by a safeguarded Newton search that touches no data.

    `along` is as `Merit.along`. It ends where the slope is the share `accuracy` of the first, and
    gives 0 if rounding hides every descent.
    """

    def refine(now: _Bracket) -> _Bracket:
        t = now.length
        slope, curve = along(line.rows, line.slopes, t)
        slope, curve = line.smooth_slope + t * line.bend + slope, line.bend + curve
        low, high = where(slope < 0, t, now.low), where(slope < 0, now.high, t)
        done = (abs(slope) <= -accuracy * line.descent) | (low >= longest)
        done |= high - low <= constants.NARROWEST_BRACKET * t
        guess = minimum(t - slope / curve, longest)
        between = sqrt(low * minimum(high, longest))
        between = where(low > 0, between, high / constants.BRACKET_SHRINK)
        guess = where((low < guess) & (guess < high), guess, between)
        return _Bracket(where(done, t, guess), low, high, done, now.tries + 1)

    def going(now: _Bracket) -> Array:
        return ~now.done & (now.tries < constants.MOST_LINE_TRIES)

    number, uphill = longest.dtype.type, ~(line.descent < 0)
    start = _Bracket(minimum(first, longest), number(0), number(np.inf), uphill, np.int32(0))
    found = while_loop(going, refine, start, cheap=True)
    return where(found.done, found.length, found.low)


class Trial(NamedTuple):
    point: Point  # the old one, unless the step was accepted
    gain: Array  # how far the step would lower ψ
    noise: Array  # ψ's rounding error
    accepted: Array
    finite: Array
    moves: Groups  # of the rows
    cost_gradient: Array  # at the step's end


def attempted(merit: Merit, old: Point, step: Step, move: Array) -> Trial:
    """Take the step if it lowers ψ enough. Only here does the loop evaluate the functions."""
    new, moves = _evaluated(merit, old, step, is_in(move, Move.NEWTON))
    change, noise, finite = merit.change(old, new, moves)
    enough = change <= constants.ARMIJO * step.length * step.descent + step.allowance
    accepted = is_in(move, Move.EVALUATE) | (finite & (enough | (step.allowance == np.inf)))
    point = choose(accepted, lambda: new, old)
    return Trial(point, -change, noise, accepted, finite, moves, new.cost_gradient)


def shortened(step: Step, gain: Array) -> Step:
    """To the minimum of the parabola through a failed attempt, within safeguards."""
    expected = step.descent * step.length
    parabola = expected / (2 * (gain + expected))
    shrink = clip(parabola, constants.LEAST_BACKTRACK, constants.MOST_BACKTRACK)
    shrink = where(isfinite(parabola), shrink, constants.BLIND_BACKTRACK)
    return step._replace(length=shrink * step.length)


def to_secant_minimum(merit: Merit, old: Point, step: Step, trial: Trial) -> Step:
    """To where ψ is least, if the rows move evenly to where a failed attempt found them."""
    move, one = step.length * step.direction, merit.lagrangian.number(1)
    first, last = reduced([old.cost_gradient * move, trial.cost_gradient * move])
    line = Line(old.rows, trial.moves, first, maximum(last - first, 0), step.descent * step.length)
    half, longest = one / 2, one * constants.FULL_STEP
    share = line_minimum(merit.along, line, half, longest, constants.NEWTON_CURVATURE)
    return step._replace(length=share * step.length)


def _evaluated(merit: Merit, old: Point, step: Step, newton: Array) -> tuple[Point, Groups]:
    """The point at the end of the step, and how far its rows have moved.

    ρ magnifies a row's rounding error, so a Newton step keeps its prediction where that is as good.
    """
    lagrangian, length = merit.lagrangian, step.length
    x = old.x + where(length > 0, length * step.direction, 0)
    cost, gradient, exact = lagrangian.curved_values(x)
    if lagrangian.has_affine:
        unneeded = lagrangian.of_affine(old.rows)
        exact = merged(exact, when(~newton, lambda: lagrangian.affine_rows(x), unneeded))
    rows, moves = [], []
    for i, group in enumerate(lagrangian.groups):
        predicted, measured, close = length * step.slopes[i], exact[i] - old.rows[i], newton
        if not group.affine:
            close = newton & ((measured - predicted) ** 2 * merit.scales.rows[i] <= step.blur**2)
        rows.append(where(close, old.rows[i] + predicted, exact[i]))
        moves.append(where(close, predicted, measured))
    return Point(x, cost, gradient, rows), moves
