"""The problem as the user states it."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._tracing.context import on_host, own_infinities
from .arguments import as_partial, copied
from .functions import check_fit, read_domain, read_term
from .meshes import brought, mesh_of
from .records import check_no_nan, checked_term, count_records, data_leaves
from .sets import Projection, Set
from .sparse import is_sparse
from .spellings import as_array, box_of, is_bounds, is_unbounded, readings
from .terms import Term, describe
from .trees import (
    STATIC,
    PyTree,
    cast_floats,
    concrete,
    is_numeric,
    is_partial,
    is_plain_list,
    pytree,
    replace,
    require_count,
)
from .variables import Variables

# Data entries in a default block. On a CPU the block should stay in the L2 cache between its two
# products; on an accelerator it should outweigh the kernel launches. See docs/scaling.md.
_CPU_BLOCK_ENTRIES = 2**14
_ACCELERATOR_BLOCK_ENTRIES = 2**23


@dataclass(frozen=True)
class Layout:
    """Which agents and records each device of a one-axis mesh holds."""

    mesh: Mesh
    agents: tuple[int, ...]  # for each device
    records: tuple[tuple[int, ...] | None, ...]  # for each term with data, for each device

    @property
    def axis(self) -> str:
        return self.mesh.axis_names[0]


@pytree
@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Minimise the sum of the `objective` terms subject to `constraints`, with x in `domain`.

    Args:
        objective: `Cost`, `Hinge` and `Absolute` terms.
        constraints: `Inequality` and `Equality` terms.
        domain: a set or projection function for all of x, or a pytree prefix of them with `None`
            for the free parts. SciPy's `Bounds`, or a list of (lower, upper) pairs, is a `Box`.
        nonnegative: a boolean mask shaped like x, or a prefix of it, of entries that must be ≥ 0.
        agents: how many agents share the records, split as by `numpy.array_split`. `None` picks
            a fast block size for the platform.

    Terms, sets and problems copy their arrays when they are built. What a function closes over is
    read at every use.
    """

    objective: tuple[Term, ...]
    constraints: tuple[Term, ...]
    domain: PyTree
    nonnegative: PyTree
    agents: int = field(metadata=STATIC)
    _layout: Layout | None = field(metadata=STATIC, repr=False)
    _variables: Variables | None = field(metadata=STATIC, repr=False)  # once it is prepared

    def __init__(
        self,
        objective: Term | Sequence[Term] | None = (),
        constraints: Term | Sequence[Term] | None = (),
        domain: PyTree = None,
        nonnegative: PyTree = None,
        agents: int | None = None,
    ) -> None:
        self._fill(objective, constraints, domain, nonnegative, agents)
        for label, term in labelled_terms(self):
            check_no_nan(term, label)

    def _fill(
        self, objective: Any, constraints: Any, domain: PyTree, nonnegative: PyTree, agents: Any
    ) -> None:
        costs = _checked_terms(objective, "objective")
        limits = _checked_terms(constraints, "constraints")
        agents = _checked_agents(agents, (*costs, *limits))
        vars(self).update(
            objective=tuple(_with_capacity(term, agents) for term in costs),
            constraints=tuple(_with_capacity(term, agents) for term in limits),
            domain=copied(jax.tree.map(_checked_set, domain, is_leaf=_is_set)),
            nonnegative=copied(_checked_mask(nonnegative)),
            agents=agents,
            _layout=None,
            _variables=None,
        )


def batch_problem(constraints: Any, domain: PyTree = None, nonnegative: PyTree = None) -> Problem:
    """One agent's constraints in a training loop, which skips a batch with NaN and goes on."""
    problem = object.__new__(Problem)
    problem._fill((), constraints, domain, nonnegative, 1)
    return problem


def labelled_terms(problem: Problem) -> list[tuple[str, Term]]:
    """Every term, the objective's first, with the name that messages give it."""
    return [
        (describe(term, f"{group}[{index}]"), term)
        for group in ("objective", "constraints")
        for index, term in enumerate(getattr(problem, group))
    ]


