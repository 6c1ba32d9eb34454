"""Minimising the model of ψ, in which rows are linear but keep their kinks.

Most Newton steps only sort out which rows are active, and that needs no new value of any function.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import constants
from .arrays import Array, dot, maximum, norm, plus_diagonal, reduced, sqrt, where, zeros_like
from .dense import Cholesky
from .flow import choose, when, while_loop
from .jacobians import Jacobian, forces_of
from .line import Line, line_minimum
from .matrix_free import MatrixFreeSystem
from .merit import Merit
from .newton import adapted, is_damped
from .state import Curvature, Groups, Point


class LinearModel(NamedTuple):
    point: Point
    jacobians: list[Jacobian]
    size: Array  # of x
    radius: Array  # in which it is to be minimised


class Walk(NamedTuple):
    step: Array
    moves: Groups  # of the rows
    descent: Array  # the sum of its parts' slopes
    guesses: Groups
    damping: Array
    damped: Array  # as in `Inner`
    steps: Array


class _Progress(NamedTuple):
    walk: Walk
    smooth: Array  # the gradient of the model's quadratic part
    aim: Array  # the norm of the gradient at which to stop
    going: Array


def by_newton_steps(
    merit: Merit, model: LinearModel, hessian: Array, last: Walk, floor: Callable[[Groups], Array]
) -> Walk:
    """With the guesses and damping of the `last` walk. A gradient of `floor(u)` is small enough."""
    lagrangian, units = merit.lagrangian, merit.scales.variables
    point, jacobians, size, radius = model

    def advanced(now: _Progress) -> _Progress:
        walk, first = now.walk, now.walk.steps == 0
        rows = [row + move for row, move in zip(point.rows, walk.moves, strict=True)]
        u, stiffness = merit.respond(rows, walk.guesses)
        gradient = sum(forces_of(jacobians, u), now.smooth)
        steepness, gone = map(sqrt, reduced([(units * gradient) ** 2, (walk.step / units) ** 2]))

        def stepped() -> _Progress:
            damping = walk.damping * steepness / size / units**2
            matrix = sum(stiffness.grams(lagrangian, point.x, jacobians), hessian)
            direction = Cholesky(lagrangian, plus_diagonal(matrix, damping), units).solve(-gradient)
            curved, slopes = hessian @ direction, [j.slopes(direction) for j in jacobians]
            pulls = gradient, now.smooth, curved, damping * direction, direction / units**2
            descent, slope, bend, held, square = reduced([each * direction for each in pulls])
            line = Line(rows, slopes, slope, maximum(bend, 0), descent)
            longest, one = (radius - gone) / sqrt(square), lagrangian.number(1)
            length = line_minimum(merit.along, line, one, longest, constants.NEWTON_CURVATURE)
            further = Walk(
                walk.step + length * direction,
                [move + length * each for move, each in zip(walk.moves, slopes, strict=True)],
                walk.descent + length * descent,
                merit.aims(u, stiffness, slopes),
                adapted(walk.damping, length, lagrangian.precision),
                is_damped(held, descent),
                walk.steps + 1,
            )
            aim = where(first, constants.FOLLOWED_ACCURACY * steepness, now.aim)
            going = further.steps < constants.MOST_FOLLOWING_STEPS
            taken = _Progress(further, now.smooth + length * curved, aim, going)
            return choose(length > 0, lambda: taken, ended)

        ended = now._replace(going=np.False_)
        unfinished = (steepness > maximum(now.aim, floor(u))) & (gone < radius / 2)
        return when(first | unfinished, stepped, ended)

    walk = standing(point, last.guesses, last.damping)
    start = _Progress(walk, point.cost_gradient, size, np.True_)
    return while_loop(lambda now: now.going, advanced, start).walk


def by_conjugate_gradients(
    merit: Merit, model: LinearModel, curvature: Curvature, last: Walk
) -> tuple[Walk, Array]:
    """Its steps are passes. With it comes an estimate of the Hessian's diagonal."""
    units, (point, jacobians, size, radius) = merit.scales.variables, model
    response = merit.respond(point.rows, merit.multipliers(point.rows))
    gradient = sum(forces_of(jacobians, response[0]), point.cost_gradient)
    damping = last.damping * norm(units * gradient) / size / units**2
    system = MatrixFreeSystem(merit, point.x, jacobians, response, damping, curvature)
    step, passes = system.direction(point, gradient, radius, np.int32(constants.MOST_MODEL_PASSES))
    moves, descent = [jacobian.slopes(step) for jacobian in jacobians], dot(gradient, step)
    damped = is_damped(dot(damping * step, step), descent)
    eased = adapted(last.damping, merit.lagrangian.number(1), merit.lagrangian.precision)
    walk = Walk(step, moves, descent, last.guesses, eased, damped, passes)
    return walk, system.curvature.diagonal


def standing(point: Point, guesses: Groups, damping: Array) -> Walk:
    still = zeros_like(point.x), list(map(zeros_like, point.rows)), point.x.dtype.type(0)
    return Walk(*still, guesses, damping, np.False_, np.int32(0))
