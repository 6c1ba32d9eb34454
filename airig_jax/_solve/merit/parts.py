"""The one interface through which ψ sees terms, bounds and sets.

A *part* has fronts, which turn x into leaves, and a back, which turns leaves into rows and holds
all the kinks. The rows of a constraint are corners too, and are its last site.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.passes import Passes
from ..arrays import Arrays, dot
from ..corners.kind import Kind
from .fronts import Front


class Hook(NamedTuple):
    """What to add to each k(z), whose own derivative is left out."""

    # (the number of one of the part's sites, z, what is given). A kink in a loop is seen a turn at
    # a time, so `added` may close over no array.
    added: Callable[[int, Array, Any], Array]
    given: Sequence[Any]  # for each site, a pytree of scalars and of arrays with the site's axes

    def __call__(self, index: int, z: Array) -> Array:
        return self.added(index, z, self.given[index])


class Seen(NamedTuple):
    rows: Array
    arguments: Arrays  # the z of each site
    compared: Arrays  # by each `where` that is a kink, and then by each other comparison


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
    def is_bare(self) -> bool:
        """Whether it is a kink inside a function or a set, and not the rows of either."""
        return ".kink" in self.name

    @property
    def sharded(self) -> bool:
        return self.owner is not None and self.owner.sharded


class Tilt(NamedTuple):
    """A linear cost, which stands for the records that a working set has left out."""

    origin: Array
    value: Array  # there
    slope: Array

    def at(self, x: Array) -> Array:
        return self.value + dot(self.slope, x - self.origin)


class Part(ABC):
    fronts: list[Front]
    sites: list[Site]
    term: Passes | None = None  # None for the domain
    signed: Sequence[int] = ()  # the sites that take a sign
    tilt: Tilt | None = None
    is_constraint = True
    curved = False  # the back is, apart from its kinks
    nested = False  # some slope depends on the value of a kink
    may_cancel = False  # it has two kinks, or a comparison

    @abstractmethod
    def seen(self, leaves: Arrays, hook: Hook, signs: Arrays) -> Seen:
        """A constraint's rows are the z of its last site. `signs` are as in `Scales`."""

    def exact(self, leaves: Arrays, signs: Arrays) -> Seen:
        """With nothing rounded. The kinks have no derivative."""
        hook = Hook(lambda _, z, __: jnp.zeros_like(z[..., :1]), [None] * len(self.sites))
        return self.seen(leaves, hook, signs)

    def summands(self, leaves: Arrays, hook: Hook, signs: Arrays) -> tuple[Array, Arrays]:
        """Of its share of ψ; and the z of each site."""
        rows, arguments, _ = self.seen(leaves, hook, signs)
        return hook(len(self.sites) - 1, rows) if self.is_constraint else rows, arguments

    @property
    def straight(self) -> bool:
        """Whether it has no curvature outside its corners."""
        return not self.curved and all(front.affine for front in self.fronts)

    @property
    def is_steady(self) -> bool:
        """Whether its corners' slopes and its curvature are the same everywhere."""
        return self.straight and not (self.nested or self.signed)

    @property
    def entries(self) -> int:
        """About how many numbers its derivative along one direction takes."""
        passes = (front.term for front in self.fronts if front.term)
        own = sum(term.rows.records.size * term.rows.footprint for term in passes)
        return own + sum(math.prod(site.shape) for site in self.sites)
