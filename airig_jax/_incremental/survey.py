"""What `tune` learns about a problem: its scales, and the worth of a point. Here x is flat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.agents import Agent, sweep
from .._problem.bound import BoundProblem
from .._problem.noise import uniform
from .._problem.passes import Passes
from .._problem.rows import Block, Rows
from .._problem.trees import tree_where

_PROBES = 4
_REPAIRS = 6
_RUNG_RATIO, _RUNGS = 6.0, 15  # the search for a length spans 6^-15 to 6^15, about 10^±12
# A price of 2 makes a shortfall below the optimum count as much as an excess above it. The rest
# is a margin, because too low a price does far more harm than too high a one.
_PRICE_MARGIN = 3.0


class Survey(NamedTuple):
    objective: Array
    violation: Array  # the largest
    excess: Array  # the Euclidean norm of all violations, which sees progress on most rows too
    slope: Array  # the norm of the objective's gradient
    distance: Array  # a lower bound on the distance to the feasible set


def survey(bound: BoundProblem, x: Array) -> tuple[Survey, Array, Array]:
    """The measurements at x, and the unit directions that lower the objective and the excess."""

    def excess(term: Rows, rows: Array, block: Block) -> Array:
        return term.excess(rows) if term.is_constraint else jnp.zeros_like(rows)

    def add(totals: tuple[Array, Array], agent: Agent) -> tuple[Array, Array]:
        normal = totals[1] + agent.gradient(x, excess) if has_limits(bound) else totals[1]
        return totals[0] + agent.objective_gradient(x), normal

    shortfall = bound.negative_part(x)
    gradient, normal = sweep(bound, add, (jnp.zeros_like(x), -shortfall))
    objective, violation, phi = bound.measure(x)
    # The rows, weighted by their excess, sum to a constraint that every feasible point meets.
    squares = 2 * jnp.maximum(phi - shortfall.sum(), 0) + shortfall @ shortfall
    slope, steepness = jnp.linalg.norm(gradient), jnp.linalg.norm(normal)
    here = Survey(objective, violation, jnp.sqrt(squares), slope, _or_else(squares / steepness, 0))
    return here, -gradient / _or_else(slope, 1), -normal / _or_else(steepness, 1)


def appraise(bound: BoundProblem, x: Array) -> Survey:
    """`survey`, with the slope and distance sharpened by a few steps toward the feasible set."""
    if not has_limits(bound):
        return survey(bound, x)[0]

    def repair(x: Array, _: None) -> tuple[Array, Survey]:
        here, _downhill, inward = survey(bound, x)
        return bound.project(x + here.distance * inward), here

    _, path = lax.scan(repair, x, length=_REPAIRS)
    # Each step takes at least its own square off the squared distance to any feasible point.
    return jax.tree.map(lambda values: values[0], path)._replace(
        slope=_or_else(path.slope, 0).max(), distance=jnp.linalg.norm(path.distance)
    )


def has_limits(bound: BoundProblem) -> bool:
    return bound.problem.nonnegative is not None or any(t.rows.is_constraint for t in bound.terms)


def price(points: Survey, start: Survey) -> Array:
    """What a unit of excess is worth, to make objective + price · excess an exact penalty.

    It estimates the cost of becoming feasible: the objective's slope times the distance that a
    unit of excess stands for. Only points that no other beats on both counts have a say. Those
    that diverged have an infinite objective and excess.
    """
    objective, excess = points.objective, points.excess
    beaten = (objective[None] < objective[:, None]) & (excess[None] <= excess[:, None])
    front = jnp.isfinite(objective) & ~beaten.any(axis=1)
    reach = jnp.max(_or_else(points.distance / excess, 0), where=front, initial=0)
    # That distance is only a lower bound. An infeasible start shows a price that was really paid.
    paid = (objective - start.objective) / (start.excess - excess)
    repaired = start.excess - excess > 0.75 * (start.excess - excess.min())
    paid = _or_else(jnp.min(paid, where=repaired, initial=jnp.inf), 0)

    def set_by(among: Array) -> Array:
        slope = jnp.max(_or_else(points.slope, 0), where=among, initial=0)
        return _or_else(_PRICE_MARGIN * jnp.maximum(slope * reach, paid), 1)

    # A point left far behind may be much steeper than the solution, so price again without it.
    leader = jnp.argmin(objective + set_by(front) * excess)
    return set_by(front & (objective <= objective[leader]))


class _Exploration(NamedTuple):
    start: Survey
    downhill: Array
    gained: Array  # the longest move downhill that gave a better point
    to_zeros: Array  # how far the rows at the start are from their zeros


def explore(bound: BoundProblem, x0: Array) -> tuple[Survey, Array, dict[str, Array]]:
    """The survey of the start, a rough size for γ0·η0, and one for γ0 under each penalty.

    One loop visits the start, then a ladder of steps downhill to learn how far off the solution
    is, then points that far away, because slopes may vanish at the start itself.
    """
    x0 = bound.project(x0)
    last_rung = 2 * _RUNGS + 1

    def length(seen: _Exploration) -> Array:
        known = jnp.stack([seen.gained, seen.start.distance, jnp.linalg.norm(x0) / 16])
        # From a kink or a corner at 0, no step gains.
        return _or_else(known.max(), _or_else(seen.to_zeros, 1))

    def visit(seen: _Exploration, turn: Array) -> tuple[_Exploration, tuple[Array, Array]]:
        on_ladder = (turn > 0) & (turn <= last_rung)
        rung = _RUNG_RATIO ** (turn - 1 - _RUNGS).astype(x0.dtype)
        radius = length(seen) * jnp.maximum(turn - last_rung, 0).astype(x0.dtype) / _PROBES
        aside = radius * _standard_noise(x0, 2 * turn) / x0.size**0.5
        x = bound.project(x0 + jnp.where(on_ladder, rung * seen.downhill, aside))
        here, downhill, _ = survey(bound, x)
        sizes = [_row_sizes(term, x, _standard_noise(x0, 2 * turn + 1)) for term in bound.terms]
        squares, to_zeros = jnp.asarray(sizes, x0.dtype).reshape(-1, 2).T

        better = on_ladder & (here.objective < seen.start.objective)
        better &= here.violation <= 2 * seen.start.violation
        gained = jnp.maximum(seen.gained, jnp.where(better, jnp.linalg.norm(x - x0), 0))
        endless = (turn == last_rung) & (gained > 2 * seen.gained)
        later = seen._replace(gained=jnp.where(endless, 0, gained))
        first = _Exploration(here, downhill, seen.gained, to_zeros.max(initial=0))
        return tree_where(turn == 0, first, later), (here.slope, squares)

    def typical(samples: Array) -> Array:
        probes = samples[-_PROBES:].at[0].set(samples[0])
        return jnp.mean(probes, axis=0, where=jnp.isfinite(probes))

    zero = jnp.zeros((), x0.dtype)
    nothing = _Exploration(Survey(*[zero] * len(Survey._fields)), jnp.zeros_like(x0), zero, zero)
    turns = jnp.arange(1 + last_rung + _PROBES, dtype=jnp.int32)
    slopes: Array
    squares: Array
    seen, (slopes, squares) = lax.scan(visit, nothing, turns)
    gammas = {
        penalty: _constraint_step(bound, typical(squares), length(seen), penalty)
        for penalty in ("squared", "hinge")
    }
    return seen.start, _or_else(length(seen) / typical(slopes), 1), gammas


def _constraint_step(bound: BoundProblem, squares: Array, length: Array, penalty: str) -> Array:
    """The γ0 that the steepest constraint allows, given each term's sum of squared slopes."""
    gamma = jnp.full_like(length, jnp.inf)
    for index, term in enumerate(bound.terms):
        if term.rows.is_constraint:
            holders = bound.agents if term.rows.shared else min(bound.agents, term.count)
            # Halfway, in logarithm, between all of an agent's rows pulling together and one alone.
            curvature = squares[index] / holders / (term.block_size * term.rows.width) ** 0.5
            linear = term.rows._is_linear(penalty)
            limit = 0.1 * length / jnp.sqrt(curvature) if linear else 1 / curvature
            gamma = jnp.minimum(gamma, _or_else(limit, jnp.inf))
    # With no rows to go by, γ0 serves only `nonnegative`, whose slope is 1.
    return _or_else(gamma, 0.1 * length)


def _row_sizes(term: Passes, x: Array, direction: Array) -> tuple[Array, Array]:
    """The rows' squared slopes along `direction`, summed, and the distance to a row's zero."""

    def on_block(block: Block) -> tuple[Array, Array]:
        if term.rows.fn.form.is_reverse_only:
            step = jnp.finfo(x.dtype).eps ** 0.5 * (1 + jnp.abs(x).max())
            rows = term.rows(x, block)
            slopes = (term.rows(x + step * direction, block) - rows) / step
        else:
            rows, slopes = jax.jvp(lambda x: term.rows(x, block), (x,), (direction,))
        squares = jnp.where(jnp.isfinite(rows), _or_else(slopes**2, 0), 0)
        return block.masked(squares).sum(), block.masked(_or_else(jnp.abs(rows), 0)).max()

    squares, largest = term.sum_and_max(on_block)
    return squares, _or_else(largest / jnp.sqrt(squares / (term.count * term.rows.width)), 0)


def _standard_noise(like: Array, salt: Array) -> Array:
    """Of mean 0 and variance 1."""
    return (uniform(like.shape, like.dtype, salt) - 0.5) * 12**0.5


def _or_else(value: Array, fallback: Array | float) -> Array:
    """`value` where it is positive and finite."""
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)
