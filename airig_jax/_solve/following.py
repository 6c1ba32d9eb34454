"""Minimising the model of ψ on the rows near their kinks, before the functions are evaluated again.

Most Newton steps only sort out which rows are active, and a few linearised rows serve as well for
that. The host does this for large problems, where it can gather any number of rows without
compiling, and where a turn costs it far more than such a step.
"""

from typing import Any, NamedTuple

import numpy as np

from . import constants
from .arrays import Array, maximum, norm, reduced, sqrt
from .dense import DenseSystem
from .domain_groups import BoundsJacobian
from .jacobians import Jacobian, MatrixJacobian
from .line import Line, line_minimum
from .merit import Merit
from .penalties import IntervalPenalty
from .state import Groups


def is_worthwhile(merit: Merit, jacobians: list[Jacobian]) -> bool:
    lagrangian = merit.lagrangian
    if not lagrangian.on_host or not lagrangian.dense or lagrangian.kinked:
        return False
    rows = sum(weights.size for weights in merit.scales.rows[: len(lagrangian.terms)])
    return (
        rows >= constants.WORTH_FOLLOWING * constants.NEAR_ROWS * lagrangian.n
        and rows * lagrangian.n >= constants.LEAST_FOLLOWED_ENTRIES
        and all(isinstance(penalty, IntervalPenalty) for penalty in merit.penalties.values())
        and all(isinstance(each, MatrixJacobian | BoundsJacobian) for each in jacobians)
    )


class _NearRows(NamedTuple):
    """Rows of all the groups, as one."""

    places: list[np.ndarray]  # in each group, flattened
    penalty: IntervalPenalty
    rows: np.ndarray
    guesses: np.ndarray
    jacobian: MatrixJacobian

    def along(self, rows: Groups, slopes: Groups, length: Array) -> Any:
        return reduced(self.penalty.along(rows[0] + length * slopes[0], slopes[0]))


def _near_rows(
    merit: Merit, rows: Groups, jacobians: list[Any], stiffness: dict[int, Array], guesses: Groups
) -> _NearRows:
    """The stiff rows, and the nearest of the others."""
    places, columns = [], []
    penalties: list[Any] = list(merit.penalties.values())
    for i, penalty in enumerate(penalties):
        unclipped = penalty.shift + penalty.rho * rows[i]
        beyond = abs(unclipped - unclipped.clip(penalty.lower, penalty.upper)) / penalty.rho
        distances = (beyond * sqrt(merit.scales.rows[i]) * (stiffness[i] == 0)).reshape(-1)
        count = np.count_nonzero(distances == 0) + constants.NEAR_ROWS * merit.lagrangian.n
        near = np.arange(len(distances))
        places.append(near if count >= len(near) else np.argpartition(distances, count)[:count])
        where = np.unravel_index(places[-1], rows[i].shape)
        arrays = (*penalty, rows[i], guesses[i])
        columns.append([np.broadcast_to(array, rows[i].shape)[where] for array in arrays])
    *penalty, values, aims = np.concatenate(columns, axis=1, dtype=merit.lagrangian.dtype)
    matrix = np.concatenate(
        [j.gradients(p) for j, p in zip(jacobians, places, strict=True)],
        dtype=values.dtype,
        casting="unsafe",
    )
    jacobian = MatrixJacobian(values.shape, matrix, None)
    return _NearRows(places, IntervalPenalty(*penalty), values, aims, jacobian)


def followed(
    merit: Merit,
    rows: Groups,
    jacobians: list[Jacobian],
    system: DenseSystem,
    stiffness: dict[int, Array],
    guesses: Groups,
    gradient: Array,
    damping: Array,
    radius: Array,
) -> tuple[Array, Groups]:
    """A direction to the model's minimum, and the guesses there.

    The other rows keep their forces. The line search that follows sees all of them again.
    """
    near, units = _near_rows(merit, rows, jacobians, stiffness, guesses), merit.scales.variables
    values, aims, jacobian, penalty = near.rows, near.guesses, near.jacobian, near.penalty
    smooth, first_norm = gradient - jacobian.force(penalty.force(values)), norm(units * gradient)
    step, one = np.zeros_like(gradient), merit.lagrangian.number(1)
    for steps in range(constants.MOST_FOLLOWING_STEPS):
        u, stiff = penalty.respond(values, aims)
        gradient = smooth + jacobian.force(u)
        share, room = norm(units * gradient) / first_norm, radius - norm(step / units)
        if not (share > constants.FOLLOWED_ACCURACY and room > radius / 2):
            break
        if steps:
            system.factorise([jacobian.gram(stiff)], share * damping)
        direction = system.solve(-gradient)
        curved, slopes = system.bend(direction), jacobian.slopes(direction)
        sums = [gradient * direction, smooth * direction, curved * direction]
        descent, smooth_slope, bend, square = reduced([*sums, (direction / units) ** 2])
        if not -np.inf < descent < 0:
            break
        line = Line([values], [slopes], smooth_slope, maximum(bend, 0), descent)
        longest = room / sqrt(square)
        length = line_minimum(near.along, line, one, longest, constants.NEWTON_CURVATURE)
        step, values, smooth = (
            step + length * direction,
            values + length * slopes,
            smooth + length * curved,
        )
        aims = penalty.aim(u, stiff, slopes)

    guesses = merit.multipliers(rows)
    parts = np.split(aims, np.cumsum([len(places) for places in near.places])[:-1])
    for guess, places, part in zip(guesses, near.places, parts, strict=True):
        np.put(guess, places, part)
    return step if step.any() else system.solve(-gradient), guesses
