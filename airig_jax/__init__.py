"""Constrained convex optimisation in JAX, without projecting onto the constraints."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import sets as sets
    from ._baselines.methods import SAGA as SAGA
    from ._baselines.methods import ProjectedIG as ProjectedIG
    from ._baselines.methods import ProximalIAG as ProximalIAG
    from ._incremental.airig import AIRIG as AIRIG
    from ._incremental.driver import RunState as RunState
    from ._incremental.driver import init as init
    from ._incremental.driver import run as run
    from ._incremental.driver import step as step
    from ._incremental.method import Method as Method
    from ._incremental.theorem import TheoremBounds as TheoremBounds
    from ._incremental.theorem import theorem_bounds as theorem_bounds
    from ._incremental.transformation import averaged_params as averaged_params
    from ._incremental.transformation import constrained as constrained
    from ._incremental.tune import Search as Search
    from ._incremental.tune import tune as tune
    from ._problem.problem import Problem as Problem
    from ._problem.result import History as History
    from ._problem.result import Result as Result
    from ._problem.result import Status as Status
    from ._problem.result import Work as Work
    from ._problem.sharding import shard as shard
    from ._problem.terms import Absolute as Absolute
    from ._problem.terms import Cost as Cost
    from ._problem.terms import Equality as Equality
    from ._problem.terms import Hinge as Hinge
    from ._problem.terms import Inequality as Inequality
    from ._problem.terms import Term as Term
    from ._solve.solve import solve as solve
    from ._solve.state import SolveState as SolveState
    from ._storage.checkpoint import load_state as load_state
    from ._storage.checkpoint import save_state as save_state

__version__ = "0.3.0"

# Names load at their first use, so that `airig --help` does not wait for JAX.
_NAMES_BY_MODULE = {
    "_baselines.methods": ("ProjectedIG", "ProximalIAG", "SAGA"),
    "_incremental.airig": ("AIRIG",),
    "_incremental.driver": ("RunState", "init", "run", "step"),
    "_incremental.method": ("Method",),
    "_incremental.theorem": ("TheoremBounds", "theorem_bounds"),
    "_incremental.transformation": ("averaged_params", "constrained"),
    "_incremental.tune": ("Search", "tune"),
    "_problem.problem": ("Problem",),
    "_problem.result": ("History", "Result", "Status", "Work"),
    "_problem.sharding": ("shard",),
    "_problem.terms": ("Absolute", "Cost", "Equality", "Hinge", "Inequality", "Term"),
    "_solve.solve": ("solve",),
    "_solve.state": ("SolveState",),
    "_storage.checkpoint": ("load_state", "save_state"),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted([*_MODULE_OF, "sets"])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("sets", "estimators"):
            return importlib.import_module(f".{name}", __name__)
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)
        globals()[name] = value
        return value
