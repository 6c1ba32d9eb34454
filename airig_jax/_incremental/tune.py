"""A grid search over aIR-IG's numbers, as one vmapped program."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._problem.bound import BoundProblem
from .._problem.meshes import apart_from_callers_mesh, brought
from .._problem.problem import Problem, prepare
from .._problem.records import data_leaves
from .._problem.sharding import one_axis_mesh
from .._problem.sparse import is_sparse
from .._problem.trees import (
    STATIC,
    PyTree,
    all_finite,
    as_floats,
    cast_floats,
    concrete,
    dtype_of,
    pytree,
    require_count,
)
from .._tracing.context import on_host, own_infinities, own_transfers
from .._tracing.programs import compiled
from .airig import AIRIG
from .driver import init, run_status, step
from .progress import epoch_bar, repeated
from .survey import Survey, appraise, explore, has_limits, price, survey

_POINTS = 8  # on each default axis; twice as many on the only one
_PILOT_RATIOS, _SEARCH_RATIO = (10.0, 3.0), 2.0  # between neighbours on a default axis
_MOST_SEARCHES = 3
_PILOT_SHARE = 4  # a pilot runs for 1/4 of the epochs
_CLOSE_SHARE = 0.2  # a pilot setting is close to the best if it lacks at most this much of its gain
_BATCH_ENTRIES = 2**24  # array entries that one device's batch of settings may hold
_COPIES_OF_X = 12  # iterates, averages and gradients that a setting holds at once


class _Numbers(NamedTuple):
    gamma0: Any
    eta0: Any
    b: Any
    r: Any


class _Trials(NamedTuple):
    numbers: _Numbers
    points: Survey
    finite: Array


@pytree
@dataclass(frozen=True, eq=False)
class Search:
    """What `tune` tried. Each array has the shape of the grid, with one entry for each setting.

    The axes are gamma0 and eta0, then one for each of b, r and penalty that was given as a list.

    Attributes:
        gamma0, eta0, b, r, penalty: the settings.
        objective, violation, status: what `run` gives for each.
        score: objective + price · (Euclidean norm of all violations), with one price for the
            whole search. Lower is better, and a setting that diverged has infinity.
        index: the place of the best setting in the flattened grid.
        best: that setting, as an `AIRIG`. If all diverged, it is the one with the least γ0·η0.
    """

    gamma0: Array
    eta0: Array
    b: Array
    r: Array
    objective: Array
    violation: Array
    status: Array
    score: Array
    index: Array
    _penalties: tuple[str, ...] = field(metadata=STATIC, repr=False)

    @property
    def penalty(self) -> np.ndarray:
        return np.broadcast_to(self._penalties, self.score.shape)

    @property
    def best(self) -> AIRIG:
        index = concrete(self.index)
        if len(self._penalties) > 1 and (index is None or index.ndim):
            raise ValueError(
                "a method's penalty is static, so inside jit or vmap `best` cannot choose among "
                "several; give tune one penalty, or read `best` outside"
            )

        def chosen(grid: Array) -> Any:
            # Plain numbers print well, and tie a later run to no device.
            xp: Any = jnp if index is None else np
            settings = xp.asarray(grid).reshape(*self.index.shape, -1)
            return xp.take_along_axis(settings, xp.asarray(self.index)[..., None], -1)[..., 0]

        place = 0 if len(self._penalties) == 1 else int(self.index) % len(self._penalties)
        numbers = map(chosen, (self.gamma0, self.eta0, self.b, self.r))
        return AIRIG(*numbers, penalty=self._penalties[place])  # type: ignore[misc]


@own_transfers()
@own_infinities()  # some settings are bound to diverge
@apart_from_callers_mesh
def tune(
    problem: Problem,
    x0: PyTree,
    epochs: int = 100,
    *,
    gamma0: Any = None,
    eta0: Any = None,
    b: Any = 0.25,
    r: Any = 0.0,
    penalty: str | Sequence[str] = "squared",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Search:
    """Run aIR-IG with every setting of a grid, and rank them by objective and violation together.

    A default axis is placed by the problem's slopes and distances, then by short pilot runs over
    seven or more decades. Without constraints only γ0·η0 matters, and without an objective only
    γ0, so then the default `eta0` is just 1.

    Args:
        problem: the problem.
        x0: the start of every run.
        epochs: the length of every run.
        gamma0, eta0: a value or a list of values to try, or None for a default axis.
        b, r, penalty: a value or a list of values to try; see `AIRIG`.
        batch_size: how many settings a device runs at once. None bounds their memory.
        mesh: a one-axis mesh whose devices share the settings, each with a copy of the data. A
            problem from `shard` already fills its mesh: there every device sees every setting.
        progress: show a bar on standard error. Not inside `jit`, `vmap` or `grad`. JAX's
            persistent cache does not keep a program that reports its progress.

    Returns:
        A `Search`; pass its `best` to `run`.
    """
    problem, x0 = prepare(problem, x0)
    epochs = require_count(epochs, "epochs", least=1)
    if batch_size is not None:
        batch_size = require_count(batch_size, "batch_size", least=1)
    axes = _Numbers(
        None if gamma0 is None else _checked_axis("gamma0", gamma0),
        None if eta0 is None else _checked_axis("eta0", eta0),
        _checked_axis("b", b),
        _checked_axis("r", r),
    )
    penalties = tuple(AIRIG(penalty=name).penalty for name in np.ravel(penalty).tolist())
    if not penalties:
        raise ValueError("penalty is empty: there is nothing to try")
    listed = [axis.shape for axis in (axes.b, axes.r) if np.ndim(axis)]
    more_axes = sum(listed, ()) + (() if isinstance(penalty, str) else (len(penalties),))
    axes, mesh = cast_floats(axes, dtype_of(x0)), _checked_mesh(mesh, problem)
    if mesh is not None:
        problem, x0, axes = brought((problem, x0, axes), mesh)
    grid = {"penalties": penalties, "more_axes": more_axes, "batch_size": batch_size, "mesh": mesh}
    search = functools.partial(_tune, problem, x0, axes, np.int32(epochs), **grid)
    if not progress:
        return search(None)
    if not on_host():
        raise ValueError("progress works only outside jit, vmap and grad")
    pilots = len(_PILOT_RATIOS) if gamma0 is None or eta0 is None else 0
    with epoch_bar(len(penalties) * (pilots * _pilot_epochs(epochs) + epochs), epochs) as ticket:
        return jax.block_until_ready(search(ticket))


def _pilot_epochs(epochs: Any) -> Any:
    return -(-epochs // _PILOT_SHARE)


def _checked_axis(name: str, values: Any) -> Any:
    values = as_floats(values, name)
    if np.ndim(values) > 1 or not np.size(values):
        raise ValueError(
            f"{name} must be a number or a non-empty list of them, but has shape {np.shape(values)}"
        )
    return getattr(AIRIG(**{name: values}), name)


def _checked_mesh(mesh: Mesh | None, problem: Problem) -> Mesh | None:
    if mesh is None:
        return None
    mesh = one_axis_mesh(mesh, "tune")
    if problem._layout is None:
        return mesh
    if set(mesh.devices) != set(problem._layout.mesh.devices):
        raise ValueError("the problem is sharded over other devices than mesh; leave mesh out")
    return None


@compiled
def _tune(
    problem: Problem,
    x0: PyTree,
    axes: _Numbers,
    epochs: Array,
    ticket: Array | None,
    penalties: tuple[str, ...],
    more_axes: tuple[int, ...],
    batch_size: int | None,
    mesh: Mesh | None,
) -> Search:
    bound = BoundProblem(problem, flat=True)
    batch_size = batch_size or max(1, _BATCH_ENTRIES // _entries_per_setting(bound, x0))

    def try_all(penalty: str, grid: _Numbers, epochs: Array) -> _Trials:
        trial, shared = functools.partial(_trial, penalty), (problem, x0, epochs, ticket)
        return _Trials(grid, *_map_grid(trial, shared, grid, batch_size, mesh))

    if axes.gamma0 is None or axes.eta0 is None:
        start, descent, gammas = explore(bound, bound.ravel(x0))
        searches = [
            _zoom(
                functools.partial(try_all, name),
                *_first_centre(bound, axes, gammas[name], descent),
                start,
                epochs,
            )
            for name in penalties
        ]
    else:
        start, *_ = survey(bound, bound.project(bound.ravel(x0)))
        searches = [try_all(name, _product(axes), epochs) for name in penalties]
    trials = jax.tree.map(lambda *parts: jnp.stack(parts, -1), *searches)
    score, _, index = _rank(trials, start)
    numbers, points, finite = trials
    grids = {
        "objective": points.objective,
        "violation": points.violation,
        "status": run_status(finite),
        "score": score,
    }
    shaped = {
        name: grid.reshape(finite.shape[:2] + more_axes)
        for name, grid in (numbers._asdict() | grids).items()
    }
    return lax.stop_gradient(Search(**shaped, index=index, _penalties=penalties))


def _trial(
    penalty: str, shared: tuple[Problem, PyTree, Array, Any], share: float, numbers: _Numbers
) -> tuple[Survey, Array]:
    problem, x0, epochs, ticket = shared
    method = AIRIG(*numbers, penalty=penalty)
    first = init(problem, x0, method)
    state = repeated(lambda state: step(problem, state, method), epochs, first, ticket, share)
    bound = BoundProblem(problem, flat=True)
    point = appraise(bound, bound.ravel(state.x))
    return point, state.finite & all_finite((point.objective, point.violation))


def _first_centre(
    bound: BoundProblem, axes: _Numbers, gamma: Array, descent: Array
) -> tuple[_Numbers, tuple[Array, Array], int]:
    """The axes, less any that cannot matter; γ0 and η0 to search around; and an axis's length."""
    has_cost = any(not term.rows.is_constraint for term in bound.terms)
    has_limit = has_limits(bound)
    if axes.eta0 is None and (not has_cost or (not has_limit and axes.gamma0 is None)):
        axes = axes._replace(eta0=jnp.ones((), bound.dtype))
    if axes.gamma0 is not None:
        gamma = jnp.exp(jnp.log(axes.gamma0).mean())
    elif not has_limit:
        gamma = descent / jnp.exp(jnp.log(axes.eta0).mean())
    return axes, (gamma, descent / gamma), _POINTS if has_cost and has_limit else 2 * _POINTS


