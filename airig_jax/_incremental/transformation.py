"""aIR-IG as an optax transformation, for a training loop of the user's own."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._problem.bound import BoundProblem
from .._problem.meshes import no_mesh, typed_like, with_automatic_axes
from .._problem.passes import Passes
from .._problem.problem import Problem, batch_problem, read_functions
from .._problem.terms import Term
from .._problem.trees import (
    PyTree,
    all_finite,
    as_floats,
    cast_floats,
    require,
    tree_add,
    tree_where,
)
from .._tracing.context import own_infinities, own_transfers
from .._tracing.programs import compiled
from .airig import AIRIG
from .landing import inner_boxes, landing, projected
from .step import averaged, published_weights, with_sign_penalty

Terms = Term | Sequence[Term] | None

_DROPPED = (
    "update was given neither constraints= nor shared=. If you passed them, a wrapper dropped "
    "them: optax.chain and optax.apply_if_finite do so around optax.MultiSteps, so put MultiSteps "
    "outermost. For a batch without constraints, pass constraints=()"
)


class ConstrainedState(NamedTuple):
    """The state of `constrained`. `averaged_params` reads its average."""

    steps: Array
    average: PyTree
    total_weight: Array
    multipliers: tuple[Array, ...]  # for each shared term, shaped like its rows
    inner_state: optax.OptState


def constrained(
    optimizer: Any,
    eta0: Any = 1.0,
    b: Any = 0.25,
    r: Any = 0.0,
    *,
    agents: Any = 1,
    penalty: str = "squared",
    shared: Terms = (),
    multiplier_rate: Any = 0.0,
    domain: PyTree = None,
    nonnegative: PyTree = None,
    require_constraints: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser in which each minibatch is one agent's step of aIR-IG.

    `update(grads, state, params, constraints=...)` takes the gradient of the batch's objective and
    the batch's own `Inequality` and `Equality` terms. It forms the direction

        d = η_k grads + ∇φ(batch's constraints) + ∇φ(shared, nonnegative) / agents

    steps along it, and projects onto `domain`. So it must come last in an `optax.chain`. A step
    that NaN or infinity would spoil is skipped: its updates are zero, and the state stays.

    Args:
        optimizer: an optax optimiser, which is given d as its gradient. Or else `AIRIG`'s
            `gamma0`, for the published step −γ_k d.
        eta0, b, r, penalty: as in `AIRIG`. Schedules are functions of the epoch k.
        agents: the batches in an epoch. The schedules and the average advance once an epoch.
        shared: constraints that hold for all batches. `update(..., shared=...)` replaces them for
            one step by terms with the same rows, such as estimates from the batch.
        multiplier_rate: in [0, 1]. Above 0, each shared row g keeps a multiplier y, which lets it
            hold at a finite η: ∇g is weighted by η y + g, whatever the `penalty`, and each step
            adds multiplier_rate · g / η to y. For an inequality, both are kept at least 0.
        domain, nonnegative: as in `Problem`. As in `run`, `nonnegative` is only penalised; for a
            bound that holds at every step, put `sets.NonNegative()` in `domain`.
        require_constraints: make `update` raise unless it is given `constraints` or `shared`. This
            catches a wrapper that drops them, as `optax.chain` does around `optax.MultiSteps`.

    Example:
        >>> budget = Inequality(lambda x: x.sum() - 1)
        >>> optimizer = constrained(optax.adam(1e-2), shared=budget, multiplier_rate=0.05)
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(grads, state, params)
    """
    wraps = _is_optimizer(optimizer)
    inner = optax.with_extra_args_support(optimizer if wraps else optax.identity())
    method = AIRIG(1.0 if wraps else optimizer, eta0, b, r, penalty)
    rate = as_floats(multiplier_rate, "multiplier_rate")
    require(rate, lambda rate: (rate >= 0) & (rate <= 1), "multiplier_rate must lie in [0, 1]")
    _check_agents(agents)

    default = Problem((), shared, domain, nonnegative, agents=1)

    @own_transfers()
    @own_infinities()
    def init(params: PyTree) -> ConstrainedState:
        steps = jnp.zeros((), jnp.int32)
        if not jax.tree.leaves(params):  # optax.tree_map_params asks for the structure this way
            empty = tuple(jnp.zeros(()) for _ in default.constraints)
            return ConstrainedState(steps, params, jnp.zeros(()), empty, inner.init(params))
        dtype = _working_dtype(params)
        x = cast_floats(params, dtype)
        with no_mesh():
            problem = read_functions(cast_floats(default, dtype), x)
            problem, *given = with_automatic_axes((problem, inner_boxes(default.domain, x), x))
            bound = BoundProblem(problem)
            start = projected(bound, *given)
        start = typed_like(start, x)
        average = jax.tree.map(lambda s, leaf: jnp.array(s, _working_dtype(leaf)), start, params)
        multipliers = tuple(jnp.zeros(term.shape, dtype) for term in bound.all_terms)
        weight = cast_floats(method, dtype)._weight(steps, dtype)
        return ConstrainedState(steps, average, weight, multipliers, inner.init(params))

    @own_transfers()
    @own_infinities()
    def update(
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        *,
        constraints: Terms = None,
        shared: Terms = None,
        **extra_args: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        if params is None:
            raise ValueError("constrained needs the parameters: call update(grads, state, params)")
        if require_constraints and constraints is None and shared is None:
            raise ValueError(_DROPPED)
        dtype = _working_dtype(params)
        common = default
        if shared is not None:
            common = batch_problem(shared, default.domain, default.nonnegative)
        own = batch_problem(constraints)
        x, grads, common, own, numbers = cast_floats((params, updates, common, own, method), dtype)
        k = state.steps // jnp.asarray(agents, jnp.int32)
        gamma, eta = numbers._numbers(k, dtype)
        weights = _Weights(eta, jnp.asarray(agents, dtype), jnp.asarray(rate, dtype))
        with no_mesh():
            common, own = with_automatic_axes((read_functions(common, x), read_functions(own, x)))
            given = with_automatic_axes((x, grads, state.multipliers, weights))
            found = _direction(own, common, *given, penalty=penalty)
        direction, multipliers = typed_like(found, (x, state.multipliers))

        if not wraps:
            direction = jax.tree.map(lambda d: -gamma * d, direction)
        direction = optax.tree.cast_like(direction, updates)
        updates, inner_state = inner.update(direction, state.inner_state, params, **extra_args)
        # The wrapped optimiser may itself deal with a bad direction, as `optax.zero_nans` does.
        usable = all_finite(updates) & _stays_finite(state.inner_state, inner_state)
        sound = all_finite((direction, multipliers))
        multipliers = tree_where(sound, multipliers, state.multipliers)
        if domain is None:
            moved = tree_add(x, cast_floats(updates, dtype))
        else:
            with no_mesh():
                move = with_automatic_axes((inner_boxes(default.domain, x), params, updates))
                landed = landing(BoundProblem(common), *move)
            updates, moved = typed_like(landed, (updates, x))

        steps = jnp.asarray(optax.safe_increment(state.steps))
        ends_epoch = steps // jnp.asarray(agents, jnp.int32) > k
        weight = jnp.where(ends_epoch, numbers._weight(k + 1, dtype), 0)
        total = state.total_weight + weight
        average = averaged(state.average, moved, weight, total)
        advanced = updates, ConstrainedState(steps, average, total, multipliers, inner_state)
        return _unless_spoilt(usable, advanced, (optax.tree.zeros_like(updates), state))

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(state: optax.OptState) -> PyTree:
    """aIR-IG's answer: the average of the parameters at the start and after each whole epoch.

    `state` is that of `constrained`, or of any optimiser that holds one.
    """

    def is_ours(node: Any) -> bool:
        return isinstance(node, ConstrainedState)

    found = list(filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours)))
    if len(found) != 1:
        raise ValueError(
            f"averaged_params needs an optimiser state with exactly one `constrained` in it, but "
            f"this one has {len(found)}"
        )
    return found[0].average


