"""A term with bare kinks, as a part of ψ: each kink has a multiplier, as each row has.

The term's leaves are groups of rows, which the solver differentiates and tracks like any others.
In place of a penalty on each, there is one function of them all: the back, with every kink
replaced by u·z − ‖u − y‖² / 2ρ, under the term's own penalty. docs/method.md explains it.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.passes import Passes
from .._problem.rows import Block
from .._problem.split_term import SplitTerm
from .._tracing.context import on_this_device
from .._tracing.form import Op
from .._tracing.kinks import Shape
from .._tracing.splitting import Split
from . import derivatives
from .arrays import Array, any_of, finite_part, merged, total
from .corners import Local, Operands, change_in, corner_of, expanded, operands
from .groups import Account, Holder
from .penalties import IntervalPenalty
from .state import Calibration, Groups
from .term_group import LeafGroup, TermGroup

if TYPE_CHECKING:
    from .lagrangian import Lagrangian


class KinkHolder(Holder):
    """The multipliers of one kink of the function, on each record unless they share it."""

    lower, upper, is_kink = -1.0, 1.0, True

    def __init__(self, name: str, term: SplitTerm, op: Op) -> None:
        self.name, self.kink, self.corner = name, op.signature, corner_of(op.signature)
        self.shared, self._term = term.is_shared(op), term.term
        self.owner = None if self.shared or term.term.rows.shared else term.term
        vector = self.kink.shape in (Shape.NORM, Shape.LARGEST)
        self.shape = (
            *term.shape_of(op),
            term.split.whole.types[op.inputs[0]].shape[-1] if vector else 1,
        )

    def without_padding(self, array: Array) -> Array:
        return array if self.shared else self._term.without_padding(array)

    def with_padding(self, array: Array) -> Array:
        return array if self.shared else self._term.with_padding(array)


class Smoothing(NamedTuple):
    """What defines the term's part of ψ."""

    multipliers: Groups  # y, of each kink
    sharpness: Array  # one over the scaled length that a kink is spread over
    penalty: IntervalPenalty  # of the rows
    frozen: Array  # the multipliers are taken as they are
    nudge: Array  # the scaled length of a move off all ties, if the kinks are plain
    calibration: Calibration


class Model(NamedTuple):
    """The term's part of ψ to second order in the leaves."""

    leaves: Groups
    kinks: list[Local]
    force: Array  # on the rows
    stiffness: Array


class Response(NamedTuple):
    forces: Groups  # on the leaves
    multipliers: Groups  # of the kinks and then, unless it is a `Cost`, of the rows
    account: Account
    model: Model
    weights: Groups  # ψ's derivative in each k