class _Zoom(NamedTuple):
    turn: Array
    centre: tuple[Array, Array]  # γ0 and η0
    unfinished: Array
    trials: _Trials


def _zoom(
    try_all: Callable[[_Numbers, Array], _Trials],
    axes: _Numbers,
    centre: tuple[Array, Array],
    points: int,
    start: Survey,
    epochs: Array,
) -> _Trials:
    """Short pilots on ever finer grids, each around the best of the last, then the search.

    The search is repeated further up while its best has the largest step on the objective. As
    turns of one loop, all of these are compiled once.
    """
    ratios = jnp.asarray(_PILOT_RATIOS + (_SEARCH_RATIO,) * _MOST_SEARCHES, centre[0].dtype)

    def around(gamma: Array, eta: Array, turn: Array) -> _Numbers:
        factors = ratios[turn] ** (jnp.arange(points, dtype=ratios.dtype) - points // 2)
        return _product(
            axes._replace(
                gamma0=gamma * factors if axes.gamma0 is None else axes.gamma0,
                eta0=eta * factors if axes.eta0 is None else axes.eta0,
            )
        )

    def advance(zoom: _Zoom) -> _Zoom:
        pilot = zoom.turn < len(_PILOT_RATIOS)
        grid = around(*zoom.centre, zoom.turn)
        if axes.eta0 is None:
            # A pilot varies the two steps, γ0 and γ0·η0, independently.
            grid = grid._replace(eta0=grid.eta0 * jnp.where(pilot, zoom.centre[0] / grid.gamma0, 1))
        trials = try_all(grid, jnp.where(pilot, _pilot_epochs(epochs), epochs))
        score, unmoved, best = _rank(trials, start)
        if axes.gamma0 is None and axes.eta0 is None:
            best = jnp.where(pilot, _nearest_rival(score.reshape(points, -1), best, unmoved), best)
        gamma, eta = grid.gamma0.ravel()[best], grid.eta0.ravel()[best]
        at_top = eta == grid.eta0.max() if axes.eta0 is None else gamma == grid.gamma0.max()
        return _Zoom(zoom.turn + 1, (gamma, eta), pilot | at_top, trials)

    turn = jnp.zeros((), jnp.int32)
    grid = around(*centre, turn)
    blank = _Trials(grid, Survey(*[grid.gamma0] * len(Survey._fields)), grid.gamma0 > 0)
    first = _Zoom(turn, centre, jnp.asarray(True), blank)
    return lax.while_loop(lambda z: z.unfinished & (z.turn < len(ratios)), advance, first).trials


def _nearest_rival(score: Array, best: Array, unmoved: Array) -> Array:
    """The place in the best's column that is nearest the middle row and almost as good.

    A short run can do well by luck, with a γ0 too small for the constraints to stop it later.
    """
    rows, columns = score.shape
    least = score.min()
    close = score[:, best % columns] <= least + _CLOSE_SHARE * jnp.maximum(unmoved - least, 0)
    row = jnp.argmin(jnp.where(close, np.abs(np.arange(rows) - rows // 2), rows))
    return jnp.where(close.any(), row.astype(best.dtype) * columns + best % columns, best)


def _product(axes: _Numbers) -> _Numbers:
    return _Numbers(*jnp.meshgrid(*map(jnp.ravel, axes), indexing="ij"))


def _rank(trials: _Trials, start: Survey) -> tuple[Array, Array, Array]:
    """The flattened grid's scores, that of the start, and the place of the best."""
    numbers, points, finite = jax.tree.map(jnp.ravel, trials)
    points = jax.tree.map(lambda values: jnp.where(finite, values, jnp.inf), points)
    worth = price(points, start)
    score = points.objective + worth * points.excess
    # Of equals take the most feasible, and then the one with the smallest step on the objective.
    excess = jnp.where(score == score.min(), points.excess, jnp.inf)
    steps = jnp.where(excess == excess.min(), numbers.gamma0 * numbers.eta0, jnp.inf)
    return score, start.objective + worth * start.excess, jnp.argmin(steps).astype(jnp.int32)


def _entries_per_setting(bound: BoundProblem, x0: PyTree) -> int:
    entries = _COPIES_OF_X * sum(leaf.size for leaf in jax.tree.leaves(x0))
    for term in bound.terms:
        sparse = filter(is_sparse, data_leaves(term.rows.records.data))
        products = sum(matrix.capacity * matrix.values.shape[1] for matrix in sparse)
        entries += 2 * (term.block_size * term.rows.footprint + products)  # forward and backward
    return entries


def _map_grid(
    fn: Callable[[PyTree, float, _Numbers], PyTree],
    shared: PyTree,
    grid: _Numbers,
    batch_size: int,
    mesh: Mesh | None,
) -> PyTree:
    """`fn(shared, a batch's share of the grid, setting)` for every setting, in equal batches."""
    shape, count = grid.gamma0.shape, grid.gamma0.size
    devices = 1 if mesh is None else mesh.size
    batches = math.ceil(count / (devices * batch_size))
    batch_size = math.ceil(count / (devices * batches))
    places = np.minimum(np.arange(devices * batches * batch_size), count - 1)
    padded = jax.tree.map(lambda values: values.ravel()[places.reshape(-1, batch_size)], grid)

    def on_device(shared: PyTree, settings: _Numbers) -> PyTree:
        results = lax.map(
            jax.vmap(functools.partial(fn, shared, 1 / (devices * batches))), settings
        )
        return results if mesh is None else lax.all_gather(results, mesh.axis_names[0])

    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names[0])
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
        )
    results = on_device(shared, padded)
    return jax.tree.map(lambda values: values.ravel()[:count].reshape(shape), results)
