"""The last tests before `SOLVED`, `INFEASIBLE` or `UNBOUNDED`, too costly to make at every turn."""

from typing import NamedTuple

import numpy as np

from .._problem.result import Doubt
from . import constants, second_opinion
from .arrays import Array, any_of, norm, where
from .cancelling import cancels
from .certificates import Measurement
from .curvature import curves_down
from .flow import when
from .merit import Merit
from .phases import Phase, code, is_in
from .state import Settings, State


class Review(NamedTuple):
    doubt: Array  # a Doubt
    cancelling: list[Array]  # for each term with kinks, whether they were just found to cancel


def reviewed(
    merit: Merit,
    state: State,
    found: Measurement,
    settings: Settings,
    claimed: Array,
    stalled: Array,
) -> Review:
    """Of a certificate that is `claimed`. Kinks that cancel may also be why a solve `stalled`."""
    lagrangian, point, scales, tol = merit.lagrangian, state.point, state.scales, settings.tol

    def cancelling() -> list[Array]:
        parts = zip(lagrangian.kinked, merit.smoothings, merit.responses(point.rows), strict=True)
        return [cancels(*each, point, scales.variables, tol) for each in parts]

    def doubt() -> Array:
        doubt = second_opinion.doubt_about(merit, point, found, state.curvature.diagonal, tol)
        convex = found.convex | ~merit.optimising
        # Dense steps go without this pass: `dense.least_shifted` fails on gross curvature only.
        if lagrangian.curved and not (lagrangian.dense and settings.polish):
            given = point.x, found.multipliers, scales.variables, scales.rho
            convex &= ~when(merit.optimising, lambda: curves_down(lagrangian, *given), np.False_)
        return where(convex, doubt, code(Doubt.CURVATURE))

    review = Review(when(claimed, doubt, code(Doubt.NONE)), [np.False_] * len(lagrangian.kinked))
    if not lagrangian.kinked:
        return review
    flags = when(claimed | stalled, cancelling, review.cancelling)
    return Review(where(any_of(flags), code(Doubt.CANCELLING), review.doubt), flags)


def has_run_away(merit: Merit, state: State, found: Measurement) -> Array:
    """Whether x has gone far while the objective fell, and values much further on agree."""
    precision, scales, x = merit.lagrangian.precision, state.scales, state.point.x

    def far_enough() -> Array:
        size = scales.distance + norm(state.course.start / scales.variables)
        # Once x is far enough, where it has got to is a more exact direction than its last step.
        exact = found.norm * precision.parallel > constants.FAR_MARGIN * size
        direction = where(exact, x - state.course.start, state.proposal.step.direction)
        given = x, direction, size, found.norm > precision.far_on_a_path * size
        far = found.norm > constants.FAR_ON_A_RAY * size
        return when(far, lambda: second_opinion.falls_for_ever(merit, *given), np.False_)

    scale = abs(found.objective) + scales.objective
    falling = (state.inner.steps > 0) & (state.inner.gain > precision.half_digits * scale)
    falling &= is_in(state.course.phase, Phase.POLISH) & (state.proposal.failures == 0)
    falling &= found.norm > constants.FAR_ON_A_RAY * scales.distance
    return when(falling, far_enough, np.False_)
