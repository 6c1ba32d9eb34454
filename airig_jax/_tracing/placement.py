"""Taking meshes out of a trace, into which they come with the types of closed-over arrays.

A form says what is computed, and leaves where to the program that it becomes part of.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .signatures import opened

# They only say where their operand should lie.
PLACEMENTS = frozenset({"reshard", "sharding_constraint"})
# JAX derives the rules of these lazily, for the types that they were first traced with.
_OWN_FUNCTIONS = {
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "logaddexp": jnp.logaddexp,
    "logaddexp2": jnp.logaddexp2,
}


def is_on_a_mesh(equation: Any) -> bool:
    types = (v.aval for v in (*equation.invars, *equation.outvars))
    meshes = (each.sharding.mesh for each in types if hasattr(each, "sharding"))
    return any(not mesh.empty and not mesh.manual_axes for mesh in meshes)


def own_function_anew(name: str, equation: Any) -> Any:
    """A jaxpr of one of JAX's functions with a rule, traced off the mesh; or None if unknown."""
    return _traced(_OWN_FUNCTIONS[name], equation.invars) if name in _OWN_FUNCTIONS else None


def unplaced(equation: Any) -> dict[str, Any]:
    """The equation's parameters with no sharding, also in the jaxprs among them."""
    params = equation.params
    params = params | {name: None for name in ("sharding", "out_sharding") if name in params}
    return {k: _anew(v) for k, v in params.items()} if is_on_a_mesh(equation) else params


def _anew(value: Any) -> Any:
    if isinstance(value, tuple):
        parts = list(map(_anew, value))
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if not hasattr(value, "eqns"):
        return value
    jaxpr, constants = opened(value)
    if jaxpr.constvars and not constants:
        return value

    def evaluate(*inputs: Any) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def values(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for each in jaxpr.eqns:
            primitive, results = each.primitive, values(each.invars)
            if primitive.name not in PLACEMENTS:
                found = primitive.bind(*results, **primitive.get_bind_params(unplaced(each)))
                results = found if primitive.multiple_results else [found]
            known.update(zip(each.outvars, results, strict=True))
        return values(jaxpr.outvars)

    traced = _traced(evaluate, jaxpr.invars)
    return traced if type(traced) is type(value) else opened(traced)[0]


def _traced(fn: Any, inputs: Any) -> Any:
    types = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.make_jaxpr(fn)(*types)
