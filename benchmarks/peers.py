"""`solve` and other solvers behind one interface.

Each function builds its solver's input and returns the call to be timed, so a peer is charged for
its own set-up and iterations, but not for modelling or for compiling.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import threadpoolctl

import airig_jax as airig

from . import conic
from .isolated import Job, Measured
from .timing import seconds
from .workloads import CVAR_LEVEL, GROUP_LIMIT, GROUP_RIDGE, SVM_C, Workload, flat

ACCURACY = 1e-5  # of the objective and the violation, for an answer to count


class Answer(NamedTuple):
    x: np.ndarray
    status: str  # "solved", "infeasible", "unbounded", or the solver's own words
    work: str


class Checked(NamedTuple):
    objective: float
    violation: float
    status: str
    work: str


Call = Callable[[], Answer]


def by_solve(problem: airig.Problem, x0: Any, jitted: bool = False, **options: Any) -> Call:
    solve = partial(airig.solve, **options)
    if jitted:
        solve, problem = jax.jit(solve), jax.block_until_ready(jax.device_put(problem))

    def call() -> Answer:
        result = solve(problem, x0)
        work = f"{np.asarray(result.work.newton_steps)} steps, {np.asarray(result.epochs)} epochs"
        return Answer(flat(result.x), airig.Status(int(result.status)).name.lower(), work)

    return call


def by_scs(form: conic.Conic, eps: float = 1e-4, time_limit: float = 0) -> Call:
    import scs  # the tests use this file without it

    data = {"P": sp.csc_matrix(form.P), "A": sp.csc_matrix(form.A), "b": form.b, "c": form.q}
    cone = {
        "z": form.zeros,
        "l": form.nonnegatives,
        "q": list(form.second_order),
        "s": list(form.semidefinite),
        "ep": form.exponentials,
    }
    options = {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": time_limit, "verbose": False}

    def call() -> Answer:
        result = scs.SCS(data, cone, **options).solve()
        info = result["info"]
        return Answer(result["x"][: form.size], info["status"], f"{info['iter']} iterations")

    return call


def by_clarabel(form: conic.Conic, time_limit: float = np.inf, tol: float = 1e-8) -> Call:
    cones = [
        clarabel.ZeroConeT(form.zeros),
        clarabel.NonnegativeConeT(form.nonnegatives),
        *map(clarabel.SecondOrderConeT, form.second_order),
        *map(clarabel.PSDTriangleConeT, form.semidefinite),
        *[clarabel.ExponentialConeT()] * form.exponentials,
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    names = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}

    def call() -> Answer:
        result = clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings).solve()
        status = names.get(str(result.status), str(result.status))
        return Answer(np.array(result.x[: form.size]), status, f"{result.iterations} iterations")

    return call


def by_mpax(form: conic.Conic) -> Call:
    """For LPs and QPs, at its default tolerance of 1e-4."""
    import mpax  # slow to import, as is scikit-learn below
    from jax.experimental.sparse import BCOO
    from mpax.utils import TerminationStatus

    # Rows with one entry and no right side say z ≥ 0, and MPAX is faster with those as bounds.
    A = form.A.tocsr()
    bound = (np.diff(A.indptr) == 1) & (form.b == 0)
    lower, upper = np.full((2, len(form.q)), [[-np.inf], [np.inf]])
    lower[A[bound].indices] = 0
    A, b, split = A[~bound], form.b[~bound], form.zeros
    P, E, G = map(BCOO.from_scipy_sparse, (form.P, A[:split], -A[split:]))
    arrays = jax.device_put((P, form.q, E, b[:split], G, -b[split:], lower, upper))

    def optimize(P: Any, *rest: Any) -> Any:
        if P.nse:
            return mpax.raPDHG().optimize(mpax.create_qp(P, *rest))
        return mpax.r2HPDHG().optimize(mpax.create_lp(*rest))

    compiled = jax.jit(optimize).lower(*arrays).compile()

    def call() -> Answer:
        result = compiled(*arrays)
        status = TerminationStatus(int(result.termination_status)).name.lower()
        x, work = np.array(result.primal_solution), f"{result.iteration_count} iterations"
        return Answer(x[: form.size], "solved" if status == "optimal" else status, work)

    return call


def by_linear_svc(features: Any, labels: np.ndarray) -> Call:
    """LIBLINEAR at its defaults. It also penalises the intercept, which costs it a small error."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import LinearSVC

    def call() -> Answer:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = LinearSVC(C=SVM_C, loss="hinge", random_state=0).fit(features, labels)
        status = "solved" if model.n_iter_ < model.max_iter else "iteration limit"
        return Answer(np.r_[model.coef_[0], model.intercept_], status, f"{model.n_iter_} epochs")

    return call


