"""Decorators that let public functions run on a device mesh with explicit axes, as `jax.make_mesh` gives.

On such a mesh every sort, gather and loop would have to state how its result is sharded. With automatic axes the
compiler works that out, so the decorated functions switch to automatic axes inside.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsir.core.types import Tree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_any_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that it runs with automatic mesh axes, even if its caller's axes are explicit.

    Put the decorator directly below `jax.jit`, so that it runs only while tracing. The first result is sharded like the
    first sharded argument that broadcasts to it, and so are all results whose shapes start with its shape. The other
    results are replicated.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        types = [jax.typeof(x) for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
        meshes = [jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

        def to_automatic(x: object) -> object:
            """Return a JAX array replicated on the automatic mesh, and any other leaf as it is."""
            if not isinstance(x, jax.Array):
                return x
            if jax.typeof(x).sharding.mesh.empty and jnp.issubdtype(x.dtype, jnp.inexact):
                # A product brings x onto the caller's mesh, and leaves its gradient there. After `reshard` the
                # gradient would be on no mesh, and JAX would pick the automatic one for it.
                with jax.sharding.use_abstract_mesh(mesh):
                    x = x * _resharded(jnp.ones_like(x), mesh, PartitionSpec())
            return _resharded(x, automatic, PartitionSpec())

        args, kwargs = jax.tree.map(to_automatic, (args, kwargs))
        with jax.sharding.use_abstract_mesh(automatic):
            result = function(*args, **kwargs)
        shape = jax.tree.leaves(result)[0].shape
        specs = (_broadcast_spec(x.sharding.spec, x.shape, shape) for x in types)
        spec = next((each for each in specs if any(each)), PartitionSpec())
        return jax.tree.map(
            lambda x: _resharded(x, mesh, spec if x.shape[: len(shape)] == shape else PartitionSpec()), result
        )

    return wrapped


def _resharded(x: jax.Array, mesh: AbstractMesh, spec: PartitionSpec) -> jax.Array:
    """Return `x` resharded onto `mesh`, partitioned as `spec` says."""
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(x, NamedSharding(mesh, spec))


def _broadcast_spec(spec: PartitionSpec, shape: tuple[int, ...], whole: tuple[int, ...]) -> PartitionSpec:
    """Return the partition of an array of `shape` once it is broadcast to `whole`, or an empty one if it cannot be."""
    added = len(whole) - len(shape)
    if added < 0 or any(size not in (1, full) for size, full in zip(shape, whole[added:], strict=True)):
        return PartitionSpec()
    return PartitionSpec(*[None] * added, *spec)


def off_the_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that it sees no mesh, and gets any array that is on a mesh as a NumPy array.

    This suits a function that cannot be traced, and that places its own work on devices.
    """

    def gathered(x: object) -> object:
        is_real = isinstance(x, jax.Array) and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return np.asarray(x) if is_real and not jax.typeof(x).sharding.mesh.empty else x

    def without_mesh(tree: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(tree)
        moved = list(map(gathered, leaves))
        return tree if all(a is b for a, b in zip(leaves, moved, strict=True)) else jax.tree.unflatten(structure, moved)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Result:
        args, kwargs = tuple(map(without_mesh, args)), {name: without_mesh(value) for name, value in kwargs.items()}
        if jax.sharding.get_abstract_mesh().empty:  # even setting no mesh would make JAX compile every program again
            return function(*args, **kwargs)
        with jax.set_mesh(None):
            return function(*args, **kwargs)

    return wrapped


def on_local_devices(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a compiled function so that it runs on a mesh of this host's devices, whose one axis is "paths".

    The results are committed to no device, just as without a mesh. With one device, or with a default device set, the
    function is returned unchanged.
    """
    devices = jax.local_devices()
    if len(devices) == 1 or jax.config.values["jax_default_device"] is not None:
        return function

    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.set_mesh(Mesh(np.array(devices), ("paths",), axis_types=(AxisType.Auto,))):
            result = function(*args, **kwargs)
        return jax.device_put(jax.device_get(result))

    return wrapped
