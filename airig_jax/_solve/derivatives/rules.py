"""`solve` as one pure program, whose derivatives are taken at the solution or at a smoothed one."""

import functools
import math
from typing import Any, cast

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..._problem.problem import Problem
from ..._problem.result import Result, Status
from ..._problem.trees import replace
from ..._tracing.context import Tracer, own_infinities
from ..._tracing.programs import Programs
from .. import constants, program
from ..arrays import Arrays
from ..merit.merit import Merit
from ..start import Start
from ..state import Settings, State, opened
from ..systems.plan import SystemPlan
from .failures import contained
from .linearisation import Point, Solution, tangents_at
from .smoothing import smoothed_point

_same = jax.jit(lambda array: array)


def differentiable_solve(
    problem: Problem, plan: SystemPlan, start: Start, settings: Settings, smoothing: Array | None
) -> Result:
    leaves, structure = jax.tree.flatten(problem)
    # Under `jit`, a `custom_jvp` fails on a NumPy array that `vmap` has passed on untouched.
    staged = {id(leaf): _same(leaf) for leaf in leaves if isinstance(leaf, Tracer)}
    leaves = [staged.get(id(leaf), leaf) for leaf in leaves]
    # The solution does not depend on where the search for it began.
    return _solve(structure, plan, leaves, *lax.stop_gradient((start, settings, smoothing)))[0]


def _whole_solve(problem: Problem, plan: SystemPlan, start: Start, settings: Settings) -> Any:
    """Under `vmap` on a CPU, large members go in turn: each stays in the cache, and none waits."""
    entries = sum(math.prod(site.shape) for site in Merit(problem).sites)
    on_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    member: Any = functools.partial(_one_solve, plan)
    if on_one_cpu and entries >= constants.LARGE_MEMBER:
        member = jax.custom_batching.sequential_vmap(member)
    return member(problem, start, settings)


def _one_solve(
    plan: SystemPlan, problem: Problem, start: Start, settings: Settings
) -> tuple[Result, Point]:
    state = program.begin(problem, start, settings)
    if program.has_working_sets(plan, state, settings):
        state = program.advance(problem, plan, True, state, settings)
    state = program.advance(problem, plan, False, state, settings)
    result = program.finish(problem, plan, state, np.int32(Status.MAX_EPOCHS), settings.tol)
    # The step from the answer was within the tolerance, so its end is far more exact.
    solution = Solution(state.x, state.multipliers)
    return result, Point(solution, state.course.phase == int(Status.SOLVED), None)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    structure: Any, plan: SystemPlan, leaves: Arrays, start: Start, settings: Settings, _: Any
) -> Any:
    return Programs(structure.unflatten(leaves)).call(_whole_solve, start, settings, static=(plan,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _smoothed(
    structure: Any, plan: SystemPlan, leaves: Arrays, state: State, smoothing: Array
) -> Any:
    programs = Programs(structure.unflatten(leaves))
    return programs.call(smoothed_point, state, smoothing, static=(plan,))


@own_infinities()
def _solve_jvp(structure: Any, plan: SystemPlan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (leaves, *_, smoothing), found = primals, _solve(structure, plan, *primals)
    # The logbook is not needed, and JAX's debugging modes would report its empty slots.
    state, point = opened(found[0].state)._replace(logbook=cast(Any, None), fold=None), found[1]
    if smoothing is not None:
        point = _smoothed(structure, plan, leaves, state, smoothing)
    changes, moved = _tangents(structure, plan, leaves, tangents[0], state, point)
    still = zero_from_primal(found, symbolic_zeros=True)
    return found, (replace(still[0], **changes), still[1]._replace(solution=moved))


@own_infinities()
def _smoothed_jvp(structure: Any, plan: SystemPlan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Only second derivatives need it."""
    point = _smoothed(structure, plan, *primals)
    _, moved = _tangents(structure, plan, primals[0], tangents[0], primals[1], point)
    return point, zero_from_primal(point, symbolic_zeros=True)._replace(solution=moved)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
_smoothed.defjvp(_smoothed_jvp, symbolic_zeros=True)


def _tangents(
    structure: Any, plan: SystemPlan, leaves: Arrays, tangents: Arrays, state: State, point: Point
) -> tuple[dict[str, Any], Solution]:
    moving = {i: leaf for i, leaf in enumerate(tangents) if not isinstance(leaf, SymbolicZero)}
    programs = Programs(structure.unflatten(leaves))
    return programs.call(_contained_tangents, moving, state, point, static=(plan,))


def _contained_tangents(
    problem: Problem, plan: SystemPlan, moving: dict[int, Array], state: State, point: Point
) -> tuple[dict[str, Any], Solution]:
    linear = functools.partial(tangents_at, plan)
    # Reverse mode then keeps only the solution until the backward pass, and no factor.
    whole = jax.checkpoint(contained, prevent_cse=False, static_argnums=1)
    return whole(point.found, linear, (problem, state, point), moving)
