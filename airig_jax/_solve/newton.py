"""One damped semismooth Newton step on ψ: proposing it, and learning from how it went."""

from typing import Any, Protocol

import numpy as np

from . import constants
from .arrays import Array, clip, dot, isfinite, maximum, minimum, reduced, sqrt, where
from .dense import DenseSystem
from .jacobians import Jacobian
from .lagrangian import Lagrangian
from .line import Line, Trial, line_minimum
from .matrix_free import MatrixFreeSystem
from .merit import Merit
from .sparse import SparseSystem
from .state import Curvature, Groups, Inner, Leap, Point, Proposal, Step
from .stiffness import Stiffness
from .system_plan import DENSE, MATRIX_FREE, SPARSE


class NewtonSystem(Protocol):
    """∇²ψ + diag(damping) at one point."""

    @property
    def curvature(self) -> Curvature:
        """The one that it was given, with the diagonal at this point."""

    def bend(self, direction: Array) -> Array:
        """The product with the Lagrangian's Hessian alone."""

    def solve(self, b: Array) -> Array:
        """To a few digits at least."""

    def direction(
        self, point: Point, gradient: Array, radius: Array, passes: Array
    ) -> tuple[Array, Array]:
        """A Newton direction from at most so many passes, and how many it took."""


_SYSTEMS: dict[str, Any] = {DENSE: DenseSystem, SPARSE: SparseSystem, MATRIX_FREE: MatrixFreeSystem}


def newton_system(
    merit: Merit,
    x: Array,
    jacobians: list[Jacobian],
    response: tuple[Groups, Stiffness],
    damping: Array,
    curvature: Curvature,
) -> NewtonSystem:
    """`response` is what `Merit.respond` gives."""
    kind = _SYSTEMS[merit.lagrangian.system.kind]
    return kind(merit, x, jacobians, response, damping, curvature)


def fresh_inner(lagrangian: Lagrangian, damping: Array) -> Inner:
    zero, infinity = lagrangian.number(0), lagrangian.number(np.inf)
    return Inner(np.int32(0), zero, infinity, infinity, damping, np.False_, np.False_)


def no_proposal(lagrangian: Lagrangian, guesses: Groups, leap: Leap | None) -> Proposal:
    zero, still = lagrangian.number(0), lagrangian.full((lagrangian.n,), 0)
    none, no = np.int32(0), np.False_
    step = Step(still, zero, zero, lagrangian.zero_groups(), zero, zero)
    return Proposal(step, guesses, still, zero, no, no, none, zero, none, no, leap)


