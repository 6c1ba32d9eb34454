"""The phases of `solve`, and the table that leads from one to the next."""

import enum
import functools
import operator
from typing import NamedTuple

import numpy as np

from .._problem.result import Status
from .arrays import Array, is_known, where


class Phase(enum.IntEnum):
    """A solve that has ended holds its `Status` instead, so these are negative."""

    WARM_UP = -1  # aIR-IG, before the polish
    POLISH = -2  # the method of multipliers
    CHECK = -3  # the test for SOLVED, on the point to be returned and evaluated afresh
    FEASIBILITY = -4  # minimise the scaled violation: find a feasible point, or prove there is none
    RUNAWAY = -5  # the same from the start, after the objective fell without limit
    LEAST_VIOLATION = -6  # there is none: minimise the violation in the user's units
    AIRIG = -7  # aIR-IG to the end, because the polish is off or has stuck at a kink
    WAKE = -8  # the host gives dormant norms their multipliers, and starts again


INCREMENTAL = Phase.WARM_UP, Phase.AIRIG
TESTS = Phase.FEASIBILITY, Phase.RUNAWAY
WITHOUT_OBJECTIVE = *TESTS, Phase.LEAST_VIOLATION
NEWTON = Phase.POLISH, *WITHOUT_OBJECTIVE


class Events(NamedTuple):
    """What a turn has found."""

    not_finite: Array  # a value or a slope at x
    warmed_up: Array  # the warm-up's epochs are spent
    promising: Array  # the error is within the tolerance, and further steps gain nothing
    confirmed: Array  # the error is within the tolerance, and the problem looks convex
    unpolished: Array  # the caller turned the polish off
    ran_away: Array  # the objective is still falling, very far from the start
    doubtful: Array  # the violation stagnates, and feasibility has not been tested yet
    feasible: Array
    infeasible: Array  # proved by the multipliers
    settled: Array  # the least violation has had its updates
    near_a_dormant_corner: Array
    stuck_at_a_kink: Array  # stalled above the rounding error, with an unrecognised kink
    blocked: Array  # stalled, against values that are not finite
    stalled: Array
    otherwise: Array = np.True_


# The first row that fits applies. If none does, the phase goes on.
TRANSITIONS: dict[Phase, tuple[tuple[str, Phase | Status], ...]] = {
    Phase.WARM_UP: (("not_finite", Status.NON_FINITE), ("warmed_up", Phase.POLISH)),
    Phase.POLISH: (
        ("not_finite", Status.NON_FINITE),
        ("ran_away", Phase.RUNAWAY),
        ("promising", Phase.CHECK),
        ("near_a_dormant_corner", Phase.WAKE),
        ("doubtful", Phase.FEASIBILITY),
        ("stuck_at_a_kink", Phase.AIRIG),
        ("blocked", Status.NON_FINITE),
        ("stalled", Status.STALLED),
    ),
    Phase.CHECK: (
        ("confirmed", Status.SOLVED),
        ("unpolished", Phase.AIRIG),
        ("otherwise", Phase.POLISH),
    ),
    Phase.FEASIBILITY: (
        ("not_finite", Status.NON_FINITE),
        ("feasible", Phase.POLISH),
        ("infeasible", Phase.LEAST_VIOLATION),
        ("near_a_dormant_corner", Phase.WAKE),
        ("stalled", Phase.POLISH),
    ),
    Phase.RUNAWAY: (
        ("not_finite", Status.NON_FINITE),
        ("feasible", Status.UNBOUNDED),
        ("infeasible", Phase.LEAST_VIOLATION),
        ("stalled", Status.STALLED),
    ),
    Phase.LEAST_VIOLATION: (
        ("feasible", Phase.POLISH),
        ("not_finite", Status.INFEASIBLE),
        ("settled", Status.INFEASIBLE),
    ),
    Phase.WAKE: (),
    Phase.AIRIG: (
        ("not_finite", Status.NON_FINITE),
        ("promising", Phase.CHECK),
        ("blocked", Status.NON_FINITE),
        ("stalled", Status.STALLED),
    ),
}


def next_phase(phase: Array, events: Events) -> Array:
    following = phase
    for origin in [Phase(int(phase))] if is_known(phase) else TRANSITIONS:
        here = is_in(phase, origin)
        for event, target in reversed(TRANSITIONS[origin]):
            following = where(here & getattr(events, event), code(target), following)
    return following


@functools.lru_cache(None, typed=True)
def code(member: enum.IntEnum) -> Array:
    """As the state holds it."""
    return np.int32(member.value)


def is_in(value: Array, *members: enum.IntEnum) -> Array:
    if type(value) is np.int32:
        return np.True_ if int(value) in members else np.False_
    return functools.reduce(operator.or_, (value == int(member) for member in members))


def is_running(phase: Array) -> Array:
    return phase < 0
