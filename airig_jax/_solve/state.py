"""What one step of `solve` hands to the next. A list has an entry for each site of corners."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from .._problem.result import History, Status, Work
from .._problem.trees import STATIC, pytree
from .arrays import Arrays, any_of

# Raise it when a field changes its meaning, so that older checkpoints go on from their core.
REVISION = 6

Array = Any  # JAX's, or NumPy's in a checkpoint


@pytree
@dataclass(frozen=True, eq=False)
class Settings:
    tol: Any
    max_epochs: Any  # the total at which to stop
    airig_epochs: Any  # and until which aIR-IG comes first
    polish: bool = field(metadata=STATIC)
    uses_airig: bool = field(metadata=STATIC)  # if not, a program is built without it


class Phase(enum.IntEnum):
    """What is minimised. A solve that has ended holds its `Status`, so these are negative."""

    OPTIMISE = -1
    FEASIBILITY = -2  # the scaled violation: to find a feasible point, or to prove there is none
    RAY = -3  # the same from the start, after the objective was found to fall without limit
    LEAST_VIOLATION = -4  # there is none: the violation in the user's units
    WARM_UP = -5  # the objective by aIR-IG, before the first step
    AIRIG = -6  # and to the end


class Survey(enum.IntEnum):
    """What the next step must measure first."""

    NONE = 0
    AGAIN = 1  # the slopes and curvature, since x has moved far
    WARM = 2  # also the units and the first width, with the multipliers as they are
    COLD = 3  # and without them


def is_in(value: Array, *members: Phase | Survey | Status) -> Array:
    return any_of(value == int(member) for member in members)


class Scales(NamedTuple):
    """The units in which corners and variables are all of about the same size."""

    units: Array  # x / units is the scaled variable
    steepness: Arrays  # ‖scaled gradient‖ of each z
    signs: Arrays  # ±1: a `where` is a maximum or a minimum, a matrix positive or negative; or None
    columns: Array  # Σ (∂z / steepness)² for each variable
    curvature: Array  # roughly the diagonal of the Lagrangian's Hessian
    measured_at: Array
    distance: Array  # a typical one from the start to the corners
    force: Array  # the objective's, for each row that may have to hold it
    slope: Array  # the largest entry of its gradient at the first start


class Path(NamedTuple):
    """How sharp ψ is. Lengths and forces are scaled."""

    centres: Arrays
    width: Array
    barrier: Array  # the barrier's part of the width
    dropped: Array  # steps since the barrier was dropped, or 0 while there is one
    force: Array  # a typical multiplier
    price: Array  # of the squared violation, over the force, where that is minimised
    damping: Array
    margin: Array  # by which inequalities are tightened
    primal: Array  # the primal error at the last sharpening
    drop_gap: Array  # at which the barrier is to be dropped, in tolerances
    off_centre: Array  # steps in a row that were not centred


class Course(NamedTuple):
    phase: Array  # a Phase, or at the end a Status
    survey: Array
    start: Array
    follow: Array  # the multipliers are to be replaced by ψ's slopes
    placed: Array  # x lies in the domain
    plain: Arrays  # for each part, whether its kinks cancel and so are not rounded; or None
    tested: Array  # feasibility has had its phase
    error: Array  # when it last made progress
    idle: Array  # steps since then
    settling: Array  # steps that were within the tolerance
    doubt: Array  # a Doubt


class Step(NamedTuple):
    """A move of x by length · direction. It is no part of the state."""

    direction: Array
    length: Array
    slope: Array  # this and the next as in `Stop`
    blocked: Array
    norm: Array  # of the scaled direction
    gain: Array  # how far ψ's slope promises to lower it over the whole direction
    damped: Array  # the damping, more than ψ, set the direction
    convex: Array  # K showed no downward curvature
    passes: Array  # over the data, that the direction took

    @property
    def misfit(self) -> Array:
        """0 for a full step that ends on ψ's minimum along it."""
        return self.slope + abs(1 - self.length)


class Stride(NamedTuple):
    """aIR-IG's step size."""

    halvings: Array
    direction_norm: Array  # of an agent's typical scaled direction; 0 until it is known
    idle_rounds: Array  # in a row, that neither gained nor lost


class Memory(NamedTuple):
    """Of a term that has working sets, for each of its records."""

    leaves: Arrays  # at x
    chosen: Array  # in the last round
    varies: Array  # with x, as far as the moves have shown; padding does not
    surprise: Array  # its recent shares of what the planes got wrong


class Fold(NamedTuple):
    """How the rounds on working sets stand."""

    in_use: Array  # once they have failed, steps are on the whole problem
    rounds: Array
    contraction: Array  # of the last one, as in `Outcome`
    terms: list[Memory]


class Marks(NamedTuple):
    """What a point is compared by, and what a result says of it."""

    objective: Array
    violation: Array
    gross: Array  # it is far from feasible
    stationarity: Array
    gap: Array


class Best(NamedTuple):
    x: Array
    multipliers: Arrays
    violations: Arrays  # of the rows of each constraint term; None for other corners
    marks: Marks


class Logbook(NamedTuple):
    best: Best
    penalty_weight: Array  # what a unit of violation costs when points are compared
    history: History
    entries: Array  # of the history that are in use
    next_entry: Array  # the epoch from which the last one is no longer replaced


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Of the sites, by which another problem finds its multipliers."""


class State(NamedTuple):
    x: Array
    multipliers: Arrays
    scales: Scales
    path: Path
    course: Course
    stride: Stride
    fold: Fold | None
    logbook: Logbook
    work: Work
    names: Names

    @property
    def epochs(self) -> Array:
        return self.work.airig_epochs + self.work.polish_epochs


@pytree
@dataclass(frozen=True, eq=False)
class SolveState:
    """Where `solve` stands. It is opaque: pass it to `solve` as `state`, or to `save_state`."""

    _state: State = field(repr=False)

    @property
    def epochs(self) -> Array:
        return self._state.epochs


def sealed(state: State) -> SolveState:
    return SolveState(state)


def opened(state: SolveState) -> State:
    return state._state
