"""What is measured of a term's kinks now and then: their units, and what kind they are.

All but `unknown` runs only inside a program.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.noise import noise
from .._tracing.kinks import Shape
from . import constants, derivatives
from .arrays import Array, any_of, largest, total
from .corners import Local, Operands, expanded, operands
from .kinked_term import KinkedTerm
from .state import Calibration, Groups, Sizes

if TYPE_CHECKING:
    from .lagrangian import Lagrangian


def unknown(term: KinkedTerm, lagrangian: "Lagrangian") -> Calibration:
    ones = [lagrangian.full(kink.shape[:-1], 1) for kink in term.kinks]
    signs = [one if _chooses(term, i) else None for i, one in enumerate(ones)]
    switches = [lagrangian.full(term.back.shape_of(op), 1) for op in term.split.switches]
    drift = [lagrangian.full(group.shape, 0) for group in term.groups]
    rows = lagrangian.full(term.output.shape, 1)
    return Calibration(ones, signs, [*signs, *switches], rows, drift, ones, [np.False_] * len(ones))


def _chooses(term: KinkedTerm, index: int) -> bool:
    return term.kinks[index].kink.shape is Shape.CHOICE


class Seen(NamedTuple):
    rows: Array
    arguments: Groups  # z
    compared: list[Array | None]  # by each kink that is a `where`, and then by each switch


def seen_by_kinks(term: KinkedTerm, leaves: Groups) -> Seen:
    """With slopes through every kink, so that sizes do not depend on which side x starts."""
    arguments: Groups = []
    compared: list[Array | None] = []

    def rule(index: int, inputs: list[Array]) -> Array:
        holder = term.kinks[index]
        given, corner = operands(holder.kink, inputs, 1), holder.corner
        arguments.append(given.z)
        compared.append(_compared(inputs, given) if _chooses(term, index) else None)
        return expanded(corner, given, _straight(corner.typical(given.z)))

    return Seen(term.rows(leaves, rule, on_switch=compared.append), arguments, compared)


def _straight(slope: Array) -> Local:
    none = jnp.zeros((), slope.dtype)
    return Local(None, none, none, slope, None)


def _compared(inputs: list[Array], given: Operands) -> Array:
    return jnp.broadcast_to(inputs[2] - inputs[3], given.exact.shape)


def calibrated(
    term: KinkedTerm, leaves: Groups, plain: Groups, x: Array, units: Array
) -> tuple[Calibration, Sizes, Groups]:
    """The term's units; what it says of the problem's size; and a subgradient of each kink."""
    seen, push = jax.linearize(lambda leaves: seen_by_kinks(term, leaves), leaves)
    probes = derivatives.probes(x, units)

    def add(carry: Any, given: tuple[Array, Array]) -> tuple[Any, None]:
        probe, share = given
        slopes = [front.slopes(x, probe) for front in term.back.fronts]
        squares, drift = carry
        squares = jax.tree.map(lambda old, new: old + new**2, squares, (push(slopes), slopes))
        return (squares, [old + share * new for old, new in zip(drift, slopes, strict=True)]), None

    zeros = jax.tree.map(jnp.zeros_like, ((seen, leaves), leaves))
    shares = noise((len(probes),), x.dtype)
    ((squares, leaf_squares), drift), _ = lax.scan(add, zeros, (probes, shares))
    reach = 1 + jnp.linalg.norm(x / units)
    straight = term.split.piecewise_affine and all(group.affine for group in term.groups)

    def steepness(squares: Array, values: Array) -> Array:
        floor = None if straight else derivatives.secants(values, reach)
        return jnp.sqrt(derivatives.usable_norms(squares, floor))

    extents = [kink.corner.extent(z) for kink, z in zip(term.kinks, seen.arguments, strict=True)]
    steep = [steepness(s.mean(axis=-1), e) for s, e in zip(squares.arguments, extents, strict=True)]
    compared = jax.tree.map(steepness, squares.compared, seen.compared)
    weights = steepness(squares.rows, seen.rows) ** -2
    signs = _signs(term, leaves, [reach * each for each in drift])

    sizes = [_nearest(extents, steep)]
    if not term.is_cost:
        sizes.append(term.output.sizes(seen.rows, weights)._replace(strength=0 * reach))
    whole = Sizes.summed(sizes)
    if not term.output.hard:
        full = jnp.broadcast_to(term.output.upper, seen.rows.shape).astype(x.dtype)
        (forces,) = jax.linear_transpose(lambda slopes: push(slopes).rows, leaves)(full)
        pulls = (jnp.nansum(f**2 * s) for f, s in zip(forces, leaf_squares, strict=True))
        whole = whole._replace(strength=total(pulls))
    if term.split.curved:
        spellings = _smooth_spellings(term, leaves, signs)
        plain = [old | new for old, new in zip(plain, spellings, strict=True)]
    dips = list(map(jnp.zeros_like, steep))
    sides = [kink.corner.side(z) for kink, z in zip(term.kinks, seen.arguments, strict=True)]
    return Calibration(steep, signs, compared, weights, drift, dips, plain), whole, sides


def _nearest(extents: Groups, steepness: Groups) -> Sizes:
    """All the kinks count as near as the nearest, since a far one is a guard, and no size."""
    pairs = zip(extents, steepness, strict=True)
    each = [Sizes.of(jnp.where(e < constants.AS_GOOD_AS_INFINITE, e / s, 0)) for e, s in pairs]
    whole = Sizes.summed(each)
    means = (jnp.where(one.distances > 0, -one.logs / one.distances, -np.inf) for one in each)
    return whole._replace(logs=jnp.where(whole.distances > 0, -largest(means) * whole.distances, 0))


def _smooth_spellings(term: KinkedTerm, leaves: Groups, signs: Groups) -> Groups:
    """Which kinks have the shape of one that the rows fall with, here or where the leaves are 0.

    Under a curved function they spell something smooth, which smoothing them would make nonconvex.
    """

    def rows(probes: Groups, leaves: Groups) -> Array:
        def rule(index: int, inputs: list[Array]) -> Array:
            holder = term.kinks[index]
            given = operands(holder.kink, inputs, signs[index])
            local = _straight(holder.corner.side(lax.stop_gradient(given.z)))
            return expanded(holder.corner, given, local, probes[index])

        return term.rows(leaves, rule).sum()

    def falls(share: Array) -> Groups:
        probes = [jnp.zeros(holder.shape[:-1], share.dtype) for holder in term.kinks]
        weights = jax.grad(rows)(probes, [share * each for each in leaves])
        rounding = term.precision.long_sum * largest(abs(weight).max() for weight in weights)
        return [(weight < -rounding).any() for weight in weights]

    found = lax.map(falls, jnp.array([1, 0], leaves[0].dtype))
    pairs = list(zip(term.kinks, found, strict=True))
    return [
        any_of(both.any() for other, both in pairs if other.shape == kink.shape)
        for kink in term.kinks
    ]


def _signs(term: KinkedTerm, leaves: Groups, move: Groups) -> list[Array | None]:
    """A `where` is a maximum if it picks the larger branch on both sides of x, far off any tie."""
    if not any(_chooses(term, index) for index in range(len(term.kinks))):
        return [None] * len(term.kinks)

    def picked(way: Array) -> list[Array | None]:
        seen = seen_by_kinks(term, [a + way * each for a, each in zip(leaves, move, strict=True)])
        pairs = zip(seen.arguments, seen.compared, strict=False)
        return [None if c is None else jnp.sign(z[..., 0]) * jnp.sign(c) for z, c in pairs]

    found = lax.map(picked, jnp.array([1, -1], leaves[0].dtype))
    return jax.tree.map(lambda both: jnp.sign(both.sum(axis=0)), found)
