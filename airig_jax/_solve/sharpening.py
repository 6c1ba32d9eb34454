"""How sharp ψ is: at the start of a phase, and after each step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import constants
from .arrays import Arrays, largest, where
from .flow import choose
from .merit.merit import Merit
from .state import Path, Phase, Scales, State, Step, Survey, is_in
from .verdicts.certificates import Certificate


def first_path(state: State, scales: Scales) -> Path:
    """A warm start has no barrier, and is centred on its multipliers."""
    warm, number = is_in(state.course.survey, Survey.WARM), scales.distance.dtype.type
    width = scales.distance * where(warm, constants.WARM_WIDTH, number(constants.COLD_WIDTH))
    least = is_in(state.course.phase, Phase.LEAST_VIOLATION)
    return Path(
        centres=[where(warm, u, 0) for u in state.multipliers],
        width=width,
        barrier=where(warm, constants.WARM_WIDTH * width, width),
        dropped=where(warm, np.int32(2), 0),
        force=scales.force,
        price=scales.force * where(least, state.path.price, 1 / scales.distance),
        damping=number(constants.FIRST_DAMPING),
        margin=number(0),
        primal=number(np.inf),
        drop_gap=where(warm, 1 / constants.LATER_DROP, number(1)),
        off_centre=np.int32(0),
    )


def budget(state: State, found: Certificate, tol: Array) -> Array:
    """How much of ψ a step may leave ungained: about the barrier's share of the gap."""
    share = where(state.path.dropped > 0, 1, state.path.barrier / state.path.width)
    least = constants.NEGLIGIBLE * tol * found.size
    return jnp.minimum(share * found.rounding, found.duality_gap) + least


def sharpened(
    merit: Merit,
    state: State,
    found: Certificate,
    step: Step,
    aimed: Arrays,
    least_width: float,
    tol: Array,
) -> Path:
    """The path after a step. The system bears no width below `least_width` of a typical one."""
    path, precision, target = state.path, merit.precision, tol * found.size
    has_barrier = path.dropped == 0

    # A step is centred if ψ was nearly at its minimum. The nearer, the more the widths shrink.
    gain, short = step.gain / budget(state, found, tol), (1 - step.length) / constants.CENTRED_LOSS
    crowding = merit.number(
        np.clip(constants.CROWDING * merit.corners / merit.n, 1, constants.MOST_CROWDING)
    )
    lag = jnp.maximum(gain * where(has_barrier, crowding, 1) / constants.CENTRED_GAIN, short)
    # Once the gap is closed, the gain is too small to tell, and the gradient must.
    behind = (found.duality_gap <= target) & (found.stationarity > tol) & (short > 0)
    behind &= step.gain > found.noise
    lag = where(behind, 1, jnp.minimum(lag, gain / constants.QUIET_GAIN))
    centred = lag < 1
    factor = where(centred, jnp.maximum(constants.SLOWEST * lag, constants.FASTEST), 1)

    # No width may be lost in the rounding of x, or be stiffer than the system likes without need.
    rounding = (
        precision.short_sum * found.norm + precision.eps * precision.faint * state.scales.distance
    )
    primal = largest([found.violation, found.fine_violation, found.duality_gap / found.size])
    slow = (primal > constants.SUFFICIENT_PROGRESS * path.primal) & (primal > tol)
    slow &= ~has_barrier | (path.barrier < constants.FASTEST * path.width)
    slow &= (step.passes == 0) | (found.stationarity <= primal)  # or inexact steps are at fault
    bearable = where(slow, 0, jnp.minimum(least_width * found.room, path.width))
    finest = jnp.maximum(
        constants.LEAST_WIDTH * rounding, constants.FINEST * precision.faint * found.norm
    )
    width = largest([factor * path.width, bearable, finest])
    least_barrier = constants.LEAST_BARRIER * rounding
    barrier = jnp.clip(factor * path.barrier, least_barrier, width)
    if not all(site.kind.has_multiplier for site in merit.sites):
        # Their slopes settle only while the barrier stands still.
        narrow = ~has_barrier & (found.duality_gap <= constants.NEGLIGIBLE * target)
        barrier = where(narrow, jnp.minimum(path.barrier, width), barrier)

    # Once the barrier has done its work it is dropped, so that the corners that hold are exact.
    closed = found.duality_gap <= jnp.minimum(path.drop_gap, 1) * target
    spent = (path.drop_gap >= 1) | (found.duality_gap > target)
    closed |= spent & (path.barrier <= 2 * least_barrier)
    dropped = where(has_barrier, (centred & closed).astype(np.int32), path.dropped + 1)

    # Without it they are found one at a time, so it comes back if many are still to be found.
    off_centre = where(centred, 0, path.off_centre + 1)
    lost = ~has_barrier & (off_centre >= constants.MOST_OFF_CENTRE)
    at_stake = found.duality_gap + step.length * step.gain + constants.NEGLIGIBLE * target
    widest = constants.COLD_WIDTH * state.scales.distance
    wider = jnp.clip(path.width * at_stake / found.rounding, least_barrier, widest)

    pressure = found.farkas.multiplier_norm / merit.sharing
    force = jnp.clip(
        pressure, path.force / constants.FORCE_CHANGE, path.force * constants.FORCE_CHANGE
    )
    force = jnp.clip(
        force, precision.eps * state.scales.force, jnp.maximum(pressure, state.scales.force)
    )

    damping = path.damping * where(step.damped, 1 / step.length, constants.DAMPING_FALL)
    return Path(
        centres=choose(centred, aimed, path.centres),
        width=where(lost, jnp.maximum(wider, width), width),
        barrier=where(lost, wider, barrier),
        dropped=where(lost, 0, dropped),
        force=where(centred, force, path.force),
        price=path.price,
        damping=jnp.clip(damping, constants.LEAST_DAMPING, 1),
        margin=_margin(merit, path, found, centred, tol),
        primal=where(centred, primal, path.primal),
        drop_gap=where(lost, constants.LATER_DROP * path.drop_gap, path.drop_gap),
        off_centre=where(lost, 0, off_centre),
    )


def _margin(merit: Merit, path: Path, found: Certificate, centred: Array, tol: Array) -> Array:
    """Rows that are so large that their rounding alone breaks the tolerance are tightened."""
    share = merit.precision.eps + merit.precision.long_sum * merit.locality
    blur = share * found.norm
    missed = centred & (path.dropped > 1) & (found.violation > tol) & (found.distance <= blur)
    kept = where(found.is_feasible(tol), constants.MARGIN_DECAY * path.margin, path.margin)
    return jnp.minimum(
        where(missed, path.margin + constants.TIGHTENING * found.distance, kept), blur
    )
