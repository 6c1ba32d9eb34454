"""Whether a term's kinks cancel, so that their multipliers could pass for any slope."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.noise import noise, uniform
from . import constants
from .arrays import Array, any_of, is_known, largest, total
from .flow import when
from .kink_survey import seen_by_kinks
from .kinked_term import KinkedTerm, Model, Response, Smoothing
from .state import Calibration, Groups, Point


def cancels(
    term: KinkedTerm,
    smoothing: Smoothing,
    response: Response,
    point: Point,
    units: Array,
    tol: Array,
) -> Array:
    """Whether the multipliers may give a slope that is no subgradient.

    They give one if ψ rises with each k. A kink that it falls with, or a comparison of unknown
    effect, does no harm unless it is as near its corner as the kinks whose multipliers are free.
    """
    known = smoothing.calibration
    settled_at_a_glance = is_known(tol) and not jax.tree.leaves(known.compared)
    if settled_at_a_glance and not any((weight < 0).any() for weight in response.weights):
        return np.False_
    leaves = point.rows[term.group_places]
    switching, weights, falling, whole = term.run(_near_corners, leaves, smoothing, response, tol)
    given = point.x, units, response.model, weights, known
    false_force = when(falling > tol * whole, lambda: term.run(_false_force, *given), falling)
    return (switching | (false_force > tol * whole)) & any_of(~plain for plain in known.plain)


def _near_corners(
    term: KinkedTerm, leaves: Groups, smoothing: Smoothing, response: Response, tol: Array
) -> tuple[Array, Groups, Array, Array]:
    """Whether a comparison is near; the near kinks' weights; their wrong force; and all force."""
    known, kinks, weights = smoothing.calibration, response.model.kinks, response.weights
    seen, reach, away = seen_by_kinks(term, leaves), [smoothing.nudge], []
    for i, (holder, z) in enumerate(zip(term.kinks, seen.arguments, strict=True)):
        distance = holder.corner.distance(z)
        free = (kinks[i].shortfall > tol * distance) & (weights[i] != 0)
        away.append(distance / known.steepness[i])
        reach.append(jnp.where(free, away[-1], 0).max())
    near = constants.NEAR_CORNER * largest(reach)
    close = [jnp.where(d <= near, weight, 0) for weight, d in zip(weights, away, strict=True)]

    switching = jnp.array(False)
    for i, (c, steepness) in enumerate(zip(seen.compared, known.compared, strict=True)):
        if c is None:
            continue
        found = abs(c) <= near * steepness
        if i < len(term.kinks):  # a `where` must switch where its branches meet
            offset = known.signs[i] * seen.arguments[i][..., 0] / known.steepness[i]
            apart = abs(offset - c / steepness) > constants.NEAR_CORNER * near
            found = jnp.where(known.signs[i] == 0, found, apart & (found | (close[i] != 0)))
        switching |= found.any()

    falling = total(
        (jnp.maximum(-w, 0) * s).sum() for w, s in zip(close, known.steepness, strict=True)
    )
    pairs = zip((*weights, *response.forces), (*known.steepness, *known.drift), strict=True)
    return switching, close, falling, total(abs(a * b).sum() for a, b in pairs)


def _false_force(
    term: KinkedTerm, x: Array, units: Array, model: Model, weights: Groups, known: Calibration
) -> Array:
    """How far the force of kinks with these weights exceeds any that their corners can give.

    Scalar kinks in the same place of equal arrays count as one if their gradients are parallel, as
    those of max(z, 0) and |z| are. Two slopes tell.
    """
    excess, alike = [], dict[tuple[int, ...], list[int]]()
    for i, holder in enumerate(term.kinks):
        alike.setdefault(holder.shape, []).append(i)
    families = [family for shape, family in alike.items() if shape[-1] == 1 and len(family) > 1]
    for i in set(range(len(term.kinks))).difference(*families):
        excess.append((jnp.maximum(-weights[i], 0) * known.steepness[i]).sum())
    if not families:
        return total(excess)

    def slopes(probe: Array) -> Groups:
        return term.changes(model, [front.slopes(x, probe) for front in term.back.fronts])[1]

    changes = lax.map(
        slopes, (1 + uniform((2, x.size), x.dtype)) * noise((2, x.size), x.dtype) * units[None]
    )
    for family in families:
        first, second = jnp.stack([changes[i][..., 0] for i in family], axis=1)
        u = jnp.stack([model.kinks[i].u[..., 0] for i in family])
        weight, size = jnp.stack([weights[i] for i in family]), jnp.hypot(first, second)
        crossed = first[:, None] * second[None] - second[:, None] * first[None]
        parallel = abs(crossed) <= term.precision.half_digits * size[:, None] * size[None]
        way = jnp.sign(first[:, None] * first[None] + second[:, None] * second[None])
        net = jnp.where(parallel, (weight * size)[None], 0).sum(axis=1)
        force = jnp.where(parallel, way * (weight * size * u)[None], 0).sum(axis=1)
        excess.append(jnp.where(weight * size < 0, jnp.maximum(abs(force) - net, 0), 0).sum())
    return total(excess)
