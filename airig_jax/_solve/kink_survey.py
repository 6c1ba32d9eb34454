"""What is measured of a term's kinks now and then: their units, and whether any cancel.

All but `unknown` and `cancels` run only inside a program.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.noise import noise, uniform
from .._tracing.kinks import Shape
from . import constants, derivatives
from .arrays import Array, any_of, is_known, largest, total
from .corners import Local, Operands, expanded, operands
from .flow import when
from .kinked_term import KinkedTerm, Model, Response, Smoothing
from .state import Calibration, Groups, Point, Sizes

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


class _Seen(NamedTuple):
    rows: Array
    arguments: Groups  # z
    compared: list[Array | None]  # by each kink that is a `where`, and then by each switch


def _seen(term: KinkedTerm, leaves: Groups) -> _Seen:
    """With slopes through every kink, so that sizes do not depend on which side x starts."""
    arguments: Groups = []
    compared: list[Array | None] = []

    def rule(index: int, inputs: list[Array]) -> Array:
        holder = term.kinks[index]
        given, corner = operands(holder.kink, inputs, 1), holder.corner
        arguments.append(given.z)
        compared.append(_compared(inputs, given) if _chooses(term, index) else None)
        none = jnp.zeros((), given.z.dtype)
        local = Local(None, none, none, corner.typical(given.z), None)
        return expanded(corner, given, local)

    return _Seen(term.rows(leaves, rule, on_switch=compared.append), arguments, compared)


def _compared(inputs: list[Array], given: Operands) -> Array:
    return jnp.broadcast_to(inputs[2] - inputs[3], given.exact.shape)


def calibrated(
    term: KinkedTerm, x: Array, units: Array, leaves: Groups, plain: Groups
) -> tuple[Calibration, Sizes, Groups]:
    """The term's units; what it says of the problem's size; and a subgradient of each kink."""
    seen, push = jax.linearize(lambda leaves: _seen(term, leaves), leaves)
    probes, faint = derivatives.probes(x, units), term.precision.faint

    def add(carry: Any, given: tuple[Array, Array]) -> tuple[Any, None]:
        probe, share = given
        slopes = [front.slopes(x, probe) for front in term.back.fronts]
        squares, drift = carry
        squares = jax.tree.map(lambda old, new: old + new**2, squares, (push(slopes), slopes))
        return (squares, [old + share * new for old, new in zip(drift, slopes, strict=True)]), None

    zeros = jax.tree.map(jnp.zeros_like, ((seen, leaves), leaves))
    ((squares, leaf_squares), drift), _ = lax.scan(
        add, zeros, (probes, noise((len(probes),), x.dtype))
    )
    reach = 1 + jnp.linalg.norm(x / units)
    straight = term.split.piecewise_affine and all(group.affine for group in term.groups)

    def steepness(squares: Array, values: Array) -> Array:
        if not straight:  # a curved function can be flat here, and steep where it matters
            known = (values > term.precision.idle) & ((values < 0) | (squares == 0))
            squares = jnp.maximum(squares, jnp.where(known, values / reach, 0) ** 2)
        return jnp.sqrt(jnp.where((squares > faint) & (squares < np.inf), squares, 1))

    extents = [kink.corner.extent(z) for kink, z in zip(term.kinks, seen.arguments, strict=True)]
    steep = [steepness(s.mean(axis=-1), e) for s, e in zip(squares.arguments, extents, strict=True)]
    compared = jax.tree.map(steepness, squares.compared, seen.compared)
    weights = steepness(squares.rows, seen.rows) ** -2
    signs = _signs(term, leaves, [reach * each for each in drift])

    sizes = [Sizes.of(extent / each) for extent, each in zip(extents, steep, strict=True)]
    if not term.is_cost:
        sizes.append(term.output.sizes(seen.rows, weights)._replace(strength=0 * reach))
    whole = Sizes(*map(total, zip(*sizes, strict=True)))
    if not term.output.hard:
        full = jnp.broadcast_to(term.output.upper, seen.rows.shape).astype(x.dtype)
        (forces,) = jax.linear_transpose(lambda slopes: push(slopes).rows, leaves)(full)
        pulls = (jnp.nansum(f**2 * s) for f, s in zip(forces, leaf_squares, strict=True))
        whole = whole._replace(strength=total(pulls))
    if term.split.curved:
        plain = [
            old | new
            for old, new in zip(plain, _smooth_spellings(term, leaves, signs), strict=True)
        ]
    dips = list(map(jnp.zeros_like, steep))
    sides = [kink.corner.side(z) for kink, z in zip(term.kinks, seen.arguments, strict=True)]
    return Calibration(steep, signs, compared, weights, drift, dips, plain), whole, sides


def _smooth_spellings(term: KinkedTerm, leaves: Groups, signs: Groups) -> Groups:
    """Which kinks have the shape of one that the rows fall with, here or where the leaves are 0.

    Under a curved function they spell something smooth, which smoothing them would make nonconvex.
    """

    def rows(probes: Groups, leaves: Groups) -> Array:
        def rule(index: int, inputs: list[Array]) -> Array:
            holder = term.kinks[index]
            given, none = (
                operands(holder.kink, inputs, signs[index]),
                jnp.zeros((), leaves[0].dtype),
            )
            local = Local(None, none, none, holder.corner.side(lax.stop_gradient(given.z)), None)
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
        seen = _seen(term, [a + way * each for a, each in zip(leaves, move, strict=True)])
        pairs = zip(seen.arguments, seen.compared, strict=False)
        return [None if c is None else jnp.sign(z[..., 0]) * jnp.sign(c) for z, c in pairs]

    found = lax.map(picked, jnp.array([1, -1], leaves[0].dtype))
    return jax.tree.map(lambda both: jnp.sign(both.sum(axis=0)), found)


def cancels(
    term: KinkedTerm,
    point: Point,
    groups: slice,
    units: Array,
    smoothing: Smoothing,
    response: Response,
    tol: Array,
) -> Array:
    """Whether the multipliers may give a slope that is no subgradient.

    They give one if ψ rises with each k. A kink that it falls with, or a comparison of unknown
    effect, does no harm unless it is as near its corner as the kinks whose multipliers are free.
    """
    known = smoothing.calibration
    settled_at_a_glance = is_known(tol) and not jax.tree.leaves(known.compared)
    if settled_at_a_glance and not any((weight < 0).any() for weight in response.weights):
        return np.False_
    switching, weights, falling, whole = term.run(
        _near_corners, point.rows[groups], smoothing, response, tol
    )
    given = point.x, units, response.model, weights, known
    false_force = when(falling > tol * whole, lambda: term.run(_false_force, *given), falling)
    return (switching | (false_force > tol * whole)) & any_of(~plain for plain in known.plain)


def _near_corners(
    term: KinkedTerm, leaves: Groups, smoothing: Smoothing, response: Response, tol: Array
) -> tuple[Array, Groups, Array, Array]:
    """Whether a comparison is near; the near kinks' weights; their wrong force; and all force."""
    known, kinks, weights = smoothing.calibration, response.model.kinks, response.weights
    seen, reach, away = _seen(term, leaves), [smoothing.nudge], []
    for i, (holder, z) in enumerate(zip(term.kinks, seen.arguments, strict=True)):
        distance = holder.corner.distance(z)
        free = (kinks[i].shortfall > tol * distance) & (weights[i] != 0)
        away.append(distance / known.steepness[i])
        reach.append(jnp.where(free, away[-1], 0).max())
    near = constants.NEAR_CORNER * largest(reach)
    close = [jnp.where(d <= near, weight, 0) for weight, d in zip(weights, away, strict=True)]

    switching = jnp.array(False)
    for i, (c, steepness) in enumerate(zip(seen.compared, known.compared, strict=True)):
        if c is None:
            continue
        found = abs(c) <= near * steepness
        if i < len(term.kinks):  # a `where` must switch where its branches meet
            offset = known.signs[i] * seen.arguments[i][..., 0] / known.steepness[i]
            apart = abs(offset - c / steepness) > constants.NEAR_CORNER * near
            found = jnp.where(known.signs[i] == 0, found, apart & (found | (close[i] != 0)))
        switching |= found.any()

    falling = total(
        (jnp.maximum(-w, 0) * s).sum() for w, s in zip(close, known.steepness, strict=True)
    )
    pairs = zip((*weights, *response.forces), (*known.steepness, *known.drift), strict=True)
    return switching, close, falling, total(abs(a * b).sum() for a, b in pairs)


