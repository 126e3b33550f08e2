"""How many pieces of independent work a loop takes at a time. Every loop over chunks, tiles or models asks here.

The pieces have the size that suits a CPU's cache, and a CPU takes one at a time. An accelerator would idle, so it takes
as many side by side as its memory allows. The pieces themselves are the same on both, and so are the numbers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import PartitionSpec
from jaxtyping import Int, PyTree

from jaxsir.numerics.derivatives import with_derivatives_of, with_leaves

_SHARE = 8  # one loop may use an eighth of the device's memory, which leaves room for derivatives and results
_USUAL_MEMORY = 2**33  # bytes, for a device that does not say
_LIVE_ARRAYS = 16  # a piece is taken to hold this many arrays of its largest size at a time


def memory_budget() -> int:
    """Return the bytes that the pieces of one loop step may fill, or 0 on a CPU."""
    device = jax.local_devices()[0]
    return 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY) // _SHARE


def at_once(count: int, function: Callable[..., PyTree], *piece: PyTree) -> int:
    """Return how many of `count` calls like `function(*piece)` to make in one step, so that all are nearly full."""
    if count < 2 or not (budget := memory_budget()):
        return 1
    most = max(budget // (_LIVE_ARRAYS * _largest_array(jax.make_jaxpr(function)(*piece).jaxpr)), 1)
    return math.ceil(count / math.ceil(count / most))


def _largest_array(jaxpr: Any) -> int:
    """Return the size in bytes of the largest array that a traced program computes, in its inner programs too."""
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [x.aval.size * x.aval.dtype.itemsize for x in equation.outvars if hasattr(x.aval, "dtype")]
        sizes += map(_largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


def together(function: Callable[..., PyTree], pieces: PyTree) -> PyTree:
    """Map a function over the first axis of a pytree with `vmap`.

    A single piece is called directly, because `vmap` would turn its branches into selects.
    """
    if len(jax.tree.leaves(pieces)[0]) > 1:
        return jax.vmap(function)(pieces)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], pieces)))


def map_pieces(function: Callable[[PyTree], PyTree], pieces: PyTree) -> PyTree:
    """Map a function over the first axis of a pytree like `lax.map`, in as few steps as suit the device."""
    count = len(jax.tree.leaves(pieces)[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), pieces)
    width = at_once(count, function, shapes)
    return lax.map(function, pieces, batch_size=width if width > 1 else None)


def on_all_devices(count: int, function: Callable[..., PyTree], *piece: PyTree) -> int:
    """Return how many of `count` pieces of work one loop step should take on all devices of the mesh together.

    Each device takes as many calls of `function(*piece)` as fit in its memory budget. Pass the indices of the step's
    pieces through `shared_out` to place them on the devices.
    """
    devices = _mesh_size() if count > 1 else 1
    return devices * at_once(math.ceil(count / devices), function, *piece)


def shared_out(indices: Int[Array, " pieces"]) -> Int[Array, " pieces"]:
    """Return the indices of a step's pieces, placed so that each device of the current mesh works on its share."""
    if _mesh_size() == 1 or len(indices) % _mesh_size():
        return indices
    return lax.with_sharding_constraint(indices, PartitionSpec(jax.sharding.get_abstract_mesh().axis_names))


def _mesh_size() -> int:
    """Return the number of devices in the current mesh, or 1 unless all its axes are sharded automatically."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.size if mesh.are_all_axes_auto else 1


def within_budget(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a function whose loops may fill the budget, so that a caller's `vmap` takes its members in turn.

    The function must close over no traced array.
    """
    if not memory_budget():
        return function(*arguments)
    in_turn = jax.custom_batching.custom_vmap(function)

    @in_turn.def_vmap
    @jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
    def _(size: int, is_batched: Sequence[PyTree[bool]], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def all_members(*arguments: PyTree) -> PyTree:
            leaves = zip(jax.tree.leaves(arguments), jax.tree.leaves(is_batched), strict=True)
            members = {i: leaf for i, (leaf, flag) in enumerate(leaves) if flag}
            return map_pieces(lambda member: function(*with_leaves(arguments, member)), members)

        results = within_budget(all_members, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    return with_derivatives_of(function, in_turn(*lax.stop_gradient(arguments)), *arguments)
