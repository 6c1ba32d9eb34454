"""What the method needs of a linear system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .. import constants
from ..flow import while_loop
from ..merit.merit import Merit
from ..merit.model import Model


class Factor(NamedTuple):
    # (b, a budget of passes over the data) -> (K⁻¹b to a few digits at least, the passes taken).
    solve: Callable[[Array, Any], tuple[Array, Any]]
    convex: Any  # K showed no downward curvature


class System(ABC):
    """It is built outside the loop, and may compute there what no step changes."""

    # Whether `Factor.convex` sees the curvature of the functions, apart from the corners'.
    sees_curvature = False

    def __init__(self, merit: Merit) -> None:
        self.merit = merit

    @property
    def least_width(self) -> float:
        """As a share of a typical distance. A stiffer corner would hide the costs' curvature."""
        precision = self.merit.precision
        turns = any(site.kind.turns for site in self.merit.sites)
        return precision.eps**constants.TURNING_WIDTH if turns else precision.half_digits

    @abstractmethod
    def factor(self, model: Model, damping: Array, wanted: Any) -> Factor:
        """Of K + diag(damping). In a batch, only members that have `wanted` it prolong loops."""


def least_shifted(
    attempt: Callable[[Array], tuple[Array, Array]], dtype: np.dtype, wanted: Any
) -> tuple[Array, Array]:
    """The factor with the diagonal raised by the least share that has one; and if that is small."""
    precision = constants.Precision.of(dtype)

    def tried(shift: Any) -> tuple[Array, Array, Array]:
        factor, found = attempt(shift)
        return factor, wanted & ~found & (shift < constants.LARGEST_SHIFT), shift

    first = tried(dtype.type(precision.short_sum))
    factor, _, shift = while_loop(
        lambda carry: carry[1], lambda carry: tried(constants.SHIFT_GROWTH * carry[2]), first
    )
    return factor, shift <= precision.loose
