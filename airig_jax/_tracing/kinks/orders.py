"""Sorted entries, eigenvalues and singular values, followed to where they are used.

An operation that finds them stays as it is, as do slices and uniform changes of scale. Only a use,
such as a sum or a maximum, becomes a kink, and so needs multipliers only for what it takes.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..form import Op
from ..traits import is_linear
from .determinants import log_determinant
from .inequalities import Tops, is_floor_of_a_norm
from .matrices import dilation, hermitian
from .ranked import Ranked, Sums, TooLargeError
from .rewriter import Replacement, Rewriter, Rule, Use

_ARRANGING = {"reshape", "squeeze", "concatenate", "stack", "transpose", "broadcast_in_dim"}
_SLICE = "start_indices", "limit_indices", "strides"
_ARITHMETIC: dict[str, Any] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
}


class Orders(Rule):
    def __init__(self, rewriter: Rewriter) -> None:
        super().__init__(rewriter)
        self._sums, self._views = Sums(rewriter), dict[int, Ranked]()
        # Functions of each eigenvalue whose sum is known: the name, the eigenvalues, any constant.
        self._traces: dict[int, tuple[str, Ranked, int | None]] = {}
        self._replacements: dict[tuple[int, ...], int] = {}
        self._tops = Tops(rewriter, self._sums)
        self._entries = functools.cache(self._sums.entries)

    def prepared(self, op: Op) -> Op:
        to = self._to
        if not to.may_be_a_kink(op) or op.name == "stop_gradient":
            return op
        self._tops.follow(op)
        with self._within_limits():
            view = self._views.get(op.inputs[0])
            if view and op.name == "squeeze" and tuple(op.params["dimensions"]) == (view.axis,):
                self._tops.note(op.outputs[0], view)
            found = self._followed(op) or self._found(op) or self._used(op)
            if isinstance(found, Ranked):
                self._views[op.outputs[op.name == "eigh"]] = found
            if isinstance(found, int):
                self._tops.rename(op.outputs[0], found)
            if found is not None:
                self._replacements[op.outputs] = found if isinstance(found, int) else op.outputs[0]
                return op
            return dataclasses.replace(op, inputs=tuple(self._input(op, v) for v in op.inputs))
        return op

    def replaced(self, op: Op) -> Replacement:
        return self._replacements.get(op.outputs)

    def finished(self, result: int, use: Use) -> int:
        with self._within_limits():
            if use is Use.SUM and (total := self._summed(result)) is not None:
                shape = self._types[result].shape
                share = np.prod(self._types[total].shape) / np.prod(shape)
                return self._write(lambda t: jnp.full(shape, t.mean() * float(share)), total)
            view = self._views.get(result)
            if use is Use.LIMITS and (matrix := self._tops.as_matrix(result, view)) is not None:
                return matrix
            if view is not None and view.ordered:
                return self._as_limits(view) if use is Use.LIMITS else self._entries(view)
        return result

    @contextlib.contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except TooLargeError as error:
            self._to.refusals.append(str(error))

    def _found(self, op: Op) -> Ranked | None:
        shape, real = self._types[op.inputs[0]].shape, self._to.is_real(op.inputs[0])
        if op.name == "gather":
            return self._picked(op)
        if op.name == "concatenate" and op.spelling == "partition":
            view = self._views.get(op.inputs[-1])
            return view and view._replace(ranks=range(view.size)[::-1], whole=True)
        if op.name in ("sort", "top_k") and real:
            axis, ranks = _ranks_of(op, shape)
            source = self._write(lambda z: jnp.moveaxis(z, axis, -1), self._input(op, op.inputs[0]))
            return Ranked(source, False, shape[axis], axis, ranks, len(ranks) == shape[axis])
        if op.name not in ("eigh", "svd") or op.params["subset_by_index"] is not None:
            return None
        if op.name == "svd":
            source, size = self._write(dilation, op.inputs[0]), sum(shape[-2:])
            return Ranked(
                source, True, size, len(shape) - 2, range(min(shape[-2:])), copies=2 - real
            )
        source = self._write(functools.partial(hermitian, lower=op.params["lower"]), op.inputs[0])
        view = Ranked(source, True, shape[-1], len(shape) - 2, range(shape[-1])[::-1])
        return view._replace(ordered=op.params["sort_eigenvalues"], copies=2 - real)

    def _picked(self, op: Op) -> Ranked | None:
        """Entries of a vector at places that its own `argsort` or `top_k` has found."""
        makers, (z, places), cuts = self._to.makers, op.inputs[:2], []
        shape, maker = self._types[z].shape, makers.get(places, op)
        while maker.name in (
            "broadcast_in_dim",
            "convert_element_type",
            "select_n",
            "slice",
            "rev",
        ):
            if maker.name == "select_n" and makers.get(maker.inputs[0], op).name != "lt":
                return None  # it is not JAX's treatment of negative indices
            cuts.append(maker)
            places = maker.inputs[maker.name == "select_n"]
            maker = makers.get(places, op)
        if maker.name not in ("sort", "top_k") or len(shape) != 1 or maker.outputs[1:] != (places,):
            return None
        keys, ranks = makers.get(maker.inputs[0], op), _ranks_of(maker, shape)[1]
        if keys.name == "neg" and keys.inputs[0] == z:
            ranks = range(shape[0] - 1 - ranks.start, shape[0] - 1 - ranks.stop, -ranks.step)
        elif maker.inputs[0] != z and not (keys.name == "rev" and keys.inputs[0] == z):
            return None
        for cut in cuts[::-1]:
            if cut.name == "slice":
                ranks = ranks[slice(*(p and p[0] for p in map(cut.params.get, _SLICE)))]
            ranks = ranks[::-1] if cut.name == "rev" else ranks
        fits = abs(ranks.step) == 1 and self._types[op.outputs[0]].shape == (len(ranks),)
        counted = maker.name == "top_k" or maker.spelling == "argsort"
        return (
            Ranked(z, False, shape[0], 0, ranks, len(ranks) == shape[0])
            if fits and counted
            else None
        )

    def _followed(self, op: Op) -> Ranked | None:
        """The result of an operation that leaves the entries ranked."""
        if op.name in _ARITHMETIC:
            return self._arithmetic(op)
        view, shape = self._views.get(op.inputs[0]), self._types[op.inputs[0]].shape
        if view is None:
            return None
        if op.name == "neg":
            return self._sums.negated(view)
        if (
            op.name == "convert_element_type"
            and self._types[op.outputs[0]] == self._types[op.inputs[0]]
        ):
            return view
        if op.name == "rev" and tuple(op.params["dimensions"]) == (view.axis,):
            return view._replace(ranks=view.ranks[::-1])
        if (
            op.name == "slice"
            and view.ordered
            and not any(s > 1 for s in op.params["strides"] or ())
        ):
            first, end = (op.params[name][view.axis] for name in ("start_indices", "limit_indices"))
            kept = (*shape[: view.axis], end - first, *shape[view.axis + 1 :])
            whole = view.whole and end - first == shape[view.axis]
            if first < end and kept == self._types[op.outputs[0]].shape:
                return view._replace(ranks=view.ranks[first:end], whole=whole)
        if op.name in ("sort", "top_k") and _ranks_of(op, shape)[0] == view.axis:
            view = self._sums.folded(view) if view.is_complete else view
            places, ranks = _ranks_of(op, shape)[1], range(*view.span)
            ranks = ranks[::-1] if places.step < 0 else ranks[: len(places)]
            whole = view.whole and len(ranks) == len(view.ranks)
            return (
                view._replace(ranks=ranks, ordered=True, whole=whole)
                if view.scale is None
                else None
            )
        if op.name == "abs" and view.is_matrix and view.is_complete:
            return self._sums.absolute(view)
        return None

    def _arithmetic(self, op: Op) -> Ranked | None:
        pair = self._with_uniform(op)
        if pair is None:
            return None
        (view, other), fn, first = pair, _ARITHMETIC[op.name], op.inputs[0] in self._views

        def combined(old: int | None, neutral: float) -> int:
            if old is None:
                return self._write(lambda b: fn(b.dtype.type(neutral), b), other)
            return self._write(fn, old, other)

        if op.name in ("add", "sub"):
            view, fn = (
                (view, fn) if first or op.name == "add" else (self._sums.negated(view), jnp.add)
            )
            return view._replace(shift=combined(view.shift, 0))
        if other in self._to.varying or (op.name == "div" and not first):
            return None
        shift = None if view.shift is None else combined(view.shift, 0)
        return view._replace(scale=combined(view.scale, 1), shift=shift)

    def _with_uniform(self, op: Op) -> tuple[Ranked, int] | None:
        """The ranked operand, and the other without that axis, if it is the same along it."""
        for ranked, other in (op.inputs, op.inputs[::-1]):
            view, shape = self._views.get(ranked), self._types[ranked].shape
            if view is None or shape != self._types[op.outputs[0]].shape:
                continue
            if self._is_uniform(other, view.axis):

                def first(a: Any, shape: Any = shape, axis: int = view.axis) -> Any:
                    return lax.index_in_dim(jnp.broadcast_to(a, shape), 0, axis, keepdims=False)

                return view, self._write(first, self._input(op, other))
        return None

    def _is_uniform(self, variable: int, axis: int) -> bool:
        shape, op = self._types[variable].shape, self._to.makers.get(variable)
        if not shape or shape[axis] == 1:
            return True
        if op is not None and op.name == "broadcast_in_dim":
            sizes = dict(
                zip(op.params["broadcast_dimensions"], self._types[op.inputs[0]].shape, strict=True)
            )
            return sizes.get(axis, 1) == 1
        arithmetic = op is not None and op.name in (*_ARITHMETIC, "neg", "convert_element_type")
        return arithmetic and all(self._is_uniform(v, axis) for v in op.inputs)  # type: ignore[union-attr]

    def _used(self, op: Op) -> int | None:
        """The result of an operation that is a kink of the source."""
        to, given = self._to, op.inputs[0]
        if is_floor_of_a_norm(op):
            return next(variable for variable in op.inputs if variable in to.varying)
        if op.name in ("log", "relu", "max", "min"):
            pair = self._with_uniform(op) if len(op.inputs) > 1 else (self._views.get(given), None)
            if pair and pair[0] and pair[0].is_matrix and pair[0].is_complete:
                self._traces[op.outputs[0]] = op.name, pair[0], pair[1]
                return op.outputs[0]
        view = self._traces[given][1] if given in self._traces else self._views.get(given)
        if (
            view is None
            or not op.name.startswith("reduce_")
            or view.axis not in op.params.get("axes", ())
        ):
            return None
        rest = tuple(a - (a > view.axis) for a in op.params["axes"] if a != view.axis)
        if op.name == "reduce_sum":
            total = self._summed(given)
            return None if total is None else self._write(lambda a: a.sum(axis=rest), total)
        if op.name not in ("reduce_max", "reduce_min") or given in self._traces:
            return None
        view = view if op.name == "reduce_max" else self._sums.negated(view)
        if not rest:
            self._tops.note(op.outputs[0], view, 1 if op.name == "reduce_max" else -1)
        top = self._sums.largest(view)
        top = to.rewrite(lambda a: a.max(axis=rest), top) if rest else top
        return top if op.name == "reduce_max" else self._write(jnp.negative, top)

    def _summed(self, variable: int) -> int | None:
        """Along the axis of its ranks, if it has one."""
        sums = self._sums
        if variable not in self._traces:
            return sums.total(self._views[variable]) if variable in self._views else None
        name, view, limit = self._traces[variable]
        view = sums.folded(view)
        if name == "log":
            return self._write(lambda a: a / view.copies, log_determinant(self._to, view.source))
        # The larger of two is their mean, plus half their distance.
        below = None if limit is None else self._write(jnp.negative, limit)
        distance = sums.total(sums.absolute(view._replace(shift=below)))
        both, sign = sums.total(view._replace(shift=limit)), -1 if name == "min" else 1
        return self._write(lambda a, b: (a + sign * b) / 2, both, distance)

    def _input(self, op: Op, variable: int) -> int:
        """For any other use: the entries one by one.

        A smooth function of them all, such as the sum of their exponentials, has no kink.
        """
        view = self._views.get(variable)
        if view is None or not view.ordered:
            return variable
        if self._to.setting.use is Use.LIMITS and self._is_returned(op):
            return self._as_limits(view)
        linear = is_linear(self._types, op, [each in self._to.varying for each in op.inputs])
        return self._entries(view) if linear or not view.whole or len(view.ranks) == 1 else variable

    def _is_returned(self, op: Op) -> bool:
        """Whether its inputs are rows of the function, and nothing else."""
        if op.name == "return":
            return op.inputs == self._to.source.outputs
        readers = self._to.readers(op.outputs[0])
        return op.name in _ARRANGING and bool(readers) and all(map(self._is_returned, readers))

    def _as_limits(self, view: Ranked) -> int:
        """All these rows hold if the largest does, which alone is convex. The rest are idle."""

        def rows(top: Any, scale: Any = 1) -> Any:
            count = len(view.ranks)
            rising = jnp.broadcast_to((scale >= 0) == (view.ranks.step < 0), top.shape)
            places = lax.broadcasted_iota(np.int32, (*top.shape, count), top.ndim)
            is_top = places == rising.astype(np.int32)[..., None] * (count - 1)
            return jnp.moveaxis(jnp.where(is_top, top[..., None], -np.inf), -1, view.axis)

        self._to.folds_rows |= len(view.ranks) > 1
        return self._write(
            rows, self._sums.largest(view), *([] if view.scale is None else [view.scale])
        )


def _ranks_of(op: Op, shape: tuple[int, ...]) -> tuple[int, range]:
    """The axis along which a `sort` or a `top_k` works, and the ranks that it returns."""
    if op.name == "sort":
        return op.params["dimension"], range(shape[op.params["dimension"]])[::-1]
    return op.params.get("axis", -1) % len(shape), range(op.params["k"])
