"""What `run` and `solve` return."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from .trees import STATIC, PyTree, concrete, pytree


class Status(enum.IntEnum):
    """Why a solver stopped. Results hold its integer, which survives `jit` and `vmap`."""

    SOLVED = 0
    MAX_EPOCHS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NON_FINITE = 4
    STALLED = 5
    INTERRUPTED = 6

    @property
    def message(self) -> str:
        """What happened, in any solver and dtype. `Result.message` can advise more closely."""
        return _MESSAGES[self]


class Doubt(enum.IntEnum):
    """Why a verdict was last withheld."""

    NONE = 0
    VALUES = 1
    ROUNDING = 2
    CURVATURE = 3
    CANCELLING = 4
    ORDER = 5


_DOUBTS = {
    Doubt.VALUES: (
        "Values near x contradict the slopes there: a function is not convex, or a derivative rule "
        "or stop_gradient is wrong."
    ),
    Doubt.ROUNDING: (
        "Rounding near x is larger than the tolerance: centre the variables, and divide large "
        "constraints by their size."
    ),
    Doubt.CURVATURE: "A function curves downward at x, so it is not convex.",
    Doubt.CANCELLING: "Two kinks cancel at x; write the function with one.",
    Doubt.ORDER: (
        "A function of sorted entries, eigenvalues or singular values is not convex: a larger one "
        "must not count for less than a smaller one, as it does in a median."
    ),
}
_MESSAGES = {
    Status.SOLVED: "Feasibility, stationarity and the duality gap are all within the tolerance.",
    Status.MAX_EPOCHS: (
        "The epochs ran out, and x is not known to be optimal. To go on, pass state=result.state."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all hold. x is a point of least violation, and result.violations "
        "shows which terms and records are at fault: relax or remove some of them."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit over the feasible set. Check its sign, and look for a "
        "missing constraint, bound or regulariser."
    ),
    Status.NON_FINITE: (
        "A value became NaN or infinite; x is a point from before that, or the start. Start where "
        "every function is defined, and keep x there with a domain."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerance; x is the best point seen. Check that every "
        "function is convex, or loosen tol."
    ),
    Status.INTERRUPTED: (
        "The time limit or Ctrl-C stopped the solve; x is the best point seen. To go on, pass "
        "state=result.state."
    ),
}
_FOR_RUN = {
    Status.MAX_EPOCHS: "This is how run always ends, as it checks nothing; solve does check.",
    Status.NON_FINITE: "If the steps diverged, shorten them: lower the method's gamma0 or gamma.",
}
_MORE_EPOCHS = "Or raise max_epochs."
_NO_NEWTON_STEPS = (
    "Only aIR-IG was used, which gives few digits. For Newton steps, pass neither polish=False nor "
    "airig_epochs."
)
_MORE_DIGITS = (
    "The tolerance may be out of reach in float32: use float64, with jax_enable_x64 and an x0 of "
    "that dtype."
)
_INDEFINITE = (
    "A determinant or a Cholesky factor needs a definite matrix at the start, such as the "
    "identity: {}."
)
_UNRECOGNISED = (
    "An optimum on a kink of these operations cannot be checked, so write them with abs, max, "
    "sort or norms if you can: {}."
)


@pytree
@dataclass(frozen=True, eq=False)
class History:
    """Measurements along the way, one entry for each recorded `epoch`."""

    epoch: Array
    objective: Array
    violation: Array
    phi: Array


@pytree
@dataclass(frozen=True, eq=False)
class Work:
    """What each phase of `solve` did."""

    airig_epochs: Array
    polish_epochs: Array  # passes over the data that the Newton steps made
    newton_steps: Array
    # How they were solved for: "dense", "sparse" or "matrix-free".
    system: str | None = field(default=None, metadata=STATIC)


@pytree
@dataclass(frozen=True, eq=False)
class Result:
    """The answer, with `objective` and `violation` measured at `x` in the user's units.

    Attributes:
        x: the point, with the structure and dtype of the start. From `run` it is the average.
        objective: the sum of the objective's terms.
        violation: the largest violation of any constraint row or of `nonnegative`.
        status: the integer of a `Status`.
        epochs: passes over the data so far, those before a resume included.
        history: a `History`, or None if `run` was not asked for one.
        state: what `run` or `solve` resumes from.
        last: from `run`, the last iterate.
        multipliers: from `solve`, one array for each constraint term, shaped like its rows.
        violations: from `solve`, how far each constraint row is from holding, shaped likewise.
        work: from `solve`, what each phase did.
        stationarity, gap: from `solve`, the Lagrangian's relative gradient and the relative duality
            gap. `SOLVED` needs both within the tolerance.
        objective_multipliers: from `solve`, an array for each `Hinge` or `Absolute` term of the
            objective, shaped like its rows, and None for each `Cost`.
        bound_multipliers: from `solve`, shaped like x: positive where an upper bound holds it, and
            negative where a lower one does.
    """

    x: PyTree
    objective: Array
    violation: Array
    status: Array
    epochs: Array
    history: History | None = field(repr=False)
    state: Any = field(repr=False)
    last: PyTree = field(default=None, repr=False)
    multipliers: tuple[Array, ...] | None = field(default=None, repr=False)
    violations: tuple[Array, ...] | None = field(default=None, repr=False)
    work: Work | None = None
    stationarity: Array | None = field(default=None, repr=False)
    gap: Array | None = field(default=None, repr=False)
    objective_multipliers: tuple[Array | None, ...] | None = field(default=None, repr=False)
    bound_multipliers: PyTree = field(default=None, repr=False)
    _doubt: Array | None = field(default=None, repr=False)
    # The terms that may have kinks without multipliers, each with the operations at fault.
    _kinks: tuple[str, ...] = field(default=(), repr=False, metadata=STATIC)
    _determinants: tuple[str, ...] = field(default=(), repr=False, metadata=STATIC)  # their terms

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    @property
    def message(self) -> str:
        """What happened and what to try, for a single result outside `jit`, `vmap` and `grad`."""
        code = concrete(self.status)
        if code is None or code.ndim:
            raise ValueError("message needs one concrete result; use Status(code).message")
        status = Status(int(code))
        return " ".join([status.message, *self._advice(status)])

    def _advice(self, status: Status) -> Iterator[str]:
        """What holds only for this result's solver, dtype and functions."""
        if self.work is None:
            yield from [_FOR_RUN[status]] if status in _FOR_RUN else []
            return
        if status == Status.NON_FINITE and self._determinants:
            yield _INDEFINITE.format("; ".join(self._determinants))
        if status not in (Status.STALLED, Status.MAX_EPOCHS):
            return
        if status == Status.MAX_EPOCHS:
            yield _MORE_EPOCHS
        doubt = Doubt.NONE if self._doubt is None else Doubt(int(self._doubt))
        if doubt:
            yield _DOUBTS[doubt]
        if int(self.work.airig_epochs) and not int(self.work.newton_steps):
            yield _NO_NEWTON_STEPS
        elif self.objective.dtype == "float32" and (
            status == Status.STALLED or doubt == Doubt.ROUNDING
        ):
            yield _MORE_DIGITS
        if self._kinks:
            yield _UNRECOGNISED.format("; ".join(self._kinks))
