"""What `solve` carries from one turn to the next, in one part for each stage.

A *group* is an array of rows, with multipliers of the same shape (see `groups.py`). `Groups` is a
list with one array for each. A list of multipliers goes on with those of the terms with kinks.
"""

import enum
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .._problem.problem import KinkPlan
from .._problem.result import History, Work
from .._problem.trees import STATIC, pytree
from .arrays import Array, log, reduced, total, where
from .packing import Packing

Groups = list[Array]

# Raise it when a field changes its meaning, so that older checkpoints go on from their core.
REVISION = 3


@pytree
@dataclass(frozen=True, eq=False)
class Settings:
    tol: Any
    max_epochs: Any  # the total at which to stop
    warm_up_epochs: Any
    polish: bool = field(metadata=STATIC)
    uses_airig: bool = field(metadata=STATIC)  # if not, a program is built without it
    wakes: bool = field(default=False, metadata=STATIC)  # the host can wake dormant norms


class Point(NamedTuple):
    """The problem's functions at x. Rows are advanced along the steps, not evaluated again."""

    x: Array
    cost: Array
    cost_gradient: Array
    rows: Groups


class Subproblem(NamedTuple):
    """What defines ψ."""

    multipliers: Groups  # y
    rho: Array
    barrier: Array  # the weight of a barrier on the bounds, or 0
    margin: Array  # inequalities are tightened by this scaled length
    spare: Array  # less this length in the user's units, which the tolerance allows


class Sizes(NamedTuple):
    """Sums over some rows or kinks, in scaled units, from which the natural ρ follows."""

    distances: Array  # how many say how far the start is from them
    logs: Array  # of those distances
    excess: Array  # the squared violation
    strength: Array  # the squared force of the objective's

    @classmethod
    def of(
        cls, distances: Array, excess: Array = 0, strength: Array = 0, sharded: bool = True
    ) -> "Sizes":
        counted = (distances > 0) & (distances < np.inf)
        logs = log(where(counted, distances, 1))
        parts = [counted.astype(logs.dtype), logs, excess + 0 * logs, strength + 0 * logs]
        return cls(*reduced(parts, sharded=sharded))

    @classmethod
    def summed(cls, parts: Iterable["Sizes"]) -> "Sizes":
        return cls(*map(total, zip(*parts, strict=True)))


class Calibration(NamedTuple):
    """What is known of a term with kinks, beside its multipliers."""

    steepness: Groups  # ‖scaled gradient‖ of each kink's z
    signs: Groups  # 1 where a `where` is a maximum, and −1 a minimum; None for other kinks
    compared: Groups  # the steepness of what each `where`, and then each switch, compares
    rows: Array  # as in `Scales`
    drift: Groups  # the leaves' slopes along a direction of no special kind
    dips: Groups  # ‖u − y‖² / 2ρ of each kink at the last turn, which a check keeps
    plain: Groups  # whether each kink cancels with others, and so is differentiated as it stands
    counts: Array | None = None  # in a working set, how many records each one stands for


class Scales(NamedTuple):
    """The units in which rows and variables are all of about the same size."""

    variables: Array  # x / variables is the scaled variable
    rows: Groups  # 1 / ‖scaled gradient‖² of each row, which multiplies its ρ
    columns: Array  # Σ rows · ∂row² for each variable
    measured_at: Array
    distance: Array  # a typical one from the start to the rows; 0 until it is known
    rho: Array  # the natural one
    slope: Array  # the largest entry of the costs' gradient at the first start
    sweeps_due: Array
    kinks: list[Calibration]
    # For each group that is sampled: large for a row that has some variable nearly to itself.
    rarities: Groups

    @property
    def objective(self) -> Array:
        """Its natural size."""
        return self.rho * self.distance**2


class Curvature(NamedTuple):
    cost: Array | None  # the costs' Hessian, on the dense path
    outdated: Array
    refreshes: Array
    diagonal: Array  # of the Lagrangian's Hessian
    secant: Array | None  # what steps that were cut short have shown of bends beyond it


class Inner(NamedTuple):
    """The Newton steps on this subproblem."""

    steps: Array
    null_steps: Array  # in a row
    gain: Array  # how far the last step lowered ψ
    gradient_norm: Array  # the least so far
    damping: Array
    blocked: Array  # the last step ran into values that are not finite
    damped: Array  # the damping, more than ψ, set the last step's direction


