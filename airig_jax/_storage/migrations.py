"""Bringing the arrays of older checkpoints to the current format. Those of `run` are unchanged."""

from typing import Any

import jax
import numpy as np

from .._problem.bound import BoundProblem
from .._problem.functions import map_domain
from .._problem.problem import Problem
from .._problem.sets import Simplex
from .solve_state import Arrays

# Version 1's codes: the status of a solve that had not ended, and the phases that had an objective.
_RUNNING, _OPTIMISING = -1, (0, 1, 4)


def solve_from_version_1(arrays: Arrays, problem: Problem) -> Arrays:
    """The core of a file that held every field of its solver's state."""
    old = {key.removeprefix("state."): array for key, array in arrays.items()}
    optimising = int(old["phase"]) in _OPTIMISING
    midway = optimising and old["status"] == _RUNNING
    source = "" if midway else "best."
    useful = midway or (optimising and old["best.error"] < 1)
    core = {
        "x": old[f"{source}x"],
        "rho": old["penalty"] if useful else np.zeros_like(old["penalty"]),
        "guarded": np.asarray(old["barrier"] > 0),
        "slope": old["scales.slope"],
        **{key: array for key, array in old.items() if key.startswith("work.")},
        **{
            key: column[: old["history_length"]]
            for key, column in old.items()
            if key.startswith("history.")
        },
    }

    # It numbered the terms' rows and then the bounds, and knew a simplex by its normal vector.
    bound = BoundProblem(problem, flat=True)
    terms = [term for term in bound.terms if not term.rows.is_cost]
    for index, term in enumerate(terms):
        rows = old[f"{source}multipliers.rows.{index}"]
        core[f"multipliers.{term.name}"] = term.without_padding(rows)
    if f"{source}multipliers.rows.{len(terms)}" in old:
        core["multipliers.bounds"] = old[f"{source}multipliers.rows.{len(terms)}"]
    if f"{source}multipliers.coupling" in old:
        core |= _split_normal(old[f"{source}multipliers.coupling"], bound)
    return {f"core.{key}": array for key, array in core.items()}


def _split_normal(normal: np.ndarray, bound: BoundProblem) -> Arrays:
    planes = []

    def without_plane(set_: Any, part: Any) -> Any:
        if not isinstance(set_, Simplex):
            return part
        planes.append(bound.ravel(part).mean())
        return jax.tree.map(np.zeros_like, part)

    rest = bound.ravel(map_domain(without_plane, bound.problem.domain, bound.unravel(normal)))
    return {"multipliers.planes": np.array(planes, normal.dtype), "multipliers.coupling": rest}