class _Weights(NamedTuple):
    eta: Array
    agents: Array
    rate: Array


@compiled
def _direction(
    own: Problem,
    common: Problem,
    x: PyTree,
    grads: PyTree,
    multipliers: tuple[Array, ...],
    weights: _Weights,
    penalty: str,
) -> tuple[PyTree, tuple[Array, ...]]:
    """The direction of one step, and the multipliers after it."""
    eta, agents, rate = weights
    bound = BoundProblem(common)
    shapes, expected = [term.shape for term in bound.all_terms], [y.shape for y in multipliers]
    if shapes != expected:
        raise ValueError(
            f"shared has rows of shapes {shapes}, but the state was made for {expected}; give "
            "`constrained` terms with the same rows as those given to `update`"
        )
    direction = with_sign_penalty(bound, x, jax.tree.map(lambda g: eta * g, grads), agents)
    weigh = published_weights(eta, penalty)

    def pull(term: Passes, slopes: Array) -> PyTree:
        return term.rows.pullback(x, term.records(), lambda _: slopes)

    for term in BoundProblem(own).terms:
        slopes = weigh(term.rows, term.rows(x, term.records()), term.records())
        direction = tree_add(direction, pull(term, slopes))
    advanced = []
    for term, y in zip(bound.all_terms, multipliers, strict=True):
        if y.size:
            rows = term.rows(x, term.records())
            shifted = term.rows.excess(rows + eta * y.reshape(rows.shape))
            slopes = jnp.where(rate > 0, shifted, weigh(term.rows, rows, term.records()))
            direction = tree_add(direction, pull(term, slopes / agents))
            # A warm-up schedule starts at η = 0, where the rows say nothing about y.
            moved = term.rows.excess(y + rate * rows.reshape(y.shape) / eta)
            y = jnp.where((eta > 0) & (rate > 0), moved, y)
        advanced.append(y)
    return direction, tuple(advanced)


