"""Each shape of kink that tracing finds, as an affine part and a corner."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.kinks.shapes import Kink, Shape
from ..._tracing.slopes import root
from ..arrays import change_in, where
from ..constants import Precision
from ..corners.determinant import Determinant
from ..corners.kind import Kind
from ..corners.largest import Largest
from ..corners.largest_sum import LargestSum
from ..corners.length import Length
from ..corners.norm import Norm
from ..corners.spectral import Spectral

_KINDS = {Shape.LARGEST: Largest(), Shape.LENGTH: Length(), Shape.DETERMINANT: Determinant()}
# These take a sign from the survey: whether a `where` is a maximum, or a matrix is positive.
SIGNED = Shape.CHOICE, Shape.DETERMINANT


@functools.cache
def kind_of(kink: Kink) -> Kind:
    if not kink.counts:
        return _KINDS.get(kink.shape, Norm())
    if kink.shape is Shape.LARGEST_SUM:
        return LargestSum(kink.counts)
    return Spectral(Largest() if kink.counts == (1,) else LargestSum(kink.counts))


class Operands(NamedTuple):
    """A kink's value is `exact`, which is base + sign · k(z).

    The sign is an array if only the run can tell it. Where it is 0, the kink has no such form, and
    `exact` is differentiated plainly.
    """

    z: Array
    base: Array | None
    sign: Any
    exact: Array

    def value(self, hook: Callable[[Array], Array]) -> Array:
        """With `hook(z)` added to k(z), and in place of its derivative."""
        added = hook(self.z)[..., 0]
        value = lax.stop_gradient(self.exact) + self.sign * added
        value = value if self.base is None else value + change_in(self.base)
        return value if isinstance(self.sign, int) else where(self.sign == 0, self.exact, value)


def operands(kink: Kink, inputs: list[Array], chosen_sign: Any) -> Operands:
    """Only the `SIGNED` shapes have a `chosen_sign`."""
    first, idle = inputs[0], Precision.of(inputs[0].dtype).idle

    def finite(a: Array) -> Array:
        fixed = lax.stop_gradient(a)
        return lax.select(lax.abs(fixed) == np.inf, -idle * lax.sign(fixed), a)

    if kink.shape is Shape.DETERMINANT:
        first = first * jnp.broadcast_to(chosen_sign, first.shape[:-1])[..., None]
    if kink.shape in (Shape.LARGEST, Shape.LARGEST_SUM):
        first = finite(first if kink.sign > 0 else -first)
    if kink.shape is Shape.NORM and len(inputs) > 1:
        exact = root((inputs[1] * first * first).sum(axis=-1))
        return Operands(first, None, (inputs[1] >= 0).all(axis=-1).astype(first.dtype), exact)
    if kink.shape not in (Shape.PAIR, Shape.CHOICE):
        exact = kind_of(kink).value(lax.stop_gradient(first))[..., 0]
        return Operands(first, None, kink.sign, kink.sign * exact)
    a, b = map(finite, inputs[:2])
    if kink.shape is Shape.CHOICE:
        sign, exact = chosen_sign, jnp.where(inputs[-1], a, b)
    else:
        extreme = jnp.maximum if kink.sign > 0 else jnp.minimum
        sign, exact = kink.sign, extreme(*lax.stop_gradient((a, b)))
    z, base = (jnp.broadcast_to(each * 0.5, exact.shape) for each in (a - b, a + b))
    return Operands(z[..., None], base, sign, exact)
