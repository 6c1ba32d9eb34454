"""The part of the state that the rounds keep for themselves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants
from ..arrays import any_of
from ..merit.merit import Merit
from ..merit.terms import TermPart
from ..state import Fold, Memory, State
from .sizes import sizes_of


def first_fold(merit: Merit, x: Array) -> Fold | None:
    """None if no term has a working set."""

    def memory(part: TermPart) -> Memory:
        leaves, shape = [front.leaves(x) for front in part.fronts], (part.term.rows.records.size, 1)
        return Memory(
            leaves, jnp.ones(shape, bool), jnp.ones(shape, bool), jnp.zeros(shape, x.dtype)
        )

    terms = [memory(merit.terms[i]) for i in sizes_of(merit)] if merit.is_whole else []
    doubt = merit.number(constants.FIRST_DOUBT)
    return Fold(np.True_, np.int32(0), doubt, terms) if terms else None


def is_outdated(merit: Merit, state: State) -> Any:
    """Whether the leaves that it remembers are not those of this problem's data."""
    if (fresh := first_fold(merit, state.x)) is None or state.fold is None:
        return np.False_
    old, new = (jax.tree.leaves([own.leaves for own in fold.terms]) for fold in (state.fold, fresh))
    pairs, blur = zip(old, new, strict=True), merit.precision.faint
    differ = (~(abs(a - b) <= blur * (1 + abs(a))) for a, b in pairs)
    return state.fold.in_use & any_of(each.any() for each in differ)