def _false_force(
    term: KinkedTerm, x: Array, units: Array, model: Model, weights: Groups, known: Calibration
) -> Array:
    """How far the force of kinks with these weights exceeds any that their corners can give.

    Scalar kinks in the same place of equal arrays count as one if their gradients are parallel, as
    those of max(z, 0) and |z| are. Two slopes tell.
    """
    excess, alike = [], dict[tuple[int, ...], list[int]]()
    for i, holder in enumerate(term.kinks):
        alike.setdefault(holder.shape, []).append(i)
    families = [family for shape, family in alike.items() if shape[-1] == 1 and len(family) > 1]
    for i in set(range(len(term.kinks))).difference(*families):
        excess.append((jnp.maximum(-weights[i], 0) * known.steepness[i]).sum())
    if not families:
        return total(excess)

    def slopes(probe: Array) -> Groups:
        return term.changes(model, [front.slopes(x, probe) for front in term.back.fronts])[1]

    changes = lax.map(
        slopes, (1 + uniform((2, x.size), x.dtype)) * noise((2, x.size), x.dtype) * units[None]
    )
    for family in families:
        first, second = jnp.stack([changes[i][..., 0] for i in family], axis=1)
        u = jnp.stack([model.kinks[i].u[..., 0] for i in family])
        weight, size = jnp.stack([weights[i] for i in family]), jnp.hypot(first, second)
        crossed = first[:, None] * second[None] - second[:, None] * first[None]
        parallel = abs(crossed) <= term.precision.half_digits * size[:, None] * size[None]
        way = jnp.sign(first[:, None] * first[None] + second[:, None] * second[None])
        net = jnp.where(parallel, (weight * size)[None], 0).sum(axis=1)
        force = jnp.where(parallel, way * (weight * size * u)[None], 0).sum(axis=1)
        excess.append(jnp.where(weight * size < 0, jnp.maximum(abs(force) - net, 0), 0).sum())
    return total(excess)