def _stays_finite(before: PyTree, after: PyTree) -> Array:
    """Whether no entry has become NaN or infinite. Some begin so, such as a best loss so far."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return all_finite(
        [
            jnp.where(jnp.isfinite(old), new, 0)
            for old, new in pairs
            if jnp.issubdtype(jnp.result_type(new), jnp.floating)
        ]
    )


def _unless_spoilt(usable: Array, advanced: PyTree, unmoved: PyTree) -> PyTree:
    def choose(new: Any, old: Any) -> Array:
        dtype = jnp.result_type(new)
        return jnp.where(
            usable, new, old if jnp.result_type(old) == dtype else jnp.astype(old, dtype)
        )

    return jax.tree.map(choose, advanced, unmoved)


def _is_optimizer(optimizer: Any) -> bool:
    """True for an optax optimiser, and False for a `gamma0`."""
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        return True
    # An optimiser's factory is callable, so it would pass for a schedule.
    is_factory = (
        inspect.isfunction(optimizer) and getattr(optax, optimizer.__name__, 0) is optimizer
    )
    if is_factory or optimizer is None or isinstance(optimizer, str):
        raise TypeError(
            "optimizer must be an optimiser such as optax.adam(1e-3), a step size or a schedule, "
            f"not {optimizer!r}"
        )
    return False


def _check_agents(agents: Any) -> None:
    # `optax.inject_hyperparams` turns the integer into an array, which may be traced.
    if not isinstance(agents, int | np.integer | Array) or (
        np.ndim(agents) or not jnp.issubdtype(jnp.result_type(agents), jnp.integer)
    ):
        raise TypeError(f"agents must be an integer, not {agents!r}")
    require(agents, lambda count: count >= 1, "agents must be at least 1")


def _working_dtype(params: PyTree) -> np.dtype:
    """At least float32: in half precision an average or a multiplier soon stops moving."""
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    for dtype in dtypes:
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"the parameters must be real floats, but one has dtype {dtype}")
    return np.dtype(np.float64 if np.dtype(np.float64) in dtypes else np.float32)
