"""Working apart from the mesh that the caller has set, with `jax.set_mesh` or in an array's type.

JAX refuses to mix arrays of two meshes, even if they differ only in their axis types, and to scan
over an explicit axis. So a public function leaves the caller's mesh, brings its arguments onto its
own, whose axes are automatic, and gives its results back on the caller's.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .._tracing.context import Tracer, on_host, outside_transformations
from .._tracing.form import is_key

T = TypeVar("T")
P = ParamSpec("P")

_callers_mesh: contextvars.ContextVar[Any] = contextvars.ContextVar("mesh", default=None)


def apart_from_callers_mesh(fn: Callable[P, T]) -> Callable[P, T]:
    """For a function whose first argument is a problem, which `prepare` brings onto its mesh."""

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> T:
        if not args and "problem" in kwargs:
            args = (kwargs.pop("problem"),)
        home = mesh_of(args[0]) if args else None
        with no_mesh() as callers, _typed_for(home, callers):
            others = [brought(argument, home) for argument in args[1:]]
            result = fn(*args[:1], *others, **{k: brought(v, home) for k, v in kwargs.items()})
        return result if callers is None else _returned(result, callers)

    return call


def _typed_for(home: Mesh | None, callers: Any) -> contextlib.AbstractContextManager[Any]:
    """Inside a transformation, `grad` would give values of no mesh the caller's, beside `home`."""
    if home is None or not isinstance(callers, AbstractMesh):
        return contextlib.nullcontext()
    if callers.size != home.size:
        raise ValueError(
            f"the problem is sharded over {home.size} devices, but this jit, vmap or grad runs on "
            f"a mesh of {callers.size}; give `shard` the mesh that is set"
        )
    return _under(home.abstract_mesh)


def mesh_of(problem: Any) -> Mesh | None:
    layout = getattr(problem, "_layout", None)
    return None if layout is None else layout.mesh


@contextlib.contextmanager
def no_mesh() -> Iterator[Any]:
    """Unset the mesh, and give the one that was set, or None. That of a `shard_map` stays."""
    mesh: Any = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        yield None
        return
    mesh = jax.sharding.get_mesh() if on_host() and not jax.sharding.get_mesh().empty else mesh
    token = _callers_mesh.set(mesh)
    try:
        with jax.set_mesh(None) if isinstance(mesh, Mesh) else _under(AbstractMesh((), ())):
            yield mesh
    finally:
        _callers_mesh.reset(token)


def callers_mesh() -> contextlib.AbstractContextManager[Any]:
    """Set the mesh that `no_mesh` has unset, for the caller's own code."""
    mesh = _callers_mesh.get()
    return contextlib.nullcontext() if mesh is None else _under(mesh)


def as_caller(fn: Callable[[T], object]) -> Callable[[T], object]:
    """A callback that runs, and gets its argument, on the mesh that `no_mesh` has unset."""
    mesh = _callers_mesh.get()

    def call(result: T) -> object:
        with _under(mesh):
            return fn(_returned(result, mesh))

    return fn if mesh is None else call


def automatic(mesh: Any) -> Any:
    """The same devices on axes that the compiler shards over by itself."""
    types = (AxisType.Auto,) * len(mesh.axis_names)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, axis_types=types)
    return mesh.update_axis_types(dict(zip(mesh.axis_names, types, strict=True)))


def brought(tree: T, home: Mesh | None) -> T:
    """The tree on `home` or, without one, with no explicit axis. The same object if it is so."""

    def bring(leaf: Any) -> Any:
        mesh = _mesh_under(leaf)
        if mesh is None:
            return leaf
        if home is None and not isinstance(leaf, Tracer) and leaf.is_fully_replicated:
            return _uncommitted(leaf)
        return _moved(leaf, automatic(mesh) if home is None else home)

    leaves, structure = jax.tree.flatten(tree)
    found = list(map(bring, leaves))
    same = all(new is old for new, old in zip(found, leaves, strict=True))
    return tree if same else jax.tree.unflatten(structure, found)


def with_automatic_axes(tree: T) -> T:
    """The tree on the same devices, with no explicit axis."""

    def retype(leaf: Any) -> Any:
        mesh = _mesh_under(leaf)
        return leaf if mesh is None else _moved(leaf, automatic(mesh))

    return jax.tree.map(retype, tree)


def typed_like(tree: T, model: Any) -> T:
    """Undo `with_automatic_axes`: each leaf gets the sharding in its model's type."""

    def retype(leaf: Any, like: Any) -> Any:
        stated = jax.typeof(like).sharding
        mesh = jax.sharding.get_abstract_mesh() if stated.mesh.empty else stated.mesh
        if not mesh.explicit_axes or mesh.manual_axes:
            return leaf
        if on_host() and _mesh_under(like) is not None:
            return jax.device_put(leaf, like.sharding)
        with _under(mesh):
            return jax.sharding.reshard(leaf, NamedSharding(mesh, stated.spec))

    return jax.tree.map(retype, tree, model)


def _returned(result: T, mesh: Any) -> T:
    def give(path: Any, leaf: Any) -> Any:
        if _mesh_under(leaf) is None:
            return leaf
        # An array that is split over an explicit axis cannot be indexed; a state need not be.
        return _moved(leaf, mesh, whole=not jax.tree_util.keystr(path).startswith(".state"))

    return jax.tree.map_with_path(give, result)


def _under(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    return jax.set_mesh(mesh) if isinstance(mesh, Mesh) else jax.sharding.use_abstract_mesh(mesh)


def _mesh_under(leaf: Any) -> Any:
    """The mesh that an array is tied to, or None. Inside a `shard_map` there is no leaving it."""
    if not isinstance(leaf, Array):
        return None
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, Tracer) else leaf.sharding
    mesh = getattr(sharding, "mesh", None)
    if mesh is None or mesh.empty or jax.sharding.get_abstract_mesh().manual_axes:
        return None
    return mesh


def _moved(leaf: Any, mesh: Any, whole: bool = False) -> Array:
    if isinstance(leaf, Tracer) or not isinstance(mesh, Mesh):
        mesh = mesh.abstract_mesh
        if jax.typeof(leaf).sharding.mesh == mesh:
            return leaf
        with _under(mesh):
            return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))
    if leaf.sharding.mesh == mesh:
        return leaf
    keeps_split = not whole and leaf.sharding.mesh.shape == mesh.shape
    sharding = NamedSharding(mesh, leaf.sharding.spec if keeps_split else PartitionSpec())
    with outside_transformations():
        return jax.device_put(leaf, sharding)


def _uncommitted(leaf: Array) -> Array:
    """One copy of an array that every device holds, which goes wherever it is used."""
    with outside_transformations():
        if is_key(leaf):
            bits = _uncommitted(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        values = np.asarray(leaf)
        return jax.device_put(values.item() if leaf.weak_type and not leaf.ndim else values)
