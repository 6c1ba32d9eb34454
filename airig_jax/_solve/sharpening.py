"""How sharp ψ is: at the start of a phase, and after each step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import constants
from .arrays import Arrays, largest, where
from .flow import choose
from .merit.merit import Merit
from .merit.model import Model
from .state import Path, Phase, Scales, State, Step, Survey, is_in
from .verdicts.certificates import Certificate


def first_path(state: State, scales: Scales) -> Path:
    """A warm start has no barrier, and is centred on its multipliers."""
    path, warm = state.path, is_in(state.course.survey, Survey.WARM)
    width = scales.distance * where(warm, constants.WARM_WIDTH, 0 * scales.distance + constants.COLD_WIDTH)
    zero, none = 0 * width, np.int32(0)
    least = is_in(state.course.phase, Phase.LEAST_VIOLATION)
    price = scales.force * where(least, path.price, 1 / scales.distance)
    barrier = width * where(warm, constants.WARM_WIDTH, zero + 1)
    dropped = where(warm, np.int32(2), none)
    return Path(path.centres, width, barrier, dropped, scales.force, price, zero + constants.DAMP0, zero, zero + np.inf, constants.DROP_GAP / where(warm, constants.REDROP, zero + 1), none)


def budget(merit: Merit, state: State, found: Certificate, tol: Array) -> Array:
    """How much of ψ a step may leave ungained: about the barrier's share of the gap."""
    share = where(state.path.dropped > 0, 1, state.path.barrier / state.path.width)
    return jnp.minimum(share * found.rounding, constants.GAPB * found.duality_gap) + 0.1 * tol * found.size


def sharpened(
    model: Model, state: State, found: Certificate, step: Step, aimed: Arrays, least_width: float, tol: Array
) -> tuple[Path, Array]:
    """The path after a step, and whether the multipliers must start again from ψ's slopes."""
    merit, path, precision = model.merit, state.path, model.merit.precision
    target, feasible = tol * found.size, found.is_feasible(tol)
    gain = step.gain / budget(merit, state, found, tol)
    lag = jnp.maximum(gain / constants.CENTRED_GAIN, (1 - step.length) / (1 - constants.CENTRED_LENGTH))
    lag = jnp.minimum(lag, gain / constants.QUIET)
    centred = lag < 1
    factor = where(centred, jnp.maximum(constants.SLOWEST * lag, constants.FASTEST), 1)

    # No width may be lost in the rounding of x, or be stiffer than the system likes without need.
    rounding = precision.short_sum * found.norm + precision.eps * precision.faint * state.scales.distance
    primal = largest([found.violation, found.fine_violation, found.duality_gap / found.size])
    slow = (primal > constants.SUFFICIENT_PROGRESS * path.primal) & (primal > tol)
    slow &= (path.dropped > 0) | (path.barrier < constants.FASTEST * path.width)
    least_width = least_width * constants.LEASTW
    least = where(slow, precision.faint * found.room, jnp.minimum(least_width * found.room, path.width))
    width = jnp.maximum(jnp.maximum(factor * path.width, least), constants.ROUNDW * rounding)
    barrier = jnp.clip(factor * path.barrier, constants.ROUNDB * rounding, width)

    closed = (found.duality_gap <= jnp.minimum(path.drop_gap, constants.DROP_GAP) * target) | (path.barrier <= constants.DROPB * constants.ROUNDB * rounding)
    dropped = where(path.dropped > 0, path.dropped + 1, (centred & closed).astype(np.int32))
    # Without a barrier the corners are found one at a time, which is slow if many are to be found.
    off_centre = where(centred, 0, path.off_centre + 1)
    lost = (path.dropped > 0) & (off_centre >= constants.MOST_OFF_CENTRE)
    wider = path.width * (found.duality_gap + constants.LOSTK * step.length * step.gain) / found.rounding
    wider = jnp.clip(wider, constants.ROUNDB * rounding, constants.COLD_WIDTH * state.scales.distance)
    width, barrier = where(lost, jnp.maximum(wider, width), width), where(lost, wider, barrier)
    width = where(dropped == 1, width * jnp.maximum(found.room / width, 1) ** constants.DROPW, width)

    pressure = found.farkas.multiplier_norm / merit.sharing
    force = jnp.clip(pressure, constants.FORCE_FALL * path.force, constants.FORCE_RISE * path.force)
    force = jnp.minimum(force, jnp.maximum(pressure, state.scales.force))

    # Rows that are so large that their rounding alone breaks the tolerance are tightened.
    blur = precision.long_sum * found.norm
    missed = centred & (path.dropped > 1) & (found.violation > tol) & (found.distance <= blur)
    margin = jnp.minimum(where(missed, path.margin + constants.TIGHTENING * found.distance, where(feasible, constants.MARGINFALL * path.margin, path.margin)), blur)

    return Path(
        centres=choose(centred, aimed, path.centres),
        width=width,
        barrier=barrier,
        dropped=where(lost, 0, dropped),
        force=where(centred, force, path.force),
        price=path.price,
        damping=jnp.clip(path.damping * where(step.damped, step.length**-constants.DAMPPOW, constants.DAMPFALL), constants.DAMPING, constants.MOSTDAMP),
        margin=margin,
        primal=where(centred, primal, path.primal),
        drop_gap=path.drop_gap * where(lost, constants.REDROP, merit.number(1)),
        off_centre=where(lost, 0, off_centre),
    ), lost
