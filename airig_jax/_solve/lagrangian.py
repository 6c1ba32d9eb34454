"""The problem as `solve` sees it: a cost and groups of rows at a flat x, and passes over them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.bound import BoundProblem
from .._problem.passes import Passes
from .._problem.problem import Problem
from .._problem.rows import Block
from .._problem.trees import replace
from .._tracing.context import on_host
from .._tracing.programs import Options, Programs
from . import constants
from .arrays import Array, full, merged, total
from .domain import Domain
from .domain_groups import BoundsGroup, CouplingGroup, PlanesGroup
from .groups import Group, Holder
from .jacobians import Jacobian, MatrixJacobian
from .kink_plan import unrecognised_kinks
from .kinked_term import KinkedTerm
from .sampling import capacities
from .state import Groups, Labels
from .system_plan import DENSE, MATRIX_FREE, SystemPlan, without_pattern
from .term_group import TermGroup

T = TypeVar("T")
P = ParamSpec("P")


def compiled_pass(
    fn: Callable[Concatenate["Lagrangian", P], T],
) -> Callable[Concatenate["Lagrangian", P], T]:
    """Mark a function that evaluates the user's functions or sets.

    On the host it is compiled when it is first reached, and takes and returns NumPy arrays. These
    passes are all that the host compiles.
    """

    @functools.wraps(fn)
    def program(problem: Problem, *arguments: Any) -> Any:
        return fn(Lagrangian(problem), *arguments)  # type: ignore[call-arg]

    @functools.wraps(fn)
    def call(lagrangian: "Lagrangian", *arguments: Any) -> Any:
        return lagrangian.run(program, *arguments)

    return call  # type: ignore[return-value]


class Lagrangian:
    """A prepared problem. One that is built on the host keeps its arrays in NumPy.

    Attributes:
        costs: the `Cost` terms without kinks.
        kinked: the terms with recognised kinks.
        groups: one for each other term, then the leaves of `kinked`, then those of the domain.
        terms: all but the domain's.
        holders: the groups, and then the holders of `kinked`.
        limits: for each term that is not a `Cost`, its rows' holder by its place.
        curved: whether some function is, apart from its recognised kinks.
        guarded: whether some function may be undefined beyond the bounds, as a log or a root is.
    """

    def __init__(self, problem: Problem, options: Options = ()) -> None:
        self.bound = bound = BoundProblem(problem, flat=True)
        self.on_host, self._options = on_host(), options
        self.dtype, self.n = bound.dtype, bound.variables.size
        self.precision = constants.Precision.of(self.dtype)
        self.system: SystemPlan = problem._system or without_pattern(bound)[0]
        self.dense, self.direct = self.system.kind == DENSE, self.system.kind != MATRIX_FREE
        self.capacities = {} if problem._drawn else capacities(bound, self.system)
        self.domain = Domain(bound)
        self.guarded = self.domain.bounded and any(term.rows.partial for term in bound.terms)
        splits = {term: term.rows.kinks.split for term in bound.terms}
        splits |= {bound.all_terms[index]: None for index in problem._plan.dormant}
        self.kinked = [KinkedTerm(term, split, self) for term, split in splits.items() if split]
        smooth = [term for term, split in splits.items() if split is None]
        self.costs = [term for term in smooth if term.rows.is_cost]
        self.terms = [TermGroup(term, self) for term in smooth if not term.rows.is_cost]
        self.terms += [group for term in self.kinked for group in term.groups]
        differentiated = *self.costs, *(group.term for group in self.terms)
        straight = all(term.rows.affine for term in differentiated)
        self.curved = not straight or any(term.split.curved for term in self.kinked)
        self._latest: tuple[Array, list[Any]] = None, []  # a point, and the matrices there
        self.memo: dict[str, Any] = {}  # for what the host can use again in later steps
        self._fixed: list[Jacobian | None] | None = None
        self.groups: list[Group] = [*self.terms]
        self.bounds_place = len(self.groups)  # if there are any
        if self.domain.bounded:
            self.groups.append(BoundsGroup(self))
        if self.domain.planes:
            self.groups.append(PlanesGroup(self))
        if self.domain.coupled:
            self.groups.append(CouplingGroup(self))
        self.holders: list[Holder] = [*self.groups, *(h for k in self.kinked for h in k.holders)]
        rows = {h.term: (i, h) for i, h in enumerate(self.holders) if isinstance(h, TermGroup)}
        self.limits = dict(rows[term] for term in bound.terms if term in rows)
        names = tuple(holder.name for holder in self.holders)
        self.labels = Labels(names, problem._plan, self.system)

    def like(self, problem: Problem | None) -> "Lagrangian":
        """Another problem's, compiled in the same way; or a copy."""
        problem = replace(problem or self.bound.problem, _system=self.system)
        return Lagrangian(problem, self._options)

    def is_sampled(self, term: Passes) -> bool:
        """Whether working sets hold only some of its records; or, in one, whether this does."""
        flags = self.bound.problem._drawn
        return flags[self.bound.terms.index(term)] if flags else term in self.capacities

    @functools.cached_property
    def unrecognised(self) -> tuple[str, ...]:
        """A note on each term that may have kinks without multipliers."""
        return tuple(unrecognised_kinks(self.bound))

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether it is a quadratic program, apart from its kinks and any set that couples."""
        affine = all(group.affine for group in self.terms)
        return affine and all(term.rows.quadratic for term in self.costs)

    @functools.cached_property
    def starts_inside(self) -> bool:
        """Whether interior steps apply, and have enough rows to sort for them to pay.

        Newton's method sorts the rows of other dense problems as quickly as they would.
        """
        if self.domain.coupled or self.capacities or self.bound.layout or not self.direct:
            return False
        if self.dense and (self.kinked or not self.is_quadratic):
            return False
        kinks = [kink for term in self.kinked for kink in term.kinks]
        plain = [g for g in self.groups if g.name and (g.one_sided or not g.hard)]
        rows = sum(math.prod(holder.shape) for holder in (*kinks, *plain))
        added_up = all(term.is_cost and term.split.adds_its_kinks for term in self.kinked)
        return added_up and min(rows, self.n) >= constants.LEAST_INTERIOR

    def run_of(self, holders: Sequence[Holder]) -> slice:
        """The places of holders that follow one another."""
        first = self.holders.index(holders[0])
        return slice(first, first + len(holders))

    def leaves_of(self, arrays: Groups) -> list[Groups]:
        """For each of `kinked`, its part of a list that has an array for each group."""
        return [arrays[term.group_places] for term in self.kinked]

    def at_limits(self, of_groups: Any, of_kinked: Sequence[Any]) -> dict[int, Any]:
        """What belongs to each of `limits`, given what does to the groups and to `kinked`."""
        pairs = zip(self.kinked, of_kinked, strict=True)
        own: dict[Holder, Any] = {term.output: each for term, each in pairs}
        return {i: own[h] if h in own else of_groups[i] for i, h in self.limits.items()}

    @functools.cached_property
    def programs(self) -> Programs:
        return Programs(self.bound.problem, self._options)

    def run(
        self, program: Callable[..., Any], *arguments: Any, static: tuple[Any, ...] = ()
    ) -> Any:
        result = self.programs.call(program, *arguments, static=static)
        return jax.tree.map(lambda array: np.asarray(array)[()], result) if self.on_host else result

    def as_jax(self, tree: T) -> T:
        """`jax.device_put`, which takes several times as long for small arrays."""
        return self.programs.call(_returned, tree)

    def on_group(self, group: Group, method: str, *arguments: Any) -> Any:
        """One of a group's methods as a compiled pass."""
        return self.run(_on_group, *arguments, static=(self.groups.index(group), method))

    def on_kinked(
        self,
        fn: Callable[..., Any],
        *own: Sequence[Any],
        common: tuple[Any, ...] = (),
        terms: Sequence[KinkedTerm] | None = None,
    ) -> list[Any]:
        """`fn(term, *own, *common)` for all of `kinked`, or for some `terms`, in one compiled pass.

        Each of `own` has an entry for each term. A small pass takes longer to start than to run.
        """
        places = tuple(map(self.kinked.index, self.kinked if terms is None else terms))
        return self.run(_on_kinked, own, common, static=(places, fn)) if places else []

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return full(shape, value, self.dtype)

    def number(self, value: float) -> Array:
        return self.dtype.type(value)

    def total(self, parts: Any) -> Array:
        """The sum of some scalars, of which there may be none."""
        return total(list(parts) or [self.number(0)])

    def zero_groups(self) -> Groups:
        return [self.full(group.shape, 0) for group in self.groups]

    def zero_multipliers(self) -> Groups:
        return [self.full(holder.shape, 0) for holder in self.holders]

    def curved_values(self, x: Array) -> tuple[Array, Array, list[Any]]:
        """The cost, its gradient, and the rows of the groups that are not affine.

        The host pays for each pass that it starts, so there this one also finds the matrices that
        `jacobians` is about to need.
        """
        if not self.on_host:
            return self._curved_values(x)
        *values, matrices = self._curved_values_and_matrices(x)
        self._latest = x, matrices
        return tuple(values)

    @compiled_pass
    def _curved_values_and_matrices(self, x: Array) -> tuple[Any, ...]:
        return *self._curved_values(x), _matrices(self.bound.problem, self._explicit(False), x)

    @compiled_pass
    def _curved_values(self, x: Array) -> tuple[Array, Array, list[Array | None]]:
        cost, gradient = jnp.zeros((), self.dtype), jnp.zeros_like(x)
        for term in self.costs:
            (value, slope), _ = term.map(functools.partial(_cost_and_slope, term, x))
            cost, gradient = cost + value, gradient + slope
        return cost, gradient, [None if group.affine else group.rows(x) for group in self.groups]

    @compiled_pass
    def affine_rows(self, x: Array) -> list[Array | None]:
        """The rows of the other groups, which a Newton step need not evaluate."""
        return [group.rows(x) if group.affine else None for group in self.groups]

    def of_curved(self, arrays: Groups) -> Groups:
        """Of an array for each group, those of the groups that are not affine; None for others."""
        return [None if g.affine else each for g, each in zip(self.groups, arrays, strict=False)]

    def of_affine(self, each: list[Any]) -> list[Any]:
        return [a if g.affine else None for g, a in zip(self.groups, each, strict=True)]

    def values(self, x: Array) -> tuple[Array, Array, Groups]:
        cost, gradient, rows = self.curved_values(x)
        return cost, gradient, merged(rows, self.affine_rows(x)) if self.has_affine else rows

    @property
    def has_affine(self) -> bool:
        return any(group.affine for group in self.groups)

    def fixed_jacobians(self, x: Array) -> list[Jacobian | None]:
        """The matrices that are the same everywhere. Call it outside any loop."""
        if self._fixed is None or not self.on_host:
            self._fixed = self.with_matrices(x, [None] * len(self.groups), self._explicit(True))
        return self._fixed

    def jacobians(self, x: Array, fixed: list[Jacobian | None] | None = None) -> list[Jacobian]:
        """Each group's Jacobian at x. A loop must give those that are the same everywhere."""
        fixed = self.fixed_jacobians(x) if fixed is None else fixed
        curved = self._explicit(False)
        if curved and self.on_host:
            if x is not self._latest[0]:
                self.curved_values(x)
            held = self._holding(fixed, curved, self._latest[1])
        else:
            held = self.with_matrices(x, fixed, curved)
        return [j or group.jacobian(self, x) for group, j in zip(self.groups, held, strict=True)]

    def _explicit(self, affine: bool) -> tuple[int, ...]:
        return tuple(i for i, g in enumerate(self.groups) if g.explicit and g.affine == affine)

    def with_matrices(
        self, x: Array, others: list[Jacobian | None], places: tuple[int, ...]
    ) -> list[Jacobian | None]:
        """The list, with the Jacobians of the groups at these places as matrices."""
        found = self.run(_matrices, x, static=(places,)) if places else []
        return self._holding(others, places, found)

    def _holding(self, others: list[Any], places: tuple[int, ...], found: list[Any]) -> list[Any]:
        held = list(others)
        for i, arrays in zip(places, found, strict=True):
            held[i] = MatrixJacobian(self.groups[i].shape, *arrays)
        return held

    def inside(self, x: Array, margin: Array = 0, held: Groups | None = None) -> Array:
        """A point of the domain near x, `margin` from its bounds or on those with a multiplier."""
        if not self.domain.bounded:
            return self.couple(x, x)[0] if self.domain.coupled else x
        pressed = self.full((2, self.n), 0) if held is None else held[self.bounds_place]
        return self._inside(x, margin + self.number(0), pressed > 0)

    @compiled_pass
    def _inside(self, x: Array, margin: Array, held: Array) -> Array:
        return self.domain.inside(x, margin, held)

    @compiled_pass
    def couple(self, x: Array, change: Array) -> tuple[Array, Array]:
        return jax.jvp(self.domain.couple, (x,), (change,))

    def evened(self, values: Array) -> Array:
        return self._evened(values) if self.domain.coupled else values

    @compiled_pass
    def _evened(self, values: Array) -> Array:
        return self.domain.evened(values)

    def by_term(self, by_place: Any, constraints: bool) -> tuple[Array, ...]:
        """For each term of the constraints or the objective, an array shaped like its rows.

        A `Cost` has None.
        """
        places, arrays = {group.term: place for place, group in self.limits.items()}, []
        for term in self.bound.all_terms:
            if term.rows.is_constraint != constraints:
                continue
            if term in places:
                arrays.append(term.without_padding(by_place[places[term]]).reshape(term.shape))
            else:
                arrays.append(None if term.rows.is_cost else self.full(term.shape, 0))
        return tuple(arrays)


def _returned(problem: Problem, tree: T) -> T:
    return tree


def _on_group(problem: Problem, index: int, method: str, *arguments: Any) -> Any:
    return getattr(Lagrangian(problem).groups[index], method)(*arguments)


def _on_kinked(
    problem: Problem, places: tuple[int, ...], fn: Callable[..., Any], own: Any, common: Any
) -> list[Any]:
    kinked = Lagrangian(problem).kinked
    return [fn(kinked[i], *given, *common) for i, *given in zip(places, *own, strict=True)]


def _matrices(problem: Problem, places: tuple[int, ...], x: Array) -> list[Any]:
    groups = Lagrangian(problem).groups
    return [groups[i].matrix(x) for i in places]


def _cost_and_slope(term: Passes, x: Array, block: Block) -> tuple[tuple[Array, Array], None]:
    def cost(x: Array) -> Array:
        rows = term.rows(x, block)
        return block.masked(rows if block.weight is None else block.weight[:, None] * rows).sum()

    return jax.value_and_grad(cost)(x), None
