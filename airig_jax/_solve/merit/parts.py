"""The one interface through which ψ sees terms, bounds and sets.

A *part* has fronts, which turn x into leaves, and a back, which turns leaves into rows and holds
all the kinks. The rows of a constraint are corners too, and are its last site.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.passes import Passes
from ..arrays import Arrays
from ..corners.kind import Kind
from .fronts import Front

# Given the number of one of the part's sites and its z: what to add to k(z), whose own derivative
# is left out.
Hook = Callable[[int, Array], Array]


class Site(NamedTuple):
    """An array of corners of one kind."""

    name: str  # in checkpoints and warm starts
    kind: Kind
    shape: tuple[int, ...]  # of z
    owner: Passes | None = None  # the term whose records its first axis counts, if any

    @property
    def scalars(self) -> tuple[int, ...]:
        """The shape of an array with one number for each corner."""
        return *self.shape[:-1], 1

    @property
    def sharded(self) -> bool:
        return self.owner is not None and self.owner.sharded


class Part(ABC):
    fronts: list[Front]
    sites: list[Site]
    term: Passes | None = None  # None for the domain
    is_constraint = True
    curved = False  # the back is, apart from its kinks
    nested = False  # some slope depends on the value of a kink
    may_cancel = False  # it has two kinks, or a comparison

    @abstractmethod
    def rows(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Array:
        """For a constraint, the z of its last site. `signs` are as in `Scales`."""

    def exact(self, leaves: Arrays, signs: Arrays) -> Array:
        """The rows with nothing rounded. They have no derivative."""
        return self.rows(leaves, lambda _, z: jnp.zeros_like(z[..., :1]), signs)

    def summands(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Array:
        """Of its share of ψ."""
        rows = self.rows(leaves, hook, signs)
        return hook(len(self.sites) - 1, rows) if self.is_constraint else rows

    @property
    def has_kinks(self) -> bool:
        return len(self.sites) > self.is_constraint

    @property
    def straight(self) -> bool:
        """Whether it has no curvature outside its corners."""
        return not self.curved and all(front.affine for front in self.fronts)

    @property
    def entries(self) -> int:
        """About how many numbers its derivative along one direction takes."""
        passes = (front.term for front in self.fronts if front.term)
        own = sum(term.rows.records.size * term.rows.footprint for term in passes)
        return own + sum(math.prod(site.shape) for site in self.sites)
