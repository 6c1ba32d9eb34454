"""Whether a term's kinks cancel, so that their multipliers could pass for any slope."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.noise import noise, uniform
from .. import constants
from ..arrays import Arrays, change_in, largest, norm, reduced, total, where
from ..corners.kind import summed
from ..merit.model import PartModel
from ..merit.parts import Hook
from ..merit.terms import TermPart


def cancels(part: TermPart, own: PartModel, steepness: Arrays, units: Array, tol: Array) -> Array:
    """Whether the multipliers may give a slope that is no subgradient.

    They give one if ψ rises with each k. A kink that it falls with, or a comparison of unknown
    effect, does no harm unless it is as near its corner as the kinks whose multipliers are free.
    """
    assert part.split is not None
    count, weights, x = len(part.split.kinks), own.lagrangian.weights, own.lagrangian.x
    clearances = [
        s.kind.clearance(c.z) for s, c in zip(part.sites[:count], own.corners, strict=False)
    ]
    away = [each / steep for each, steep in zip(clearances, steepness, strict=False)]
    free = [
        (-own.corners[i].height > tol * clearances[i])
        | part.sites[i].kind.holds(own.multipliers[i])
        for i in range(count)
    ]
    reaches, forces = zip(
        *(
            reduced([abs(w) * steep], [where(is_free & (w != 0), d, 0)], site.sharded)[::-1]
            for site, w, steep, is_free, d in zip(
                part.sites[:count], weights, steepness, free, away, strict=False
            )
        ),
        strict=True,
    )
    near = constants.NEAR_CORNER * largest(reaches)
    if part.straight and not (part.nested or part.may_cancel):
        near = jnp.maximum(near, norm(x / units))  # nothing could make up for a concave kink
    close = [where(d <= near, w, 0) for w, d in zip(weights, away, strict=False)]
    false_force = total(_false_forces(part, own, close, steepness, units))
    found = false_force > tol * total(forces)
    if part.split.switches or part.choices:
        found |= _switches_near(part, own, close, steepness, units, near)
    return found


def falls_with_an_order(
    part: TermPart, own: PartModel, steepness: Arrays, force: Array, tol: Array
) -> Any:
    """Whether ψ falls with a sum of largest entries, as with a median, beside the whole `force`."""
    sums = [
        reduced([jnp.maximum(-w, 0) * steep, abs(w) * steep], (), site.sharded)
        for site, w, steep in zip(part.sites, own.lagrangian.weights, steepness, strict=True)
        if site.kind.must_rise
    ]
    falling, whole = map(total, zip(*sums, strict=True))
    return falling > tol * (whole + force)


def _probes(x: Array, units: Array) -> Array:
    return (1 + uniform((2, x.size), x.dtype)) * noise((2, x.size), x.dtype) * units[None] / 1.5


def _false_forces(
    part: TermPart, own: PartModel, weights: Arrays, steepness: Arrays, units: Array
) -> Arrays:
    """How far the force of kinks with these weights exceeds any that their corners can give.

    Scalar kinks in the same place of equal arrays count as one if their gradients are parallel, as
    those of max(z, 0) and |z| are. Two slopes tell.
    """
    alike, expansion = dict[tuple[int, ...], list[int]](), own.lagrangian
    for i in range(len(weights)):
        alike.setdefault(part.sites[i].shape, []).append(i)
    families = [family for shape, family in alike.items() if shape[-1] == 1 and len(family) > 1]
    single = sorted(set(range(len(weights))).difference(*families))
    excess = [
        reduced([jnp.maximum(-weights[i], 0) * steepness[i]], (), part.sites[i].sharded)[0]
        for i in single
    ]
    if not families:
        return excess

    changes = jax.vmap(lambda p: expansion.changes(expansion.moves(p)))(_probes(expansion.x, units))
    for family in families:
        first, second = jnp.stack([changes[i] for i in family], axis=1)
        u, weight = (jnp.stack([each[i] for i in family]) for each in (own.multipliers, weights))
        size = jnp.hypot(first, second)
        crossed = first[:, None] * second[None] - second[:, None] * first[None]
        slack = constants.Precision.of(u.dtype).half_digits
        parallel = abs(crossed) <= slack * size[:, None] * size[None]
        way = jnp.sign(first[:, None] * first[None] + second[:, None] * second[None])
        net = where(parallel, (weight * size)[None], 0).sum(axis=1)
        force = where(parallel, way * (weight * size * u)[None], 0).sum(axis=1)
        excess.append(where(weight * size < 0, jnp.maximum(abs(force) - net, 0), 0).sum())
    return excess


def _switches_near(
    part: TermPart, own: PartModel, weights: Arrays, steepness: Arrays, units: Array, near: Array
) -> Array:
    """Whether a comparison is near its threshold, other than a `where` at its own corner."""

    def compared(leaves: Arrays) -> Arrays:
        slopes = [noise(s.shape, units.dtype) / s.shape[-1] ** 0.5 for s in part.sites]
        hook = Hook(lambda _, z, slope: summed(slope * change_in(z)), slopes)
        return part.seen(leaves, hook, own.signs).compared

    values, push = jax.linearize(compared, own.leaves)
    slopes = jax.vmap(lambda p: push(own.lagrangian.moves(p)))(_probes(own.lagrangian.x, units))
    found = jnp.array(False)
    for place, (c, each) in enumerate(zip(values, slopes, strict=True)):
        steep = jnp.hypot(*each)
        switching = abs(c) <= near * constants.NEAR_CORNER * steep
        if place < len(part.choices):
            # A `where` must pick the branch that it is taken to, and switch where they meet.
            i = part.choices[place]
            z, sign = own.corners[i].z, own.signs[i]
            at_corner = abs(z) <= constants.NEAR_CORNER**2 * near * steepness[i]
            wrong = ~at_corner & (switching | (sign * jnp.sign(z) * c < 0))
            wrong |= (
                (weights[i] != 0) & (abs(c) > constants.NEAR_CORNER**3 * near * steep) & (z != 0)
            )
            switching = where(sign == 0, switching, wrong)
        found |= switching.any()
    return found