def with_terms(problem: Problem, terms: Sequence[Term]) -> Problem:
    """The problem with other terms, given in the order of `labelled_terms`."""
    split = len(problem.objective)
    return replace(problem, objective=tuple(terms[:split]), constraints=tuple(terms[split:]))


def prepare(problem: Problem, x0: PyTree) -> tuple[Problem, PyTree]:
    """`place` the problem and the start, and read the problem's functions, unless that is done."""
    if getattr(problem, "_variables", None) is not None:
        return problem, _checked_start(x0)[0]
    problem, x0 = place(problem, x0)
    read, x0 = _first_reading(problem, x0)
    prepared = brought(read, mesh_of(problem))  # for what the functions close over
    vars(prepared)["_memo"] = vars(read)["_memo"]
    return prepared, x0


def _first_reading(problem: Problem, x0: PyTree) -> tuple[Problem, PyTree]:
    """A list in the start is a pytree if the problem can take it as one, and otherwise an array."""
    *earlier, last = readings(x0)
    for x in earlier:
        with contextlib.suppress(TypeError, ValueError):
            read = read_functions(problem, x)
            check_fit(read.domain, read.nonnegative, x)
            return read, x
    return read_functions(problem, last), last


def read_functions(problem: Problem, x: PyTree) -> Problem:
    variables = Variables.of(x)
    terms = [read_term(term, label, variables) for label, term in labelled_terms(problem)]
    domain = read_domain(problem.domain, variables)
    memo = vars(problem).setdefault("_memo", {})  # for results that last as long as the data
    return replace(with_terms(problem, terms), domain=domain, _variables=variables, _memo=memo)


