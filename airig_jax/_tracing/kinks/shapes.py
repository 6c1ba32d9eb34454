"""The kinks that a solver is told of."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from ..form import ArrayType, Op

ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Shape(enum.Enum):
    """What a kink computes from its inputs. A vector, or a matrix row by row, is a last axis."""

    NORM = enum.auto()  # (z,): its length; or (z, signs): the root of Σ signs · z²
    LENGTH = enum.auto()  # (norm,): a norm that has been computed plainly, as a vector of one entry
    PAIR = enum.auto()  # (a, b): the larger
    LARGEST = enum.auto()  # (z,): its largest entry
    CHOICE = enum.auto()  # (a, b, left, right, flag): a if flag, which says that left > right
    LARGEST_SUM = enum.auto()  # (z,): the sum of its `counts` largest entries
    EIGENVALUES = enum.auto()  # (z,): the same for the eigenvalues of a symmetric matrix
    DETERMINANT = enum.auto()  # (z,): −log |det| of a definite matrix


class Kink(NamedTuple):
    """The signature of an operation named `KINK`."""

    shape: Shape
    sign: int = 1  # −1 makes a maximum a minimum
    counts: tuple[int, ...] = ()  # one for each place along the last axis of the result


def is_round(types: Sequence[ArrayType], op: Op) -> bool:
    """Whether a kink is curved away from its corner."""
    shape = op.signature.shape
    if shape is Shape.NORM:
        return types[op.inputs[0]].shape[-1] > 1
    return shape in (Shape.LENGTH, Shape.EIGENVALUES, Shape.DETERMINANT)
