"""z ≤ 0 where a function may be undefined beyond: a plain log barrier (Fiacco and McCormick)."""

import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..arrays import where
from ..constants import Precision
from .inequality import NonPositive
from .kind import Rounded, Rounding, times


class Wall(NonPositive):
    """Bounds that meet leave no `room` inside, and are ordinary inequalities."""

    keeps_barrier = True

    def __init__(self, room: Array) -> None:
        self._room = room

    def rounded(self, z: Array, rounding: Rounding) -> Rounded:
        soft = super().rounded(z, rounding)
        walled = self._room & (z > Precision.of(z.dtype).idle)
        slack = where(z < 0, -z, np.nan)
        slope = rounding.barrier * rounding.width * rounding.size / slack

        def bend(u: Array) -> Partial:
            return times(where(walled, u / slack, soft.bend(u)(1)))

        return Rounded(where(walled, slope, soft.slope), soft.excess, bend)
