"""Dealing the agents, with their records, out to the devices of a mesh."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._tracing.context import on_host
from .._tracing.form import is_key
from .meshes import automatic, no_mesh
from .problem import Layout, Problem, labelled_terms, with_terms
from .records import count_records
from .sparse import SparseMatrix, is_sparse
from .terms import Term, WeightedTerm
from .trees import replace


@no_mesh()
def shard(problem: Problem, mesh: Mesh, *, local: bool = False) -> Problem:
    """The same problem, with each device of a one-axis mesh holding only its own agents' records.

    Args:
        problem: a problem whose data is in NumPy or SciPy arrays.
        mesh: the devices, in the order of the ring.
        local: each process passes a problem of its own records and its own agents only. The
            whole problem is then the processes' shares joined in the order of the mesh.
    """
    mesh = one_axis_mesh(mesh, "shard")
    if problem._layout is not None:
        raise ValueError("the problem is already sharded; shard the original instead")
    if not on_host():
        raise ValueError("call shard outside jit, vmap and grad, and pass its result in")
    dealer = _Dealer(mesh, problem.agents, local)
    terms, records = [], []
    for label, term in labelled_terms(problem):
        term, counts = (term, None) if term.data is None else dealer.deal(term, label)
        terms.append(term)
        records.append(counts)
    layout = Layout(mesh, dealer.from_every_device(dealer.agents), tuple(records))
    return replace(with_terms(problem, terms), agents=sum(layout.agents), _layout=layout)


def one_axis_mesh(mesh: Mesh, caller: str) -> Mesh:
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ValueError(f"{caller} needs a mesh with one axis, but got {mesh!r}")
    return automatic(mesh)


def _split_sizes(total: int, parts: int) -> np.ndarray:
    """The lengths that `numpy.array_split` gives."""
    return total // parts + (np.arange(parts) < total % parts)


class _Dealer:
    """Deals this process's records to `positions`, the places in the mesh that they cover."""

    def __init__(self, mesh: Mesh, agents: int, local: bool) -> None:
        self.mesh, self.local = mesh, local
        self.positions = [
            position
            for position, device in enumerate(mesh.devices)
            if not local or device.process_index == jax.process_index()
        ]
        self.agents = _split_sizes(agents, len(self.positions))

    def from_every_device(self, values: Sequence[int] | np.ndarray) -> tuple[int, ...]:
        """One integer for each device of the mesh, given those of `positions`."""
        table = np.zeros(self.mesh.size, np.int32)
        table[self.positions] = values
        if self.local:
            table = np.asarray(multihost_utils.process_allgather(table)).sum(axis=0)
        return tuple(table.tolist())

    def largest(self, values: Sequence[int] | np.ndarray) -> int:
        return max(self.from_every_device(values))

    def deal(self, term: Term, label: str) -> tuple[Term, tuple[int, ...]]:
        total = count_records(term.data)
        agent_edges = np.cumsum([0, *_split_sizes(total, self.agents.sum())])
        edges = agent_edges[np.cumsum([0, *self.agents])]
        counts = self.from_every_device(np.diff(edges))
        if not any(counts):
            return term, counts
        if self.largest([total == 0] * len(self.positions)):
            raise ValueError(f"{label}: every process must supply at least one of its records")
        each = max(counts)
        # A device with too few records is padded with copies of a real one.
        shares = [
            np.minimum(np.arange(start, start + each), max(end - 1, 0))
            for start, end in itertools.pairwise(edges)
        ]
        block = self.largest(np.ceil(np.diff(edges) / np.maximum(self.agents, 1)))

        def place(leaf: Any) -> Any:
            if is_sparse(leaf):
                return self._place_sparse(leaf, edges, each, block)
            if is_key(leaf):
                bits = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
            source = np.asarray(leaf)
            return self._assemble(lambda i: source[shares[i]], (each, *source.shape[1:]))

        term = replace(term, data=jax.tree.map(place, term.data, is_leaf=is_sparse))
        if isinstance(term, WeightedTerm) and np.ndim(term.weight):
            term = replace(term, weight=place(term.weight))
        return term, counts

    def _assemble(self, share: Any, shape: tuple[int, ...]) -> Array:
        """One global array from `share(i)`, the part for `positions[i]`."""

        def part(index: Any) -> np.ndarray:
            return share(self.positions.index((index[0].start or 0) // shape[0]))

        return jax.make_array_from_callback(
            (self.mesh.size * shape[0], *shape[1:]),
            NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names[0])),
            part,
        )

    def _place_sparse(
        self, matrix: SparseMatrix, edges: np.ndarray, each: int, block: int
    ) -> SparseMatrix:
        whole = matrix.to_scipy()
        width = self.largest([matrix.values.shape[1]] * len(self.positions))
        pieces = []
        for start, end in itertools.pairwise(edges):
            piece = whole[start:end]
            piece.resize(each, matrix.features)
            pieces.append(SparseMatrix.from_scipy(piece, width).for_blocks_of(block))
        segments = self.largest([len(piece.owners) for piece in pieces])
        pieces = [piece.with_segments(segments) for piece in pieces]

        def joined(name: str) -> Array:
            parts = [getattr(piece, name) for piece in pieces]
            return self._assemble(parts.__getitem__, parts[0].shape)

        return replace(
            matrix,
            **{name: joined(name) for name in ("columns", "values", "owners", "starts", "ends")},
            longest=self.largest([piece.longest for piece in pieces]),
            capacity=self.largest([piece.capacity for piece in pieces]),
        )
