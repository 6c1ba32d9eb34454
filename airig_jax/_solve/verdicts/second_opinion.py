"""A second opinion on a certificate, from plain values of the functions as the user wrote them.

A certificate is built from slopes and shares the solver's mistakes. Values do not.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.noise import noise
from ..._problem.passes import Passes
from ..._problem.result import Doubt
from ..._problem.rows import Block
from ..._tracing.context import on_this_device
from .. import constants
from ..arrays import any_of, finite_part, reduced, total, vector_sum, where
from ..merit.merit import Merit
from ..merit.model import Model
from ..state import Scales, State
from ..systems.matrix_free import conjugate_gradients
from .certificates import Certificate


def plain_values(term: Passes, points: Array, block: Block) -> Array:
    """At each point, a constraint's rows, or what each row adds to the objective."""

    def at(x: Array) -> Array:
        rows = term.rows(x, block)
        return block.masked(rows) if term.rows.is_constraint else term.rows.costs(rows, block)

    # A sparse product with several vectors at once would need several copies of the matrix.
    points = on_this_device(points)
    return lax.map(at, points) if term.rows.sparse else jax.vmap(at)(points)


def within_walls(merit: Merit, scales: Scales, points: Array) -> Any:
    """For each point. Plain log-determinants are finite again beyond the singular matrices."""

    def at(x: Array) -> Array:
        rows = (p.exact([f.leaves(x) for f in p.fronts], signs).rows for p, signs in walled)
        return ~any_of(jnp.isnan(each).any() for each in rows)

    pairs = zip(merit.terms, merit.places, strict=False)
    walled = [(part, scales.signs[places]) for part, places in pairs if part.determinants]
    return lax.map(at, points) if walled else np.True_


def doubt_about(model: Model, state: State, found: Certificate, solved: Array, tol: Array) -> Array:
    """The `Doubt` that values cast on the claim that x is `solved`, or else on `INFEASIBLE`.

    Either rests on a plane that lies below a Lagrangian. Probes on both sides of x look for values
    beneath it. One further out, where x may have been heading, takes the plane for level. Probes
    within rounding of x show how far values can be trusted at all.
    """
    merit, scales, x = model.merit, state.scales, state.x
    margin = constants.STAKED_MARGIN * found.farkas.margin
    stake = where(solved, tol * found.size, margin)
    longest = scales.distance * where(solved, jnp.sqrt(tol), 1)
    longest = jnp.minimum(longest, jnp.sqrt(constants.PROBE_STAKES[0] * stake / found.curvature))
    reach = jnp.fmin(np.array(constants.PROBE_STAKES, x.dtype) * stake / found.gross_force, longest)

    # x itself, the probe further out, those on both sides, and those within rounding.
    count, jitters = len(reach), constants.ROUNDING_PROBES
    signs = np.sign(np.arange(2 * count) % 2 - 0.5).astype(x.dtype)
    lengths = jnp.pad(jnp.repeat(reach, 2) * signs, (2, jitters))[:, None]
    salts = np.r_[0, 0, np.arange(2 * count) // 2, count + np.arange(jitters)].astype(np.int32)
    shares = np.r_[0, constants.OUTWARD, np.zeros(2 * count + jitters)].astype(x.dtype)[:, None]
    is_near = (np.arange(len(salts)) >= 2 + 2 * count)[:, None]
    directions = jax.vmap(functools.partial(noise, x.shape, x.dtype))(salts)
    moves = where(is_near, merit.precision.eps * x[None], lengths * scales.units[None]) * directions
    points = x[None] + (shares * x[None] + moves)
    if merit.domain.restricts:
        # A function need not be convex, or even defined, outside the domain.
        is_free = is_near | (np.arange(len(salts)) == 0)[:, None]
        points = where(is_free, points, jax.vmap(merit.domain.inside)(points))

    objective, pressed, loose = _sums(model, points)
    terms = model.parts[: len(merit.terms)]
    slope = total(
        (where(solved | own.part.is_constraint, own.residual, 0) for own in terms),
        jnp.zeros_like(x),
    )
    level = where(solved, found.residual, 0)
    planes = ((points - x[None]) * (slope[None] - (shares > 0).astype(x.dtype) * level[None])).sum(
        axis=1
    )
    values = where(solved, objective, 0) + pressed
    # At the tip of a root, rounding may make the value NaN. A point within rounding then stands in.
    at_x = (is_near[:, 0] | (np.arange(len(salts)) == 0)) & jnp.isfinite(values)
    here = lax.argmax(at_x, 0, np.int32)
    above = finite_part(values - values[here] - planes)
    above = where(within_walls(merit, scales, points), above, 0)
    dip, blur = reduced(
        peaks=[where(is_near[:, 0], 0, -above), where(is_near[:, 0], abs(above), 0)]
    )

    coarse = constants.TRUSTED_BLUR * where(solved, tol * (1 + abs(found.objective)), margin)
    differs = solved & ~(abs(objective[here] - found.objective) <= coarse)
    slack = stake + where(solved, found.duality_gap, 0) + constants.BLUR_MARGIN * blur
    # A row that lies below its plane at x itself is the wrong end of a spectrum.
    doubt = where(-loose > slack, np.int32(Doubt.ORDER), np.int32(Doubt.NONE))
    doubt = where(dip > slack + abs(loose), np.int32(Doubt.VALUES), doubt)
    return where((blur > coarse) | differs, np.int32(Doubt.ROUNDING), doubt)


def _sums(model: Model, points: Array) -> list[Array]:
    """At each point, the objective, and Σ u·row over the constraints.

    Then how far that lies above the planes of the matrix inequalities, at the first point.
    """

    def on_block(term: Passes, block: Block) -> tuple[Array, None]:
        values = plain_values(term, points, block)
        if block.extra is not None:
            values = jnp.where(block.extra[None] != 0, block.extra[None] * values, 0)
        return jax.vmap(vector_sum)(values), None

    sums = [jnp.zeros(len(points), points.dtype)] * 2 + [jnp.zeros((), points.dtype)]
    for part, own in zip(model.merit.terms, model.parts, strict=False):
        u = part.public(own.multipliers[-1]) if part.is_constraint else None
        found, _ = part.term.map(functools.partial(on_block, part.term), u, len(points))
        sums[part.is_constraint] += found + jax.vmap(part.tilt.at)(points) if part.tilt else found
        if part.matrix_rows:
            sums[2] += found[0] - own.corners[-1].height.sum()
    return sums


def curves_down(model: Model) -> Array:
    """Whether conjugate gradients on the Lagrangian's Hessian meet a direction that curves down.

    The Hessian is scaled to a unit diagonal, roughly, and shifted by more than its rounding error.
    """
    precision, x = model.merit.precision, model.x
    diagonal = (
        model.curvature_diagonal + precision.half_digits * model.natural_curvature / model.units**2
    )

    def times(direction: Array) -> Array:
        return model.curvature(direction) + precision.loose * diagonal * direction

    first, share = noise(x.shape, x.dtype) * jnp.sqrt(diagonal), precision.half_digits**0.5
    return ~conjugate_gradients(
        times, first, diagonal, share, constants.MOST_CONVEXITY_STEPS
    ).curved_up