class Outer(NamedTuple):
    """The updates of the multipliers in this phase."""

    updates: Array
    infeasibility: Array  # scaled, at the last update
    error: Array  # when it last made progress
    setbacks: Array  # since then
    stagnant: Array  # updates in a row that left the infeasibility where it was


class Step(NamedTuple):
    """A move of x by length · direction."""

    direction: Array
    length: Array
    allowance: Array  # how far ψ may rise; infinite if a finite point is all that is asked
    # Only a Newton step has the rest. It is shortened if it fails, and its rows are advanced.
    slopes: Groups
    descent: Array
    blur: Array  # the rounding error of a scaled row


class Leap(NamedTuple):
    """What is remembered of the last proposal that was many steps in one (see `leaps.py`)."""

    made: Array  # the proposal is one
    steps: Array  # its Newton steps
    gain: Array  # of its last leg, if that led to the working set's solution; else infinite
    rho: Array  # if it has updated the multipliers to the proposal's guesses; else 0
    milder: Array  # the ρ to go on with, if its working set has missed a record
    cold: Array  # there has been no step yet, nor an earlier solve
    debt: Array  # grows with each excursion, and most with one that fails
    hessian: Array | None  # of the Lagrangian, as the last excursion left it


class Proposal(NamedTuple):
    """The Newton step with which the next turn may begin."""

    step: Step
    guesses: Groups  # the multipliers that it aims at
    gradient: Array
    gradient_norm: Array
    solvable: Array  # the system gave a finite direction
    damped: Array
    passes: Array
    planned: Array  # the length that the model asked for
    failures: Array  # attempts so far, while the step is still being shortened
    blocked: Array  # one of them met values that are not finite
    leap: Leap | None


class Stride(NamedTuple):
    """aIR-IG's step size."""

    halvings: Array  # since the phase began
    direction_norm: Array  # of an agent's typical scaled direction; 0 until it is known
    idle_rounds: Array  # in a row, that neither gained nor lost


class Move(enum.IntEnum):
    EVALUATE = 1  # x has been replaced, or its rows may have drifted
    NEWTON = 2
    AIRIG = 3


class Course(NamedTuple):
    phase: Array  # a Phase, or at the end a Status
    move: Array  # with which the next turn begins
    start: Array
    paused: Array  # where x returns to after a check or a feasibility test
    feasibility_tested: Array
    doubt: Array  # a Doubt


class Marks(NamedTuple):
    """What a point is compared by, and what a result says of it."""

    objective: Array
    violation: Array
    gross: Array  # it is far from feasible
    error: Array
    stationarity: Array
    gap: Array


class Best(NamedTuple):
    x: Array
    multipliers: Groups
    marks: Marks


class Logbook(NamedTuple):
    best: Best
    first: Marks  # of the start
    penalty_weight: Array  # what a unit of violation costs when points are compared
    history: History
    entries: Array  # of the history that are in use
    next_entry: Array  # the epoch from which the last one is no longer replaced


@jax.tree_util.register_static
@dataclass(frozen=True)
class Labels:
    """What a state's arrays belong to."""

    multipliers: tuple[str | None, ...]  # the names of their holders
    plan: KinkPlan
    system: Any  # a `SystemPlan`


class State(NamedTuple):
    point: Point
    proposal: Proposal
    subproblem: Subproblem
    scales: Scales
    curvature: Curvature
    inner: Inner
    outer: Outer
    stride: Stride
    course: Course
    logbook: Logbook
    work: Work
    labels: Labels

    @property
    def epochs(self) -> Array:
        return epochs_of(self.work)


def epochs_of(work: Work) -> Array:
    return work.airig_epochs + work.polish_epochs


@pytree
@dataclass(frozen=True, eq=False)
class SolveState:
    """Where `solve` stands. It is opaque: pass it to `solve` as `state`, or to `save_state`."""

    _arrays: list[Array]
    _packing: Packing = field(metadata=STATIC, repr=False)

    @property
    def epochs(self) -> Array:
        return opened(self).epochs


def sealed(state: State) -> SolveState:
    packing = Packing.of(state)
    return SolveState(packing.pack(state), packing)


def opened(state: SolveState) -> State:
    return state._packing.unpack(state._arrays)