def proposed(
    merit: Merit,
    point: Point,
    jacobians: list[Jacobian],
    gradient: Array,
    guesses: Groups,
    damping: Array,
    curvature: Curvature,
    budget: Array,
    last: Proposal,
) -> tuple[Proposal, Curvature]:
    """A step to the model's minimum along the Newton direction. `budget` bounds its passes."""
    lagrangian, x, units = merit.lagrangian, point.x, merit.scales.variables
    precision, pull = lagrangian.precision, merit.cost_weight * point.cost_gradient
    *squares, spread = reduced([(units * gradient) ** 2, (x / units) ** 2, abs(pull * x)])
    gradient_norm, norm = map(sqrt, squares)
    size = merit.scales.distance + norm
    # The damping keeps steps finite along the directions in which ψ is still linear.
    damping = damping * gradient_norm / size
    # A direction without descent was mostly rounding error, along which ψ is flat.
    lost = last.solvable & (last.planned == 0)
    damping = maximum(damping, where(lost, precision.half_digits * merit.rho, 0)) / units**2
    response = merit.respond(point.rows, guesses)
    system = newton_system(merit, x, jacobians, response, damping, curvature)
    radius, budget = constants.LONGEST_STEP * size, clip(budget, 1, constants.MOST_MODEL_PASSES)
    direction, passes = system.direction(point, gradient, radius, budget)
    slope = dot(gradient, direction)
    steepest = -(units**2) * gradient * (size / maximum(gradient_norm, precision.tiny))
    direction = where(isfinite(slope) & (slope < 0), direction, steepest)

    slopes = [jacobian.slopes(direction) for jacobian in jacobians]
    pairs = zip(lagrangian.groups, response[0], strict=False)
    pressure = sum(group.pressure(u) for group, u in pairs)
    sums = [gradient * direction, pull * direction, system.bend(direction) * direction]
    held = damping * direction + (0 if curvature.secant is None else curvature.secant @ direction)
    descent, cost_slope, bend, square, pressed, held_back = reduced(
        [*sums, (direction / units) ** 2, abs(pressure * x), held * direction]
    )
    bend, extent = maximum(bend, 0), maximum(sqrt(square), precision.tiny)
    # A long step along a valley overshoots across it. A plain one mends that, and ends the zigzag.
    overshot = last.damped & (last.step.length > constants.LONG_STEP)
    longest = minimum(radius / extent, where(overshot, lagrangian.number(1), np.inf))
    line = Line(point.rows, slopes, cost_slope, bend, descent)
    length = line_minimum(
        merit.along, line, lagrangian.number(1), longest, constants.NEWTON_CURVATURE
    )

    rounding = precision.short_sum * (spread + pressed)
    step = Step(direction, length, rounding, slopes, descent, precision.short_sum * norm)
    proposal = Proposal(
        step=step,
        guesses=merit.aims(*response, slopes),
        gradient=gradient,
        gradient_norm=gradient_norm,
        solvable=isfinite(slope),
        damped=is_damped(held_back, descent),
        passes=passes,
        planned=length,
        failures=np.int32(0),
        blocked=np.False_,
        leap=last.leap,
    )
    return proposal, system.curvature


def is_damped(held_back: Array, descent: Array) -> Array:
    """Whether the damping, which is `held_back` of a direction's curvature, set that direction."""
    return held_back > -constants.DAMPED_SHARE * descent


def adapted(damping: Array, length: Array, precision: constants.Precision) -> Array:
    """The damping after a step of this length."""
    factor = where(length < constants.SHORT_STEP, constants.DAMPING_RISE, damping.dtype.type(1))
    factor = where(length > constants.FULL_STEP, constants.DAMPING_FALL, factor)
    return clip(damping * factor, precision.eps, constants.MOST_DAMPING)


def reviewed(merit: Merit, inner: Inner, proposal: Proposal, trial: Trial) -> Inner:
    """After the last attempt at the proposal's step."""
    eps, step, length = merit.lagrangian.precision.eps, proposal.step, proposal.step.length
    one, gain = merit.lagrangian.number(1), where(trial.accepted, trial.gain, 0)
    cut_short = ~trial.accepted | (length <= constants.CUT_SHORT * proposal.planned)
    noise = maximum(step.allowance, trial.noise)
    steeper = ~(proposal.gradient_norm < constants.GRADIENT_PROGRESS * inner.gradient_norm)
    null = (gain <= where(cut_short, noise / eps**0.5, noise)) & steeper
    share = where(cut_short | (length > constants.HALF_STEP), one, constants.SHORT_NULL_STEP)
    # Without a Newton direction, a step that gains nothing is no sign of a minimum.
    # Nor is one that was promised more, as when it is lost in the rounding of x.
    gain = where(proposal.solvable, maximum(gain, -step.descent * length / 2), np.inf)
    return Inner(
        steps=inner.steps + 1,
        null_steps=where(null, inner.null_steps + share, 0),
        gain=gain,
        gradient_norm=minimum(inner.gradient_norm, proposal.gradient_norm),
        damping=adapted(inner.damping, length, merit.lagrangian.precision),
        blocked=proposal.blocked | ~trial.finite,
        damped=proposal.damped & ~null,
    )
