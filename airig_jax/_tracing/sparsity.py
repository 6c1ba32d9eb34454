"""Which entries of a vector each result of a linear function depends on.

Derivatives are linear, so their jaxprs hold few kinds of operation: those that move entries, and
those that add them up. An operation of the first kind is simply run on the entries' numbers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .context import outside_transformations, precise
from .form import is_key
from .signatures import opened, scan_layout

# float32 numbers no more entries exactly, and a larger pattern is not worth the search.
MOST_ENTRIES = 2**24

_ELEMENTWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "copy"}
_ELEMENTWISE |= {"convert_element_type", "reduce_precision"}
# How many of their first operands are moved; the rest say where.
_MOVING = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_MOVING |= dict.fromkeys(["pad", "concatenate", "stack", "unstack", "split", "tile", "rev"], 2**30)
# The commonest, without compiling anything.
_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "reshape": lambda a, dimensions, new_sizes, **_: (
        a.transpose(dimensions).reshape(new_sizes) if dimensions else a.reshape(new_sizes)
    ),
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "slice": lambda a, start_indices, limit_indices, strides, **_: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")


class TooDenseError(Exception):
    """The pattern would have over `MOST_ENTRIES` entries."""


class Nonzeros(NamedTuple):
    """An argument of which only this is known."""

    mask: np.ndarray


class _Linear(NamedTuple):
    pattern: Any  # a SciPy matrix with a row for each entry
    shape: tuple[int, ...]


# A value is one of the above, a function that computes it, or None if nothing is known of it.
_Value = Any


def dependence(fn: Callable[..., Any], vector: Any, abstract: Any, known: Sequence[Any]) -> Any:
    """The pattern of `fn(vector, abstract)`, which is linear in the first, as a SciPy matrix.

    `known` has for each leaf of `abstract` its value, its `Nonzeros`, or None.
    """
    import scipy.sparse  # slow to import

    with outside_transformations():
        jaxpr = jax.make_jaxpr(precise(fn))(vector, abstract)
        identity = _Linear(
            scipy.sparse.eye_array(vector.size, dtype=bool, format="csr"), vector.shape
        )
        given = [a if a is None or isinstance(a, Nonzeros) else _constant(a) for a in known]
        (result,) = _run(jaxpr, [identity, *given])
    if isinstance(result, _Linear):
        return result.pattern
    return scipy.sparse.csr_array((jaxpr.out_avals[0].size, vector.size), dtype=bool)


def _constant(value: Any) -> Callable[[], Any]:
    return lambda: value


def _run(closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr, constants = opened(closed)
    scope = dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))
    scope.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Value:
        return _constant(atom.val) if isinstance(atom, Literal) else scope[atom]

    for equation in jaxpr.eqns:
        results = _applied(equation, list(map(read, equation.invars)))
        scope.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(equation: Any, operands: list[_Value]) -> Sequence[_Value]:
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.outvars]
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], operands)
    linear = [each for each in operands if isinstance(each, _Linear)]
    if not linear:
        return _without_the_vector(equation, operands)
    if name in _ELEMENTWISE:
        return [_union([_spread(each, shapes[0]) for each in linear])]
    found = _RULES.get(name, _moved)(equation, operands)
    if found is not None:
        return found
    everything = _union([_summed(each, np.zeros(each.shape, int), ()) for each in linear])
    return [_spread(everything, shape) for shape in shapes]


def _without_the_vector(equation: Any, operands: list[_Value]) -> Sequence[_Value]:
    name = equation.primitive.name
    if all(map(callable, operands)):
        results = functools.cache(lambda: _bound(equation, [each() for each in operands]))
        return [lambda i=i: results()[i] for i in range(len(equation.outvars))]
    if isinstance(operands[0], Nonzeros) and name in _IN_NUMPY:
        return [Nonzeros(_IN_NUMPY[name](operands[0].mask, **equation.params))]
    if name in ("neg", "convert_element_type"):
        return operands
    return [None] * len(equation.outvars)


def _bound(equation: Any, arrays: list[Any]) -> list[np.ndarray]:
    primitive = equation.primitive
    if primitive.name in _IN_NUMPY and not is_key(arrays[0]):
        return [_IN_NUMPY[primitive.name](np.asarray(arrays[0]), **equation.params)]
    arrays = [_on_host(a, v.aval.dtype) for a, v in zip(arrays, equation.invars, strict=True)]
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(map(_on_host, results if primitive.multiple_results else [results]))


def _on_host(array: Any, dtype: Any = None) -> Any:
    return array if is_key(array) else np.asarray(array, dtype)


def _numbers(shape: tuple[int, ...], first: int = 0) -> np.ndarray:
    if first + math.prod(shape) >= MOST_ENTRIES:
        raise TooDenseError
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def _joined(
    source: Any, inputs: np.ndarray, outputs: np.ndarray, shape: tuple[int, ...]
) -> _Linear:
    """Each of the `outputs` depends on what its one of the `inputs` does; if both are ≥ 0."""
    inputs, outputs = (each.reshape(-1) for each in np.broadcast_arrays(inputs, outputs))
    kept = (inputs >= 0) & (outputs >= 0)
    inputs, outputs = inputs[kept].astype(int), outputs[kept].astype(int)
    if np.diff(source.indptr)[inputs].sum() > MOST_ENTRIES:
        raise TooDenseError
    links = np.ones(len(inputs), bool), (outputs, inputs)
    return _Linear(type(source)(links, (math.prod(shape), source.shape[0])) @ source, shape)


def _summed(value: _Linear, outputs: np.ndarray, shape: tuple[int, ...]) -> _Linear:
    return _joined(value.pattern, _numbers(value.shape), outputs, shape)


def _spread(value: _Linear, shape: tuple[int, ...]) -> _Linear:
    return value if value.shape == shape else _summed(value, _numbers(shape), shape)


def _union(values: Sequence[_Linear]) -> _Linear:
    return _Linear(sum((each.pattern for each in values[1:]), values[0].pattern), values[0].shape)


def _moved(equation: Any, operands: list[_Value]) -> list[_Linear] | None:
    import scipy.sparse

    count = 1 if equation.primitive.name in _IN_NUMPY else _MOVING.get(equation.primitive.name, 0)
    if not count or not all(map(callable, operands[count:])):
        return None
    arrays, patterns, first = [], [], 1
    for value, variable in zip(operands[:count], equation.invars, strict=False):
        if isinstance(value, _Linear):
            arrays.append(_numbers(value.shape, first))
            patterns.append(value.pattern)
            first += arrays[-1].size
        else:
            arrays.append(np.zeros(variable.aval.shape))
    results = _bound(equation, [*arrays, *(each() for each in operands[count:])])
    source = scipy.sparse.vstack(patterns, format="csr")
    return [_joined(source, each - 1, _numbers(each.shape), each.shape) for each in results]


def _reduce_sum(equation: Any, operands: list[_Value]) -> list[_Linear]:
    shape = equation.outvars[0].aval.shape
    return [_summed(operands[0], np.expand_dims(_numbers(shape), equation.params["axes"]), shape)]


def _scatter(equation: Any, operands: list[_Value]) -> list[_Linear] | None:
    (_, indices, updates), (whole, _, part) = operands, (v.aval for v in equation.invars)
    parts = [each for each in operands[:1] if isinstance(each, _Linear)]
    if isinstance(updates, _Linear):
        if not callable(indices):
            return None
        where = indices(), equation.params["dimension_numbers"], equation.params["mode"]

        def scattered(part: Any) -> Any:
            return lax.scatter_add(jnp.zeros_like(whole), where[0], part, where[1], mode=where[2])

        (targets,) = jax.linear_transpose(scattered, part)(
            _numbers(whole.shape, 1).astype(whole.dtype)
        )
        parts.append(_summed(updates, np.asarray(targets) - 1, whole.shape))
    return [_union(parts)]


def _dot(equation: Any, operands: list[_Value]) -> list[_Linear]:
    side, shape = int(isinstance(operands[1], _Linear)), equation.outvars[0].aval.shape
    value, other = operands[side], operands[1 - side]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: the batch, what is kept, and what is summed over."""
        summed, batch = (list(each[side]) for each in equation.params["dimension_numbers"])
        axes = batch, [i for i in range(array.ndim) if i not in summed + batch], summed
        sizes = [math.prod(array.shape[i] for i in each) for each in axes]
        return array.transpose([i for each in axes for i in each]).reshape(sizes)

    inputs = arranged(_numbers(value.shape), side)
    batch, kept, _ = inputs.shape
    outputs = _numbers(shape).reshape(batch, *((-1, kept) if side else (kept, -1)))
    outputs = outputs.swapaxes(1, 2) if side else outputs
    if isinstance(other, Nonzeros):
        member, column, summed = np.nonzero(arranged(other.mask, 1 - side))
        if len(member) * kept < MOST_ENTRIES:
            return [
                _joined(value.pattern, inputs[member, :, summed], outputs[member, :, column], shape)
            ]
    sums = _numbers((batch, kept, 1))
    return [_joined(_joined(value.pattern, inputs, sums, sums.shape).pattern, sums, outputs, shape)]