@own_infinities()  # of bounds
def place(problem: Problem, x0: PyTree) -> tuple[Problem, PyTree]:
    """Check the start, and put it and the problem on the device in the start's dtype."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    x0, dtype = _checked_start(x0)
    if not on_host():
        return cast_floats(brought(problem, mesh_of(problem)), dtype), x0
    placed = vars(problem).setdefault("_placed", {})
    if dtype not in placed:
        placed[dtype] = cast_floats(copied(brought(problem, mesh_of(problem))), dtype)
        if problem._layout is None:
            # Terms often share their data, and then also share its copy.
            leaves, structure = jax.tree.flatten(placed[dtype])
            arrays = jax.device_put({id(a): a for a in leaves if isinstance(a, np.ndarray)})
            placed[dtype] = jax.tree.unflatten(structure, [arrays.get(id(a), a) for a in leaves])
    return placed[dtype], x0


def _checked_start(x0: PyTree) -> tuple[PyTree, np.dtype]:
    x0, dtypes = jax.tree.map(as_array, x0), set()
    for path, leaf in jax.tree.leaves_with_path(x0):
        name = f"x0{jax.tree_util.keystr(path)}"
        if isinstance(leaf, Array | np.ndarray | np.generic | complex) and jnp.iscomplexobj(leaf):
            raise TypeError(
                f"{name} is complex, but x must be real. Start from its two parts, as in "
                '{"re": z.real, "im": z.imag}, and write x["re"] + 1j * x["im"] in the functions'
            )
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"{name} must be a float array, not {type(leaf).__name__}")
        if type(leaf) not in (int, float):
            if getattr(leaf, "dtype", None) not in (np.float32, np.float64):
                kind = getattr(leaf, "dtype", type(leaf).__name__)
                raise TypeError(
                    f"{name} must be float32 or float64, not {kind}. Convert it, or if it is not "
                    "to be optimised, let the functions close over it"
                )
            if not getattr(leaf, "weak_type", False):
                dtypes.add(jnp.result_type(leaf))
        values = concrete(leaf)
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but contains NaN or infinity")
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(x0)):
        raise ValueError("x0 is empty: there is nothing to optimise")
    if len(dtypes) > 1:
        raise TypeError("x0 mixes float32 and float64; give all its arrays one dtype")
    dtype = dtypes.pop() if dtypes else jnp.result_type(float)
    x0 = jax.tree.map(lambda leaf: float(leaf) if type(leaf) is int else leaf, x0)
    return cast_floats(x0, dtype), dtype


def _checked_terms(terms: Any, group: str) -> tuple[Term, ...]:
    constraints = group == "constraints"
    kinds = "Inequality or Equality" if constraints else "Cost, Hinge or Absolute"
    if terms is None:
        return ()
    checked = []
    for index, term in enumerate([terms] if _is_single(terms) else terms):
        position = f"{group}[{index}]"
        if not isinstance(term, Term) or type(term) is Term:
            raise TypeError(f"{position} is a {type(term).__name__}; wrap it in {kinds}")
        label = describe(term, position)
        if term._is_constraint != constraints:
            raise TypeError(f"{label} is in the wrong list: {group} takes {kinds}")
        checked.append(checked_term(term, label))
    return tuple(checked)


def _is_single(terms: Any) -> bool:
    return callable(terms) or isinstance(terms, dict) or not isinstance(terms, Iterable)


def _checked_agents(agents: int | None, terms: Sequence[Term]) -> int:
    most = max((count_records(term.data) for term in terms if term.data is not None), default=0)
    if agents is None:
        # Small data still gets several agents: an epoch of one step is not incremental.
        return max(1, min(most, _fast_agent_count(terms)), min(most // 16, 16))
    agents = require_count(agents, "agents", least=1)
    if 0 < most < agents:
        raise ValueError(
            f"agents={agents}, but the largest term has only {most} records, so some agents "
            "would hold none"
        )
    return agents


def _fast_agent_count(terms: Sequence[Term]) -> int:
    leaves = [leaf for term in terms for leaf in data_leaves(term.data)]
    entries = sum((leaf.values if is_sparse(leaf) else leaf).size for leaf in leaves)
    block = _CPU_BLOCK_ENTRIES if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK_ENTRIES
    # A step touches all of x, so a sparse block should hold at least as many entries.
    return math.ceil(entries / max([block, *(leaf.features for leaf in leaves if is_sparse(leaf))]))


def _with_capacity(term: Term, agents: int) -> Term:
    size = math.ceil(count_records(term.data) / agents)

    def sized(leaf: Any) -> Any:
        known = is_sparse(leaf) and concrete(leaf.starts) is not None
        return leaf.for_blocks_of(size) if known else leaf

    return replace(term, data=jax.tree.map(sized, term.data, is_leaf=is_sparse))


def _is_set(node: Any) -> bool:
    if callable(node):
        return not _holds_only_sets(node)
    return is_bounds(node) and not is_unbounded(node)


def _holds_only_sets(node: Any) -> bool:
    """As a Flax or Equinox module may, which is callable too. `map_domain` has the last word."""

    def is_whole(part: Any) -> bool:
        # An array of two columns is more likely a projection's parameter than its bounds.
        return (
            isinstance(part, Set) or is_partial(part) or (is_bounds(part) and not is_numeric(part))
        )

    leaves = jax.tree.leaves(node, is_leaf=is_whole)
    return all(leaf is not node and (callable(leaf) or is_whole(leaf)) for leaf in leaves)


def _checked_set(part: Any) -> Set:
    if is_bounds(part):
        return box_of(part)
    if isinstance(part, Set):
        return part
    if isinstance(part, type):
        raise TypeError(f"domain holds the class {part.__name__}; write {part.__name__}(...)")
    if not callable(part):
        raise TypeError(
            f"domain holds a {type(part).__name__}; it takes sets such as sets.Box(lower, upper), "
            "a (lower, upper) pair for each entry, projection functions and None"
        )
    return Projection(as_partial(part))


def _checked_mask(mask: PyTree) -> PyTree:
    def checked(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if leaf.dtype != bool:
            raise TypeError(f"nonnegative must be a boolean mask, but has dtype {leaf.dtype}")
        return leaf

    return jax.tree.map(checked, mask, is_leaf=is_plain_list)
