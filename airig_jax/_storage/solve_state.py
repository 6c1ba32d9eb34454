"""A state of `solve` as arrays: a stable core, and a block for exact resumption.

The names under `exact` follow the solver, and are used only by the same solver in the same setting.
Those under `core` are the file format:

- `x`, as one vector;
- `multipliers.termN`, `.bounds`, `.planes` and `.setN`, and `.termN.slopeK` and `.setN.slopeK` for
  their kinks; `.termN.matrix` in place of `.termN` for a matrix inequality;
- `rho`, which is positive if the multipliers are a guide; `guarded`, whether there was a barrier;
- `slope`, the costs' largest at the first start; `work.*` and `history.*`.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from .._problem.problem import Problem
from .._problem.result import History, Work
from .._problem.trees import require_like
from .._solve.constants import HISTORY_SLOTS
from .._solve.corners.semidefinite import Semidefinite
from .._solve.merit.domain import BOUNDS, PLANES
from .._solve.merit.merit import Merit
from .._solve.merit.parts import Part, Site
from .._solve.merit.terms import TermPart
from .._solve.start import Core, blank_state, core_of, first_state
from .._solve.state import REVISION, Phase, SolveState, opened, sealed
from .._solve.verdicts.logbook import empty_history
from .._tracing.programs import compiled
from .members import from_members, members, on_this_host

Arrays = dict[str, np.ndarray]


def setting(problem: Problem) -> dict[str, Any]:
    """What must be the same for a solve to go on with exactly the same iterates."""
    return {
        "revision": REVISION,
        "platform": jax.default_backend(),
        "agents": problem.agents,
        "sharding": problem._layout and list(problem._layout.agents),
    }


def as_arrays(sealed_state: SolveState, problem: Problem) -> Arrays:
    state = opened(jax.tree.map(on_this_host, sealed_state))
    require_like(state, blank_state(problem), "state belongs to another problem or x0")
    core = jax.device_get(_core_of(state))
    pairs = zip(_sites(Merit(problem)), core.multipliers, strict=True)
    stable = {
        "x": core.x,
        "multipliers": {_name(site): _stored(part, site, u) for (part, site), u in pairs},
        "rho": core.warm * state.path.force / state.path.width,
        "guarded": state.path.dropped == 0,
        "slope": core.slope,
        "work": core.work,
        "history": jax.tree.map(lambda column: column[: core.entries], core.history),
    }
    return members(stable, "core") | members(state, "exact")


def from_arrays(arrays: Arrays, saved_setting: Any, problem: Problem) -> SolveState:
    core = _core(arrays, Merit(problem))
    if saved_setting == setting(problem):
        with contextlib.suppress(ValueError):
            return sealed(from_members(arrays, blank_state(problem), "exact", "it does not fit"))
    return _first_state(problem, core)


@compiled
def _core_of(state: Any) -> Core:
    return core_of(state, midway=state.course.phase < 0)


@compiled
def _first_state(problem: Problem, core: Core) -> SolveState:
    return sealed(first_state(Merit(problem), core, np.int32(Phase.OPTIMISE)))


def _sites(merit: Merit) -> list[tuple[Part, Site]]:
    return [(part, site) for part in merit.parts for site in part.sites]


def _is_kink(site: Site) -> bool:
    """Or a matrix inequality. Their multipliers are stored as the solver holds them."""
    return site.is_bare or isinstance(site.kind, Semidefinite)


def _name(site: Site) -> str:
    """Older files hold numbers under a kink's own name that need not be slopes of it."""
    return site.name.replace(".kink", ".slope")


def _stored(part: Part, site: Site, u: Any) -> np.ndarray:
    """A row's multiplier is stored as the user sees it, and no padding is."""
    if isinstance(part, TermPart) and not _is_kink(site):
        u = np.asarray(part.public(u))
    elif site.name in (BOUNDS, PLANES):
        u = u[..., 0]
    return u if site.owner is None else site.owner.without_padding(u)


def _core(arrays: Arrays, merit: Merit) -> Core:
    def stored(name: str, like: Any) -> Any:
        array = arrays[f"core.{name}"]
        require_like(array, like, f"core.{name} does not fit")
        return array[()]

    number, vector = merit.number(0), np.zeros(merit.n, merit.dtype)
    sets = {}
    if "core.multipliers.coupling" in arrays:
        sets = merit.domain.multipliers_of_sets(stored("multipliers.coupling", vector))
    multipliers = []
    for part, site in _sites(merit):
        u = sets.get(site.name, np.zeros(site.shape, merit.dtype))
        name, like = f"multipliers.{_name(site)}", _stored(part, site, u)
        # Another version may find other kinks.
        given = arrays.get(f"core.{name}")
        if given is not None and not (_is_kink(site) and given.shape != like.shape):
            u = stored(name, like)
            u = u if site.owner is None else site.owner.with_padding(u)
            if isinstance(part, TermPart) and not _is_kink(site):
                u = part.private(u)
            u = u.reshape(site.shape)
        multipliers.append(u)

    entries, history = min(len(arrays["core.history.epoch"]), HISTORY_SLOTS), {}
    for name, column in vars(empty_history(merit.dtype, np)).items():
        history[name] = column.copy()
        history[name][:entries] = arrays[f"core.history.{name}"][:entries]
    counts = "airig_epochs", "polish_epochs", "newton_steps"
    return Core(
        x=stored("x", vector),
        multipliers=multipliers,
        warm=stored("rho", number) > 0,
        slope=stored("slope", number),
        work=Work(*(stored(f"work.{name}", np.int32(0)) for name in counts)),
        history=History(**history),
        entries=np.int32(entries),
    )
