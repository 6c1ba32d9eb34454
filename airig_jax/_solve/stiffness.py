"""How the multipliers change with the rows: the S in ψ's Hessian, JᵀSJ."""

from typing import Any, NamedTuple

from .arrays import Array
from .jacobians import Jacobian
from .kinked_term import KinkedTerm, Model
from .lagrangian import Lagrangian
from .state import Groups


class Stiffness(NamedTuple):
    groups: dict[int, Any]  # of each group that has a penalty, by its place
    models: list[Model]  # of each term with kinks

    def _kinked(self, lagrangian: Lagrangian) -> list[tuple[KinkedTerm, slice, Model]]:
        places = (groups for groups, _ in lagrangian.places)
        return list(zip(lagrangian.kinked, places, self.models, strict=True))

    def times(self, lagrangian: Lagrangian, slopes: Groups) -> Groups:
        forces = list(slopes)
        for i, stiffness in self.groups.items():
            forces[i] = lagrangian.groups[i].stiffen(stiffness, slopes[i])
        for term, groups, model in self._kinked(lagrangian):
            forces[groups] = term.run(KinkedTerm.stiffen, model, slopes[groups])
        return forces

    def grams(self, lagrangian: Lagrangian, x: Array, jacobians: list[Jacobian]) -> list[Array]:
        """The summands of JᵀSJ."""
        grams = [jacobians[i].gram(stiffness) for i, stiffness in self.groups.items()]
        for term, groups, model in self._kinked(lagrangian):
            if term.is_diagonal:
                grams.append(jacobians[groups.start].gram(*term.run(KinkedTerm.diagonal, model)))
            else:
                grams.append(term.run(KinkedTerm.gram, x, model))
        return grams

    def gram_diagonals(self, lagrangian: Lagrangian, jacobians: list[Jacobian]) -> list[Array]:
        """And of its diagonal, roughly."""
        diagonals = dict(self.groups)
        for term, groups, model in self._kinked(lagrangian):
            diagonals.update(enumerate(term.run(KinkedTerm.diagonal, model), groups.start))
        return [jacobians[i].gram_diagonal(stiffness) for i, stiffness in diagonals.items()]