def by_scipy(workload: Workload, method: str, optimum: float) -> Call:
    """On x alone, with hinges left as kinks, at the loosest `ftol` that comes near the optimum.

    It cannot tell that it has arrived, and is not charged for the search for that setting.
    """
    x0, data = flat(workload.x0), jax.device_put(workload.data)

    def compiled(fn: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        program = jax.jit(fn).lower(x0, *data).compile()
        return lambda x: jax.tree.map(np.array, program(x, *data))

    objective, slack, slack_jacobian = _SMALL_FORMS[workload.name]
    value_and_grad, limits = compiled(jax.value_and_grad(objective)), {}
    if slack is not None:
        functions = {"fun": compiled(slack), "jac": compiled(slack_jacobian)}
        limits["constraints"] = {"type": "eq" if workload.name == "cvar" else "ineq", **functions}
    if workload.name == "cvar":
        limits["bounds"] = [(0, None)] * (len(x0) - 1) + [(None, None)]

    def call(ftol: float, threads: int | None) -> Answer:
        options = {"maxiter": 5000, "ftol": ftol} | ({"gtol": 0} if method == "L-BFGS-B" else {})
        with pools.limit(limits=threads):
            result = scipy.optimize.minimize(
                value_and_grad, x0, jac=True, method=method, options=options, **limits
            )
        status = "solved" if result.success else result.message
        return Answer(result.x, status, f"{result.nit} iterations at ftol {ftol:g}")

    pools = threadpoolctl.ThreadpoolController()
    for ftol in 10.0 ** -np.arange(4, 13):
        alone, answer = seconds(partial(call, ftol, 1))
        value, violation = workload.check(answer.x)
        if max(relative_error(value, optimum), violation) <= ACCURACY:
            break
    # The threads of BLAS compete with XLA's, so one is often faster than all.
    return partial(call, ftol, 1 if alone < seconds(partial(call, ftol, None))[0] else None)


def _svm_objective(x: Any, features: Any, labels: Any) -> Any:
    hinges = jax.nn.relu(1 - labels * (features @ x[:-1] + x[-1]))
    # As a mean, whose gradient suits SLSQP's first step of unit length.
    return (x[:-1] @ x[:-1] / 2 + SVM_C * hinges.sum()) / (SVM_C * len(labels))


def _robust_slack(x: Any, a: Any, s: Any, b: Any, c: Any) -> Any:
    return b - a @ x - jnp.linalg.norm(s * x, axis=1)


def _robust_jacobian(x: Any, a: Any, s: Any, b: Any, c: Any) -> Any:
    return -a - s * s * x / jnp.linalg.norm(s * x, axis=1, keepdims=True)


def _cvar_objective(x: Any, returns: Any) -> Any:
    return x[-1] + jax.nn.relu(-(returns @ x[:-1]) - x[-1]).mean() / (1 - CVAR_LEVEL)


def _budget(x: Any, returns: Any) -> Any:
    return x[:-1].sum() - 1


def _losses(x: Any, features: Any, labels: Any) -> Any:
    return jax.nn.softplus(-labels * (features @ x[:-1] + x[-1]))


def _groups_objective(x: Any, features: Any, labels: Any, shares: Any) -> Any:
    return _losses(x, features, labels).mean() + GROUP_RIDGE * x[:-1] @ x[:-1]


def _group_slack(x: Any, features: Any, labels: Any, shares: Any) -> Any:
    return GROUP_LIMIT - (_losses(x, features, labels) * shares).sum(axis=-1)


# The objective, the constraints and their Jacobian, which takes one pass over the data.
_SMALL_FORMS = {
    "svm": (_svm_objective, None, None),
    "robust": (lambda x, a, s, b, c: c @ x, _robust_slack, _robust_jacobian),
    "cvar": (_cvar_objective, _budget, jax.grad(_budget)),
    "groups": (_groups_objective, _group_slack, jax.vmap(jax.grad(_group_slack), (None, 0, 0, 0))),
}

PEERS: dict[str, Callable[[Workload], Call]] = {
    "SCS": lambda work: by_scs(conic.FORMS[work.name](*work.data)),
    "Clarabel": lambda work: by_clarabel(conic.FORMS[work.name](*work.data)),
    "MPAX": lambda work: by_mpax(conic.FORMS[work.name](*work.data)),
    "LinearSVC": lambda work: by_linear_svc(*work.data),
}


def job_for(work: Workload, solver: str, **options: Any) -> Job:
    """A job for one of `PEERS`, or else for `solve` with `options`."""
    if solver in PEERS:
        return checked_job(work, PEERS[solver](work))
    return checked_job(work, by_solve(work.problem, work.x0, **options), compiles=True)


def checked_job(work: Workload, call: Call, compiles: bool = False) -> Job:
    def check(answer: Answer) -> Checked:
        return Checked(*map(float, work.check(answer.x)), answer.status, answer.work)

    return Job(call, check, compiles)


def relative_error(objective: Any, optimum: Any) -> Any:
    return abs(objective - optimum) / (1 + abs(optimum))


COLUMNS = ["status", "work", "warm, s", "cold, s", "peak, GiB", "objective error", "violation"]


def cells(run: Measured, optimum: float) -> list[Any]:
    """One run under `COLUMNS`."""
    if run.failure:
        return [run.failure, *[""] * (len(COLUMNS) - 1)]
    objective, violation, status, work = run.report
    error = relative_error(objective, optimum)
    return [status, work, run.warm, run.cold, run.peak, f"{error:.1e}", f"{violation:.1e}"]
