"""Constrained convex optimisation in JAX, without projecting onto the constraints."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import sets as sets
    from ._methods.airig import AIRIG as AIRIG
    from ._methods.baselines import SAGA as SAGA
    from ._methods.baselines import ProjectedIG as ProjectedIG
    from ._methods.baselines import ProximalIAG as ProximalIAG
    from ._methods.driver import init as init
    from ._methods.driver import run as run
    from ._methods.driver import step as step
    from ._methods.theorem import theorem_bounds as theorem_bounds
    from ._problem.problem import Problem as Problem
    from ._problem.result import Result as Result
    from ._problem.result import Status as Status
    from ._problem.sharding import shard as shard
    from ._problem.terms import Absolute as Absolute
    from ._problem.terms import Cost as Cost
    from ._problem.terms import Equality as Equality
    from ._problem.terms import Hinge as Hinge
    from ._problem.terms import Inequality as Inequality
    from ._solvers.checkpoint import load_state as load_state
    from ._solvers.checkpoint import save_state as save_state
    from ._solvers.solve import solve as solve
    from ._solvers.transformation import averaged_params as averaged_params
    from ._solvers.transformation import constrained as constrained
    from ._solvers.tune import tune as tune

__version__ = "0.1.0"

# Names load at their first use, so that `airig --help` does not wait for JAX.
_NAMES_BY_MODULE = {
    "_methods.airig": ("AIRIG",),
    "_methods.baselines": ("ProjectedIG", "ProximalIAG", "SAGA"),
    "_methods.driver": ("init", "run", "step"),
    "_methods.theorem": ("theorem_bounds",),
    "_problem.problem": ("Problem",),
    "_problem.result": ("Result", "Status"),
    "_problem.sharding": ("shard",),
    "_problem.terms": ("Absolute", "Cost", "Equality", "Hinge", "Inequality"),
    "_solvers.checkpoint": ("load_state", "save_state"),
    "_solvers.solve": ("solve",),
    "_solvers.transformation": ("averaged_params", "constrained"),
    "_solvers.tune": ("tune",),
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
