"""How sharp ψ is: at the start of a phase, and after each step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import constants
from .arrays import Arrays, largest, together, where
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
        primal=np.finfo(number).max,
        drop_gap=where(warm, 1 / constants.LATER_DROP, number(1)),
        off_centre=np.int32(0),
    )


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
    path, lag = state.path, _lag(merit, state, found, step, tol)
    centred, lag = together((lag < 1, lag))
    factor = where(centred, jnp.maximum(constants.SLOWEST * lag, constants.FASTEST), 1)
    primal = largest([found.violation, found.fine_violation, found.duality_gap / found.size])
    # No width may be lost in the rounding of x.
    rounding = merit.precision.short_sum * found.norm
    rounding += merit.precision.eps * merit.precision.faint * state.scales.distance
    finest = constants.LEAST_WIDTH * rounding, constants.FINEST * merit.precision.faint * found.norm
    bearable = where(_is_slow(path, found, step, primal, tol), 0, least_width * found.room)
    narrowing = where(path.dropped > 0, factor, factor**constants.WIDTH_POWER)
    width = largest([narrowing * path.width, jnp.minimum(bearable, path.width), *finest])
    least_barrier = constants.LEAST_BARRIER * rounding
    barrier = jnp.clip(factor * path.barrier, least_barrier, width)
    if not all(site.kind.has_multiplier for site in merit.sites):
        # Their slopes settle only while the barrier stands still.
        narrow = (path.dropped > 0) & (found.duality_gap <= constants.NEGLIGIBLE * tol * found.size)
        barrier = where(narrow, jnp.minimum(path.barrier, width), barrier)

    damping = path.damping * where(step.damped, 1 / step.length, constants.DAMPING_FALL)
    new = path._replace(
        centres=choose(centred, aimed, path.centres),
        width=width,
        barrier=barrier,
        dropped=_dropped(merit, path, found, lag, factor, least_barrier, tol),
        force=where(centred, _force(merit, state, found), path.force),
        damping=jnp.clip(damping, constants.LEAST_DAMPING, 1),
        margin=_margin(merit, path, found, centred, tol),
        primal=where(centred, primal, path.primal),
        off_centre=where(centred, 0, path.off_centre + 1),
    )
    # Without a barrier, corners are found one at a time. So it comes back if many are to be found.
    lost = (path.dropped > 0) & (new.off_centre >= constants.MOST_OFF_CENTRE)
    return choose(lost, _with_barrier(new, state, found, step, least_barrier, tol), new)


def _lag(merit: Merit, state: State, found: Certificate, step: Step, tol: Array) -> Array:
    """How far ψ was from its minimum. Below 1 the step is centred."""
    path, crowding = state.path, max(constants.CROWDING * merit.corners / merit.n, 1)
    # A step may leave ungained about what the barrier and the violated rows add to the gap.
    share = where(path.dropped > 0, 1, path.barrier / path.width)
    hasty = path.force < constants.HASTY_FORCE * state.scales.force
    budget = jnp.minimum(
        share * found.rounding + where(hasty, found.overshoot, 0), found.duality_gap
    )
    budget += constants.NEGLIGIBLE * tol * found.size
    left = jnp.minimum(constants.LEFT_BY_A_FULL_STEP + step.misfit, 1)
    # A damped step promises less than it gains once the search has lengthened it.
    left *= jnp.maximum(step.length, 1)
    gain = step.gain / budget * where(path.dropped > 0, 1, crowding * left)
    loss = where(path.dropped > 0, constants.SHARP_LOSS, merit.number(constants.CENTRED_LOSS))
    lag = jnp.maximum(gain / constants.CENTRED_GAIN, (1 - step.length) / loss)
    # Once the gap is closed, the gain is too small to tell, and the gradient must.
    behind = (found.duality_gap <= tol * found.size) & (found.stationarity > tol)
    return where(behind & (step.length < 1) & (step.gain > found.noise), 1, lag)


def _is_slow(path: Path, found: Certificate, step: Step, primal: Array, tol: Array) -> Array:
    """Whether the centres converge so slowly that the system must bear stiffer corners."""
    slow = (primal > constants.SUFFICIENT_PROGRESS * path.primal) & (primal > tol)
    return slow & ((step.passes == 0) | (found.stationarity <= primal))  # or the steps are inexact


def _dropped(
    merit: Merit,
    path: Path,
    found: Certificate,
    lag: Array,
    factor: Array,
    least: Array,
    tol: Array,
) -> Array:
    """Once the barrier has done its work it is dropped, so that the corners that hold are exact."""
    target = tol * found.size
    coming = factor * found.duality_gap * jnp.maximum(lag, 1 / constants.EARLIEST_DROP)
    coming = where(path.drop_gap < 1, found.duality_gap, coming)  # haste has failed once
    closed = coming <= jnp.minimum(path.drop_gap, 1) * target
    if merit.corners > constants.CROWDED * merit.n:
        closed &= (path.off_centre == 0) | (found.duality_gap <= constants.LATER_DROP * target)
    spent = (path.drop_gap >= 1) | (found.duality_gap > target)
    closed |= spent & (path.barrier <= 2 * least)
    return where(path.dropped == 0, ((lag < 1) & closed).astype(np.int32), path.dropped + 1)


def _with_barrier(
    path: Path, state: State, found: Certificate, step: Step, least: Array, tol: Array
) -> Path:
    """One whose gap is about what is still at stake."""
    stake = found.duality_gap + step.length * step.gain + constants.NEGLIGIBLE * tol * found.size
    widest = constants.COLD_WIDTH * state.scales.distance
    barrier = jnp.clip(state.path.width * stake / found.rounding, least, widest)
    return path._replace(
        width=jnp.maximum(barrier, path.width),
        barrier=barrier,
        dropped=np.int32(0),
        drop_gap=constants.LATER_DROP * path.drop_gap,
        off_centre=np.int32(0),
    )


def _force(merit: Merit, state: State, found: Certificate) -> Array:
    """A typical multiplier follows the rows' own."""
    pressure, old = found.farkas.multiplier_norm / merit.sharing, state.path.force
    force = jnp.clip(pressure, old / constants.FORCE_CHANGE, old * constants.FORCE_CHANGE)
    natural = state.scales.force
    return jnp.clip(force, merit.precision.eps * natural, jnp.maximum(pressure, natural))


def _margin(merit: Merit, path: Path, found: Certificate, centred: Array, tol: Array) -> Array:
    """Rows that are so large that their rounding alone breaks the tolerance are tightened."""
    share = merit.precision.eps + merit.precision.long_sum * merit.locality
    blur = share * found.norm
    missed = centred & (path.dropped > 1) & (found.violation > tol) & (found.distance <= blur)
    kept = where(found.is_feasible(tol), constants.MARGIN_DECAY * path.margin, path.margin)
    return jnp.minimum(
        where(missed, path.margin + constants.TIGHTENING * found.distance, kept), blur
    )
