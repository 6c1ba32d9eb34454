"""`solve`: a checked answer with nothing to tune."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.bound import BoundProblem
from .._problem.differentiability import check_derivatives
from .._problem.meshes import apart_from_callers_mesh, as_caller
from .._problem.problem import Problem, prepare
from .._problem.result import Result
from .._problem.trees import (
    PyTree,
    as_floats,
    cast_floats,
    dtype_of,
    replace,
    require,
    require_count,
    require_like,
)
from .._tracing.context import on_host, own_infinities, own_transfers
from . import host
from .compiler import is_on_one_cpu
from .constants import DEFAULT_TOL
from .derivatives.rules import differentiable_solve
from .results import unrecognised_kinks
from .start import Start, blank_state
from .state import Settings, SolveState, State, opened
from .systems.plan import plan_for
from .verdicts.affinity import check_equalities

P = ParamSpec("P")


def _in_any_debugging_mode(fn: Callable[P, Result]) -> Callable[P, Result]:
    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        with own_transfers(), own_infinities():
            result = fn(*args, **kwargs)
        if not (jax.debug_nans.value or jax.debug_infs.value):
            return result
        # These mark empty slots with NaN and ∞, which a `jit` that returned them would report.
        with own_transfers(), own_infinities():
            history, state = jax.tree.map(jnp.nan_to_num, (result.history, result.state))
        return replace(result, history=history, state=state)

    return call


@_in_any_debugging_mode
@apart_from_callers_mesh
def solve(
    problem: Problem,
    x0: PyTree,
    tol: Any = None,
    *,
    max_epochs: int = 20_000,
    polish: bool = True,
    airig_epochs: int | None = None,
    warm_start: Result | None = None,
    state: SolveState | None = None,
    smoothing: Any = None,
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Solve to a tolerance, by Newton steps on the problem with its kinks and limits rounded.

    It works inside `jit`, `vmap` and `grad`. Outside them, Ctrl-C returns the best point so far.

    Args:
        problem: a convex problem.
        x0: the start, a pytree of float arrays, whose structure and dtype the answer takes. A
            list of numbers is one array, unless the problem can take it as a pytree.
        tol: `SOLVED` means that the violation, and the relative stationarity residual and duality
            gap, are at most this. The default is 1e-6 in float64 and 1e-4 in float32.
        max_epochs: stop once this call has made about so many passes over the data.
        polish: False takes no Newton steps and keeps to aIR-IG, which seldom reaches `tol`.
        airig_epochs: epochs of aIR-IG before the Newton steps of a cold start. The default is none.
        warm_start: an earlier result, perhaps of slightly different data, to start from in place
            of `x0`.
        state: an earlier `result.state` of this problem, to go on from where that stopped.
        smoothing: a weight μ ≥ 0, in the objective's units. The result stays exact, but has the
            derivatives of the problem with a log barrier of weight μ on each inequality and bound,
            and each kink rounded to match. It may be traced.
        time_limit: seconds, compilation included, after which to return `INTERRUPTED`.
        progress: show a bar on standard error.
        callback: called a few times a second with the result so far. It and the two before it
            work only outside `jit`, `vmap` and `grad`.

    Returns:
        A `Result`. Check its `success` or `status` before you use its `x`.
    """
    problem, x0 = prepare(problem, x0)
    dtype = dtype_of(x0)
    tol = _scalar(DEFAULT_TOL[dtype] if tol is None else tol, "tol")
    require(tol, lambda tol: (tol > 0) & (tol < np.inf), "tol must be positive and finite")
    if smoothing is not None:
        smoothing = _scalar(smoothing, "smoothing")
        require(smoothing, lambda mu: (mu >= 0) & (mu < np.inf), "smoothing must be finite and ≥ 0")
    max_epochs = min(require_count(max_epochs, "max_epochs", least=1), 2**30)
    if time_limit is not None:
        require(as_floats(time_limit, "time_limit"), lambda t: t >= 0, "time_limit must be ≥ 0")
    if state is not None and not isinstance(state, SolveState):
        raise TypeError("state must be the state of a result of solve; for run's, use warm_start")
    earlier = None
    if warm_start is not None:
        if state is not None:
            raise ValueError("pass warm_start or state, not both")
        x0, earlier = _warm_start(warm_start, x0)

    check_derivatives(problem, second=bool(polish))
    resumed = None if state is None else opened(state)
    if resumed is not None:
        require_like(resumed, blank_state(problem), "state belongs to another problem or x0")
    check_equalities(problem)

    bound, done = BoundProblem(problem), np.int32(0) if resumed is None else resumed.epochs
    for term in bound.terms if polish else ():
        for refusal in term.rows.kinks.refusals:
            raise ValueError(
                f"{term.rows.label} is too large for solve: {refusal}. run has no limit"
            )
    airig_epochs = 0 if airig_epochs is None else airig_epochs
    airig_epochs = min(require_count(airig_epochs, "airig_epochs", least=0), 2**30)
    uses_airig = not polish or airig_epochs > 0 or bool(unrecognised_kinks(bound))
    limits = cast_floats(tol, dtype), done + np.int32(max_epochs), np.int32(airig_epochs)
    settings, start = Settings(*limits, bool(polish), uses_airig), Start(x0, earlier, resumed)
    plan = plan_for(bound, on_host() and is_on_one_cpu(problem))
    if on_host():
        watching = time_limit, progress, None if callback is None else as_caller(callback)
        return host.drive(problem, plan, start, jax.device_get(settings), *watching)
    if time_limit is not None or progress or callback is not None:
        raise ValueError("time_limit, progress and callback work only outside jit, vmap and grad")
    return differentiable_solve(problem, plan, start, settings, cast_floats(smoothing, dtype))


def _scalar(value: Any, name: str) -> Any:
    value = as_floats(value, name)
    if np.ndim(value):
        raise ValueError(f"{name} must be a scalar, but has shape {np.shape(value)}")
    return value


def _warm_start(result: Result, x0: PyTree) -> tuple[PyTree, State | None]:
    if not isinstance(result, Result):
        raise TypeError(f"warm_start must be a Result, not {type(result).__name__}")
    state = opened(result.state) if isinstance(result.state, SolveState) else None
    x, state = cast_floats((result.x, state), dtype_of(x0))
    require_like(x, x0, "warm_start's x does not match x0")
    return x, state
