"""The five kinds of term. Each is a set of rows with an interval for their multipliers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .arguments import copied, copied_data
from .trees import STATIC, PyTree, is_partial, pytree


@dataclass(frozen=True, eq=False)
class Term:
    """A function of x and one record, applied to every record of `data`.

    It is the common type of the five kinds of term, and is not used by itself. It copies the
    NumPy, SciPy and pandas arrays that it is given, also as arguments of a `Partial`.

    Args:
        fn: `fn(x, record)`, or `fn(x)` without data. Each entry of its result is a row.
        data: a pytree of arrays or SciPy sparse matrices whose leading axis counts records.
        name: what error messages call the term.
    """

    fn: Callable[..., Any]
    data: PyTree = None
    name: str | None = field(default=None, kw_only=True, metadata=STATIC)

    # A weighted term's interval is this one times its weight.
    _interval: ClassVar[tuple[float, float]]
    _is_constraint: ClassVar[bool] = False

    def __post_init__(self) -> None:
        fn = copied(self.fn) if is_partial(self.fn) else self.fn
        vars(self).update(fn=fn, data=copied_data(self.data))


@dataclass(frozen=True, eq=False)
class WeightedTerm(Term):
    weight: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(weight=copied(self.weight))


@pytree
class Cost(Term):
    """Adds the sum of its rows, which may be any convex functions, to the objective."""

    _interval = (1.0, 1.0)


@pytree
class Hinge(WeightedTerm):
    """Adds weight · max(0, row) to the objective; `weight` is a scalar or one per record."""

    _interval = (0.0, 1.0)


@pytree
class Absolute(WeightedTerm):
    """Adds weight · |row| to the objective; `weight` is a scalar or one per record."""

    _interval = (-1.0, 1.0)


@pytree
class Inequality(Term):
    """Requires row ≤ 0 of each of its convex rows."""

    _interval = (0.0, np.inf)
    _is_constraint = True


@pytree
class Equality(Term):
    """Requires row = 0 of each of its affine rows."""

    _interval = (-np.inf, np.inf)
    _is_constraint = True


def describe(term: Term, position: str) -> str:
    """How messages name a term, such as `constraints[1] (Inequality budget)`."""
    fn: Any = term.fn
    while hasattr(fn, "func"):
        fn = fn.func
    name = term.name or getattr(fn, "__name__", "<lambda>")
    return f"{position} ({type(term).__name__}{'' if name == '<lambda>' else ' ' + name})"
