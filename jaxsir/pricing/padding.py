"""Books of many lengths are stretched to a few, so that a new length rarely has to compile a program."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Int

from jaxsir.compiled.programs import is_tracing
from jaxsir.contracts.base import Contract
from jaxsir.core.fields import map_fields
from jaxsir.core.meshes import on_local_devices
from jaxsir.core.types import NumpyOrJaxArray
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import choose
from jaxsir.models.base import Model

_MOST_PRICES = 2**16  # copying a larger book would take a noticeable share of the time to price it

Shape = tuple[int, ...]


class _Stretch(NamedTuple):
    """One axis of one leaf of the arguments, and the indices that lengthen it."""

    place: int
    axis: int
    indices: Int[np.ndarray, " padded"]


def call_padded(
    compiled: Callable[..., CheckedResult], model: Model, contract: Contract, method: Method | None
) -> CheckedResult:
    """Call a compiled verb with the last contracts repeated along each axis, and cut them off its result again.

    Every array of the result starts with the axes of the prices. Inside a transformation, and for arrays that the
    caller has placed on devices, the shapes are left as they are.
    """
    leaves, structure = jax.tree.flatten((model, contract, method))
    if is_tracing() or not jax.sharding.get_abstract_mesh().empty or any(map(_is_placed, leaves)):
        return compiled(model, contract, method)
    if method is not None and method.shares_devices:
        compiled = on_local_devices(compiled)
    shape, stretches = _plan(structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
    if not stretches:
        return compiled(model, contract, method)
    for place, axis, indices in stretches:
        leaves[place] = np.asarray(leaves[place]).take(indices, axis)
    result, unreliable = compiled(*jax.tree.unflatten(structure, leaves))
    # Slicing on the host compiles nothing, while JAX would compile a slice for each length.
    arrays, result_structure = jax.tree.flatten(result)
    wanted = tuple(map(slice, shape))
    arrays = jax.device_put([np.asarray(x)[wanted] for x in arrays], may_alias=True)
    flags: NumpyOrJaxArray | None = None if unreliable is None else np.asarray(unreliable)[wanted]
    return CheckedResult(jax.tree.unflatten(result_structure, arrays), flags)


def padded_length(length: int, is_costly: bool, is_table: bool = False) -> int:
    """Return the next of 4, 8, 12, 16, 20, 30, 40, 50, 60, 80, 100, 150, 200, ..., or of a finer sequence.

    The lengths are round, because a round length is the likeliest one, and needs no copy if it is among them.

    Args:
        is_costly: whether a spare contract may take a grid or a simulation of its own.
        is_table: whether another axis is padded too, so that the spare work multiplies.
    """
    if length < 2:
        return length
    decade = 10 ** (len(str(length - 1)) - 1)
    if is_costly:
        step = 1 if length <= 4 else 2 if length <= 8 else max(4, decade // 20)
    elif length <= 20:
        step = 4
    else:
        if length <= 2 * decade:
            step = decade // 2
        else:
            step = decade if length <= 6 * decade else 2 * decade
        step = min(step // 2 if is_table else step, max(500, decade // 10))
    return step * math.ceil(length / step)


def _is_placed(leaf: object) -> bool:
    """Return whether a leaf is traced or committed to a device, and so must not be copied to the host."""
    return isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False)


@functools.lru_cache(maxsize=256)
def _plan(structure: PyTreeDef, leaf_shapes: tuple[Shape, ...]) -> tuple[Shape, list[_Stretch]]:
    """Return the shape of the prices, and how to pad the leaves along the axes on which the contracts differ."""
    model, contract, method = structure.unflatten([np.broadcast_to(0.0, shape) for shape in leaf_shapes])
    try:
        shape = np.broadcast_shapes(model.shape, contract.shape)
    except ValueError:
        return (), []  # the verb explains which shapes do not broadcast
    axes = [axis for axis in range(-len(contract.shape), 0) if contract.shape[axis] > 1]
    if not axes or math.prod(shape) > _MOST_PRICES:
        return shape, []
    is_costly = choose(model, contract, method).is_costly
    lengths = {axis: padded_length(shape[axis], is_costly, is_table=len(axes) > 1) for axis in axes}
    node_axes = jax.tree.leaves(map_fields(lambda _, count: count, (model, contract)))
    return shape, [
        _Stretch(place, axis - count, np.minimum(np.arange(length), shape[axis] - 1))
        for place, count in enumerate(node_axes)
        for axis, length in lengths.items()
        if len(leaf_shapes[place]) >= count - axis and 1 < leaf_shapes[place][axis - count] < length
    ]