class KinkedTerm:
    """Its methods run only inside a program; `Lagrangian.on_kinked` makes a compiled pass of one.

    Attributes:
        groups: its leaves.
        kinks: the holders of its kinks' multipliers.
        output: the term's own rows, whose Jacobian is never needed.
        holders: those of the kinks and then, unless it is a `Cost`, of the rows.
    """

    def __init__(self, term: Passes, split: Split, lagrangian: "Lagrangian") -> None:
        self.back, self.split = SplitTerm(term, split), split
        self.output, self.is_cost = TermGroup(term, lagrangian), term.rows.is_cost
        self.groups = [LeafGroup(front, self.output, lagrangian) for front in self.back.fronts]
        names = (f"{self.output.name}.kink{i}" for i in range(len(split.kinks)))
        self.kinks = [
            KinkHolder(name, self.back, op) for name, op in zip(names, split.kinks, strict=True)
        ]
        self.holders: list[Holder] = self.by_holder(self.kinks, self.output)
        self._lagrangian, self.precision = lagrangian, lagrangian.precision
        # With one leaf a record, the Hessian in the leaves is diagonal, as that of a `Hinge` is.
        self.is_diagonal = [group.shape[1] for group in self.groups] == [1]
        elements = sum(math.prod(kink.shape) for kink in self.kinks)
        # Only so many can be at their corners at once. The more there are, the closer they lie.
        # But a sample tells little of kinks that are sharp from the start.
        sampled = lagrangian.is_sampled(term)
        self.crowding = 1 if sampled else max(elements / lagrangian.n, 1) ** 0.5

    def by_holder(self, of_kinks: list[Any], of_rows: Any) -> list[Any]:
        """A list like `holders`. The rows of a `Cost` have no multipliers."""
        return [*of_kinks] if self.is_cost else [*of_kinks, of_rows]

    @functools.cached_property
    def group_places(self) -> slice:
        """Of its `groups` among the Lagrangian's."""
        return self._lagrangian.run_of(self.groups)

    @functools.cached_property
    def holder_places(self) -> slice:
        return self._lagrangian.run_of(self.holders)

    def run(self, fn: Callable[..., Any], *arguments: Any) -> Any:
        """`fn(self, *arguments)` as a compiled pass."""
        return self._lagrangian.on_kinked(fn, common=arguments, terms=[self])[0]

    def sharpest(self, smoothing: Smoothing) -> Array:
        return 1 / (self.precision.half_digits * smoothing.nudge)

    def _nudge(self, smoothing: Smoothing) -> Array:
        return jnp.where(any_of(smoothing.calibration.plain), smoothing.nudge, 0)

    def rows(
        self,
        leaves: Groups,
        rule: Callable[[int, list[Array]], Array],
        block: Block | None = None,
        on_switch: Callable[[Array], None] | None = None,
    ) -> Array:
        rows = self.back.rows(leaves, rule, block, on_switch)
        return jnp.where(rows < self.precision.idle, self.precision.idle, rows)

    def exact(self, leaves: Groups) -> Array:
        """The true rows, which cannot be differentiated."""
        return self.rows(leaves, lambda i, inputs: operands(self.kinks[i].kink, inputs, 1).exact)

    def modelled(
        self,
        leaves: Groups,
        kinks: list[Local],
        block: Block | None = None,
        seen: Callable[[int, Operands], Array | None] = lambda index, given: None,
    ) -> Array:
        """The rows, with each kink as its `Local` says. `seen` may add something to its k."""

        def rule(index: int, inputs: list[Array]) -> Array:
            holder, local = self.kinks[index], kinks[index]
            given = operands(holder.kink, inputs, local.sign)
            return expanded(holder.corner, given, local, seen(index, given))

        return self.rows(leaves, rule, block)

    def _smoothed(
        self, leaves: Groups, probes: Groups | None, smoothing: Smoothing, guesses: Groups | None
    ) -> tuple[Array, tuple[Array, Array, Model]]:
        """ψ; and its summands, the smoothed rows and the model. `probes` are added to each k."""
        calibration, penalty, kinks = smoothing.calibration, smoothing.penalty, []
        nudge = self._nudge(smoothing)
        leaves = [a + nudge * drift for a, drift in zip(leaves, calibration.drift, strict=True)]

        def rule(index: int, inputs: list[Array]) -> Array:
            corner = self.kinks[index].corner
            given = operands(self.kinks[index].kink, inputs, calibration.signs[index])
            y, z = smoothing.multipliers[index], lax.stop_gradient(given.z)
            # A plain kink is one that is too sharp for x ever to be on it.
            plain, frozen = calibration.plain[index], smoothing.frozen & ~calibration.plain[index]
            rho = jnp.where(plain, self.sharpest(smoothing), smoothing.sharpness)
            rho /= calibration.steepness[index]
            v = y + rho[..., None] * corner.centred(z)
            u = jnp.where(frozen, y, corner.project(v))
            dip = ((u - y) ** 2).sum(axis=-1) / (2 * rho)
            dip = jnp.where(frozen, calibration.dips[index], dip)
            guess = u if guesses is None else jnp.where(plain, u, guesses[index])
            shortfall, stiffness = corner.shortfall(z, u), corner.stiffness(v, u, guess, rho)
            kinks.append(Local(calibration.signs[index], shortfall, dip, u, stiffness))
            return expanded(corner, given, kinks[-1], None if probes is None else probes[index])

        rows = self.rows(leaves, rule)
        fixed, change = lax.stop_gradient(rows), change_in(rows)
        u = penalty.force(fixed)
        u, stiffness = penalty.respond(fixed, u if guesses is None or self.is_cost else guesses[-1])
        u = jnp.where(smoothing.frozen, penalty.y, u)
        values = u * fixed - (u - penalty.shift) ** 2 / (2 * penalty.rho)
        merit = (u * change + stiffness * change**2 / 2).sum()
        return merit, (values, fixed, Model(leaves, kinks, u, stiffness))

    def adjoints(
        self, leaves: Groups, smoothing: Smoothing, guesses: Groups | None
    ) -> tuple[Groups, Groups, Array, Model]:
        """ψ's derivatives in the leaves and in each k, the smoothed rows, and the model."""
        probes = [jnp.zeros_like(steepness) for steepness in smoothing.calibration.steepness]
        slopes = jax.grad(self._smoothed, (0, 1), has_aux=True)
        (forces, weights), (_, rows, model) = slopes(leaves, probes, smoothing, guesses)
        if self.back.term.rows.singular:  # 0 · NaN must not give an idle record a voice
            live = (model.force != 0).any(axis=1, keepdims=True)
            forces = [jnp.where(live, f, 0) if len(f) == len(live) else f for f in forces]
            weights = list(map(finite_part, weights))
        return forces, weights, rows, model

    def respond(self, leaves: Groups, smoothing: Smoothing, guesses: Groups) -> Response:
        forces, weights, smoothed, model = self.adjoints(leaves, smoothing, guesses)
        rows, u, calibration = self.exact(leaves), model.force, smoothing.calibration
        account = self.output.account(rows, u, smoothing.penalty, calibration.rows)
        if self.is_cost:
            zero = jnp.zeros_like(account.gap)
            account = account._replace(cost=self.output.reduced([rows])[0], gap=zero, change=zero)
        # The multipliers bound the smoothed rows from below, which fall short of the true ones.
        missed, margin = self.output.reduced([u * (rows - smoothed), u * smoothed])
        pairs = zip(forces, calibration.drift, strict=True)
        nudged = self._nudge(smoothing) * total((force * drift).sum() for force, drift in pairs)
        missed, margin = abs(missed + nudged), margin - nudged
        moved = jnp.zeros_like(missed)
        for i, (local, y) in enumerate(zip(model.kinks, smoothing.multipliers, strict=True)):
            pull = jnp.where(calibration.plain[i], 0, weights[i] * calibration.steepness[i])
            squares = ((pull[..., None] * (local.u - y)) ** 2).reshape(len(y), -1)
            counted = calibration.counts is not None and self.kinks[i].owner
            moved += (squares / calibration.counts if counted else squares).sum()
        account = account._replace(
            gap=account.gap + missed,
            bend=self._bend(model, calibration) if self.split.curved else account.bend,
            margin=margin if self.output.hard else account.margin,
            change=account.change + moved,
        )
        multipliers = self.by_holder([local.u for local in model.kinks], u)
        return Response(forces, multipliers, account, model, weights)

    def distances(self, leaves: Groups, smoothing: Smoothing) -> Array:
        """How far each record is from being stiff, in a row or in a kink that ψ depends on."""
        _, weights, rows, model = self.adjoints(leaves, smoothing, None)
        calibration, found = smoothing.calibration, [jnp.full_like(rows, np.inf)]
        if not self.is_cost:
            found = [smoothing.penalty.beyond(rows) * jnp.sqrt(calibration.rows)]
        for i, (holder, z) in enumerate(zip(self.kinks, self.arguments(model), strict=True)):
            if holder.owner:
                rho = smoothing.sharpness / calibration.steepness[i]
                v = smoothing.multipliers[i] + rho[..., None] * holder.corner.centred(z)
                beyond = jnp.maximum(holder.corner.distance(v) - 1, 0) / smoothing.sharpness
                found.append(jnp.where((weights[i] != 0) & ~calibration.plain[i], beyond, np.inf))
        return functools.reduce(jnp.minimum, (a.reshape(len(a), -1).min(axis=1) for a in found))

    def _bend(self, model: Model, calibration: Calibration) -> Array:
        """The scaled curvature of the operations between the kinks, summed over the variables."""
        kinks = [local._replace(stiffness=None) for local in model.kinks]
        smooth = model._replace(kinks=kinks, stiffness=jnp.zeros_like(model.stiffness))
        forces = self.stiffen(smooth, calibration.drift)
        return abs(total((f * d).sum() for f, d in zip(forces, calibration.drift, strict=True)))

    def along(self, leaves: Groups, slopes: Groups, smoothing: Smoothing, length: Array) -> Array:
        """After the leaves have moved so far: ψ's two derivatives, ψ, and the size of its sum."""

        def at(t: Array) -> Groups:
            return [a + t * slope for a, slope in zip(leaves, slopes, strict=True)]

        def merit(t: Array) -> tuple[Array, Array]:
            value, (values, _, _) = self._smoothed(at(t), None, smoothing, None)
            return value, values

        def slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(merit, (t,), (jnp.ones_like(t),), has_aux=True)[1:]

        first, second, values = jax.jvp(slope, (length,), (jnp.ones_like(length),), has_aux=True)
        if self.back.term.rows.partial:  # smoothing must not hide that the function is undefined
            values += 0 * self.exact(at(length))
        return jnp.stack([first, second, *self.output.reduced([values, abs(values)])])

    def _arguments(self, kinks: list[Local], leaves: Groups) -> tuple[Array, Groups]:
        found: Groups = []
        return self.modelled(leaves, kinks, seen=lambda _, given: found.append(given.z)), found

    def arguments(self, model: Model) -> Groups:
        """Each kink's z."""
        return self._arguments(model.kinks, model.leaves)[1]

    def changes(self, model: Model, slopes: Groups) -> tuple[Array, Groups]:
        """The slopes of the rows and of each z, given those of the leaves."""
        arguments = functools.partial(self._arguments, model.kinks)
        return jax.jvp(arguments, (model.leaves,), (slopes,))[1]

    def aim(self, model: Model, slopes: Groups) -> Groups:
        """The next guesses, as in `Penalty.aim`."""
        rows, changes = self.changes(model, slopes)
        aims = [
            holder.corner.project(local.u + holder.corner.stiffen(local.stiffness, change))
            for holder, local, change in zip(self.kinks, model.kinks, changes, strict=True)
        ]
        force = jnp.clip(model.force + model.stiffness * rows, self.output.lower, self.output.upper)
        return self.by_holder(aims, force)

    def stiffen(self, model: Model, slopes: Groups, block: Block | None = None) -> Groups:
        """How the forces on the leaves change when these change by `slopes`."""

        def merit(leaves: Groups) -> Array:
            change = change_in(self.modelled(leaves, model.kinks, block))
            return (model.force * change + model.stiffness * change**2 / 2).sum()

        return list(map(finite_part, jax.jvp(jax.grad(merit), (model.leaves,), (slopes,))[1]))

    def diagonal(self, model: Model) -> Groups:
        """The stiffness of each leaf: exact if they are independent, and otherwise its size."""
        signs = [derivatives.signs(leaves.shape, leaves.dtype) for leaves in model.leaves]
        return [abs(force) for force in self.stiffen(model, signs)]

    def gram(self, model: Model, x: Array) -> Array:
        """Jᵀ·stiffness·J, from only the records that add to it."""
        term, fronts = self.back.term, self.back.fronts
        own = [not front.rows.shared for front in fronts], [not k.shared for k in self.kinks]

        def of_records(parts: list[Any], owned: list[bool]) -> list[Any]:
            return [part if is_own else None for part, is_own in zip(parts, owned, strict=True)]

        def on_block(block: Block) -> Array:
            leaves, kinks, *rest = block.extra
            leaves, kinks = merged(leaves, model.leaves), merged(kinks, model.kinks)
            here = on_this_device(Model(leaves, kinks, *rest))

            def front_leaves(x: Array) -> Groups:
                return [front.rows(x, block) for front in fronts]

            return derivatives.sandwich(
                front_leaves, lambda slopes: self.stiffen(here, slopes, block), x, block, term.rows
            )

        extra = of_records(model.leaves, own[0]), of_records(model.kinks, own[1]), *model[2:]
        return derivatives.over_selected(term, on_block, x, self._adding(model), extra)

    def _adding(self, model: Model) -> Array:
        """The records that add to the Hessian."""
        pulled, stiff = (model.force != 0).any(axis=1), (model.stiffness > 0).any(axis=1)
        if not self.split.piecewise_affine:
            return pulled | stiff
        for holder, local in zip(self.kinks, model.kinks, strict=True):
            bent = holder.corner.is_stiff(local.stiffness)
            stiff |= pulled & bent.reshape(len(bent), -1).any(axis=1)
        return stiff
