"""How the multipliers change with the rows: the S in ψ's Hessian, JᵀSJ."""

from typing import Any, NamedTuple

from .arrays import Array
from .jacobians import Jacobian, forces_of
from .kinked_term import KinkedTerm, Model
from .lagrangian import Lagrangian
from .state import Groups


class Stiffness(NamedTuple):
    groups: dict[int, Any]  # of each group that has a penalty, by its place
    models: list[Model]  # of each term with kinks

    def forces(self, lagrangian: Lagrangian, jacobians: list[Jacobian], direction: Array) -> Groups:
        """The summands of JᵀSJ·direction."""
        slopes = [jacobian.slopes(direction) for jacobian in jacobians]
        changes = list(slopes)
        for i, stiffness in self.groups.items():
            changes[i] = lagrangian.groups[i].stiffen(stiffness, slopes[i])
        found = lagrangian.on_kinked(KinkedTerm.stiffen, self.models, lagrangian.leaves_of(slopes))
        for term, own in zip(lagrangian.kinked, found, strict=True):
            changes[term.group_places] = own
        return forces_of(jacobians, changes)

    def grams(self, lagrangian: Lagrangian, x: Array, jacobians: list[Jacobian]) -> list[Array]:
        """The summands of JᵀSJ."""
        grams = [jacobians[i].gram(stiffness) for i, stiffness in self.groups.items()]
        found = lagrangian.on_kinked(_diagonal_or_gram, self.models, common=(x,))
        for term, own in zip(lagrangian.kinked, found, strict=True):
            grams.append(jacobians[term.group_places.start].gram(own) if term.is_diagonal else own)
        return grams

    def gram_diagonals(self, lagrangian: Lagrangian, jacobians: list[Jacobian]) -> list[Array]:
        """And of its diagonal, roughly."""
        diagonals = dict(self.groups)
        found = lagrangian.on_kinked(KinkedTerm.diagonal, self.models)
        for term, own in zip(lagrangian.kinked, found, strict=True):
            diagonals.update(enumerate(own, term.group_places.start))
        return [jacobians[i].gram_diagonal(stiffness) for i, stiffness in diagonals.items()]


def _diagonal_or_gram(term: KinkedTerm, model: Model, x: Array) -> Array:
    return term.diagonal(model)[0] if term.is_diagonal else term.gram(model, x)
