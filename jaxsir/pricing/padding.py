"""Books of many lengths are stretched to a few, so that a new length rarely has to compile a program."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsir._fields import map_fields
from jaxsir.compiled.programs import is_tracing
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method, Verdict
from jaxsir.methods.choice import choose
from jaxsir.models.base import Model

_MOST_PRICES = 2**16  # copying a larger book would take a noticeable share of the time to price it

Shape = tuple[int, ...]


def call_padded(compiled: Callable[..., Verdict], model: Model, contract: Contract, method: Method | None) -> Verdict:
    """Call a compiled verb with the last contracts repeated along each axis, and cut them off its result again.

    Every array of the result starts with the axes of the prices. Inside a transformation, and for arrays that the
    caller has placed on devices, the shapes are left as they are.
    """
    leaves, structure = jax.tree.flatten((model, contract, method))
    if is_tracing() or not jax.sharding.get_abstract_mesh().empty or any(map(_is_placed, leaves)):
        return compiled(model, contract, method)
    shape, padded_shape = _shapes(structure, tuple(map(np.shape, leaves)))
    if shape == padded_shape:
        return compiled(model, contract, method)

    def stretch(field: Any, node_axes: int) -> Any:
        for axis in range(-1, node_axes - np.ndim(field) - 1, -1):
            length = field.shape[axis - node_axes]
            if 1 < length < padded_shape[axis]:
                field = np.asarray(field).take(np.arange(padded_shape[axis]), axis - node_axes, mode="clip")
        return field

    verdict = compiled(map_fields(stretch, model), map_fields(stretch, contract), method)
    # Slicing on the host compiles nothing, while JAX would compile a slice for each length.
    result, doubtful = jax.tree.map(lambda x: np.asarray(x)[tuple(map(slice, shape))], verdict)
    return Verdict(jax.device_put(result), doubtful)


def padded_length(length: int, is_costly: bool) -> int:
    """Return the next of 4, 8, 12, 16, 24, 32, 48, ..., whose steps become finer where spare contracts would cost time.

    Args:
        is_costly: whether a spare contract may take a grid or a simulation of its own.
    """
    if length < 2:
        return length
    power = 1 << (length - 1).bit_length()
    least, most = (1, 4) if is_costly else (4, 512)
    step = max(least, min(power // 4, most), power // 32)
    return step * math.ceil(length / step)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False)


@functools.lru_cache(maxsize=256)
def _shapes(structure: Any, leaf_shapes: tuple[Shape, ...]) -> tuple[Shape, Shape]:
    """Return the shape of the prices, and that shape padded along the axes on which the contracts differ."""
    model, contract, method = structure.unflatten([np.broadcast_to(0.0, shape) for shape in leaf_shapes])
    try:
        shape = np.broadcast_shapes(model.shape, contract.shape)
    except ValueError:
        return (), ()  # the verb explains which shapes do not broadcast
    if not contract.shape or math.prod(shape) > _MOST_PRICES:
        return shape, shape
    is_costly = choose(model, contract, method).is_costly
    of_contract = (1,) * (len(shape) - len(contract.shape)) + contract.shape
    return shape, tuple(
        padded_length(length, is_costly) if own > 1 else length for length, own in zip(shape, of_contract, strict=True)
    )
