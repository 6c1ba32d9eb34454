"""The rows that interior steps keep away from their corners, laid end to end.

They are the rows of the groups, and the z of each kink that a cost only adds up. If the cost has
λ·k(z), that z is a row whose force lies in [−λ, λ].
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, isfinite, joined, masked, stack, where, zeros_like
from .constants import AS_GOOD_AS_INFINITE
from .kinked_term import KinkedTerm, Model
from .merit import Merit
from .state import Groups
from .stiffness import Stiffness


class InteriorRows:
    """As they are at one point.

    Attributes:
        values, weights: of the rows, and as in `Scales`.
        ends: of the forces' intervals: the lower ones and, if any is finite, the upper ones.
        signs: 1 for a lower end, and −1 for an upper one.
        live: a row at infinity, or with a weight of 0, has nothing to decide.
        has: which ends of the live rows are finite.
    """

    def __init__(self, merit: Merit, rows: Groups) -> None:
        self._lagrangian = lagrangian = merit.lagrangian
        self._places, scales = [*merit.penalties], merit.scales
        self._responses = merit.responses(rows)
        self._models = [response.model for response in self._responses]
        arguments = lagrangian.on_kinked(KinkedTerm.arguments, self._models)
        groups = {i: lagrangian.groups[i] for i in self._places}
        parts = [(rows[i], scales.rows[i], group.lower, group.upper) for i, group in groups.items()]
        for zs, response, known in zip(arguments, self._responses, scales.kinks, strict=True):
            for z, steepness, weight in zip(zs, known.steepness, response.weights, strict=True):
                parts.append((z[..., 0], steepness**-2, -weight, weight))
        self._shapes = [part[0].shape for part in parts]
        self.values, self.weights, lower, upper = (
            joined([(zeros_like(part[0]) + part[i]).reshape(-1) for part in parts])
            for i in range(4)
        )
        bounded = lagrangian.kinked or not all(group.hard for group in groups.values())
        self.ends = stack([lower, upper] if bounded else [lower])
        self.signs = np.array([[1], [-1]], lagrangian.dtype)[: len(self.ends)]
        self.live = (abs(self.values) < AS_GOOD_AS_INFINITE) & (lower < upper)
        self.has = isfinite(self.ends) & self.live[None]

    def _split(self, flat: Array) -> tuple[dict[int, Array], list[Groups]]:
        """By a group's place; and for each term with kinks, over its weights."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self._shapes), initial=0))
        parts = (
            flat[a:b].reshape(shape) for (a, b), shape in zip(edges, self._shapes, strict=True)
        )
        own = {i: next(parts) for i in self._places}
        weights = (response.weights for response in self._responses)
        return own, [[next(parts) / where(w > 0, w, 1) for w in each] for each in weights]

    def multipliers(self, forces: Array) -> Groups:
        """Of all the holders."""
        lagrangian, (own, scalars) = self._lagrangian, self._split(forces)
        found: Groups = [own.get(place) for place in range(len(lagrangian.holders))]
        kinks = [[u[..., None] for u in each] for each in scalars]
        leaves = lagrangian.on_kinked(_leaf_forces, self._models, kinks)
        for term, on_leaves, u in zip(lagrangian.kinked, leaves, kinks, strict=True):
            found[term.group_places], found[term.holder_places] = on_leaves, u
        return found

    def stiffness(self, flat: Array) -> Stiffness:
        own, kinks = self._split(flat)
        models = []
        for model, given in zip(self._models, kinks, strict=True):
            pairs = zip(model.kinks, given, strict=True)
            models.append(model._replace(kinks=[k._replace(stiffness=(s,)) for k, s in pairs]))
        return Stiffness(own, models)

    def slopes(self, of_groups: Groups) -> Array:
        parts, leaves = [of_groups[i] for i in self._places], self._lagrangian.leaves_of(of_groups)
        for _, changes in self._lagrangian.on_kinked(KinkedTerm.changes, self._models, leaves):
            parts += changes
        return masked(joined([part.reshape(-1) for part in parts]), self.live)


def _leaf_forces(term: KinkedTerm, model: Model, u: Groups) -> Groups:
    kinks = [local._replace(u=each) for local, each in zip(model.kinks, u, strict=True)]
    return jax.grad(lambda leaves: jnp.sum(term.modelled(leaves, kinks)))(model.leaves)
