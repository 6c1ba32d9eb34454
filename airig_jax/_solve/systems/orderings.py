"""From the couplings to a plan for the sparse factor: an order, a border, and colours."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import constants
from .couplings import Couplings, dense_length


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a sparse Newton matrix are. Its arrays are constants in a program."""

    order: np.ndarray  # the variable at each place of the factor
    rows: np.ndarray  # and the places of the entries on and below its diagonal, the diagonal first
    columns: np.ndarray
    band: int  # how far they lie from the diagonal
    border: np.ndarray  # variables that are coupled to too many, and left out of it
    dense_rows: tuple[np.ndarray, ...]  # as in `Couplings`
    colours: np.ndarray  # no row of the matrix holds two variables of one colour
    products: float  # that a factorisation in the best order takes; infinite if too many

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Of each variable."""
        return np.argsort(self.order).astype(np.int32)

    @functools.cached_property
    def upper(self) -> Any:
        """The upper triangle as a SciPy matrix of the entries' numbers."""
        import scipy.sparse  # slow to import

        return scipy.sparse.csc_matrix((np.arange(len(self.rows)), (self.columns, self.rows)))

    @functools.cached_property
    def _digest(self) -> bytes:
        arrays = self.order, self.rows, self.columns, self.border, *self.dense_rows
        parts = [repr((self.band, [*map(len, arrays)])).encode(), *(a.tobytes() for a in arrays)]
        return hashlib.blake2b(b"".join(parts)).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest


def pattern_of(couplings: Couplings) -> Pattern | None:
    import scipy.sparse  # slow to import
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph, n = couplings.graph, couplings.graph.shape[0]
    is_dense = np.diff(graph.indptr) > dense_length(n)
    if is_dense.sum() > constants.MOST_BORDER:
        return None
    inner = scipy.sparse.diags_array(~is_dense, dtype=bool, format="csr")
    graph = (inner @ graph @ inner + scipy.sparse.eye_array(n, dtype=bool)).tocsr()
    graph.eliminate_zeros()
    if np.diff(graph.indptr).max() > constants.MOST_COLOURS:
        return None
    edges, border = graph.tocoo(), np.flatnonzero(is_dense)

    def width(order: np.ndarray) -> int:
        places = np.argsort(order)
        return int(abs(places[edges.row] - places[edges.col]).max())

    order = min(np.arange(n), reverse_cuthill_mckee(graph, symmetric_mode=True), key=width)
    band = width(order)
    colours = _colours(graph, order, band)
    colours[border] = colours.max() + 1 + np.arange(len(border))

    products = n * band**2 if n * band <= constants.LARGEST_FACTOR else np.inf
    if band > constants.WIDE_BAND:
        best = _of_least_degree(graph)
        products = min(products, _products(graph[best][:, best]))
    rows, columns = (np.argsort(order)[each] for each in (edges.row, edges.col))
    below = rows > columns
    rows, columns = (np.r_[:n, each[below]].astype(np.int32) for each in (rows, columns))
    layout = order.astype(np.int32), rows, columns, band, border
    return Pattern(*layout, couplings.dense_rows, colours, products)


def _colours(graph: Any, order: np.ndarray, band: int) -> np.ndarray:
    """Of a full band by place; otherwise each variable's is the first that is free near it."""
    colours = np.full(len(order), -1, np.int32)
    if 2 * band < np.diff(graph.indptr).max():
        colours[order] = np.arange(len(order)) % (2 * band + 1)
        return colours
    near = graph @ graph
    for variable in order:
        neighbours = near.indices[near.indptr[variable] : near.indptr[variable + 1]]
        taken = set(colours[neighbours].tolist())
        colours[variable] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


def _of_least_degree(graph: Any) -> np.ndarray:
    """SciPy offers this order only with a factor, so ask for one that drops every entry."""
    import scipy.sparse.linalg

    n = graph.shape[0]
    matrix = (graph.astype(float) + n * scipy.sparse.eye_array(n)).tocsc()
    options = {"drop_tol": 1, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A"}
    factor = scipy.sparse.linalg.spilu(matrix, **options, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def _products(graph: Any) -> float:
    """Σ (entries in a column of the factor)², by eliminating symbolically."""
    inherited: dict[int, set[int]] = {}
    products, entries = 0, 0
    for column in range(graph.shape[0]):
        own = graph.indices[graph.indptr[column] : graph.indptr[column + 1]]
        below = inherited.pop(column, set()).union(own[own > column].tolist()) - {column}
        products, entries = products + len(below) ** 2, entries + len(below)
        if products > constants.MOST_FACTOR_PRODUCTS or entries > constants.LARGEST_FACTOR:
            return np.inf
        if below:
            inherited.setdefault(min(below), set()).update(below)
    return products