def _convolution(equation: Any, operands: list[_Value]) -> list[_Linear] | None:
    params, (signal, kernel) = equation.params, (v.aval for v in equation.invars)
    layout, shape = params["dimension_numbers"], equation.outvars[0].aval.shape
    if not isinstance(operands[0], _Linear) or params["batch_group_count"] > 1:
        return None
    if math.prod(shape) * kernel.size >= MOST_ENTRIES:
        raise TooDenseError
    patches = lax.conv_general_dilated_patches(
        _numbers(signal.shape, 1).astype(signal.dtype),
        [kernel.shape[axis] for axis in layout.rhs_spec[2:]],
        params["window_strides"],
        params["padding"],
        params["lhs_dilation"],
        params["rhs_dilation"],
        layout,
        lax.Precision.HIGHEST,
    )
    inputs, outputs = (
        np.moveaxis(each, layout.out_spec[1], -1) for each in (np.rint(patches), _numbers(shape))
    )
    return [_joined(operands[0].pattern, inputs[..., None] - 1, outputs[..., None, :], shape)]


def _cond(equation: Any, operands: list[_Value]) -> list[_Value]:
    found = zip(
        *(_run(branch, operands[1:]) for branch in equation.params["branches"]), strict=True
    )
    linear = ([each for each in values if isinstance(each, _Linear)] for values in found)
    return [_union(values) if values else None for values in linear]


def _scan(equation: Any, operands: list[_Value]) -> list[_Value] | None:
    """A loop that carries nothing is a map. One that carries x couples all of its steps."""
    fixed, carried, length, *_ = scan_layout(equation)
    if carried:
        return None
    jaxpr, constants = opened(equation.params["jaxpr"])
    axes = [None if i < fixed else 0 for i in range(len(operands))]
    body = functools.partial(jax.core.eval_jaxpr, jaxpr, constants)
    mapped = jax.vmap(body, axes, axis_size=length)
    return _run(jax.make_jaxpr(mapped)(*(v.aval for v in equation.invars)), operands)


_RULES: dict[str, Callable[[Any, list[_Value]], Any]] = {
    "reduce_sum": _reduce_sum,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "cond": _cond,
    "scan": _scan,
}
