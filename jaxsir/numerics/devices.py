"""How many pieces of independent work a loop takes at a time. Every loop over chunks, tiles or models asks here.

The pieces have the size that suits a CPU's cache, and a CPU takes one at a time. An accelerator would idle, so it takes
as many side by side as its memory allows. The pieces themselves are the same on both, and so are the numbers.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params

_SHARE = 8  # one loop may use this fraction of the device's memory, which leaves room for derivatives and results
_USUAL_MEMORY = 2**33  # bytes, for a device that does not say
_LIVE_ARRAYS = 16  # as large as a piece's largest


def memory_budget() -> int:
    """The bytes that the pieces of one step may fill. It is 0 on a CPU."""
    device = jax.local_devices()[0]
    return 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY) // _SHARE


def at_once(count: int, function: Callable[..., Any], *piece: Any) -> int:
    """How many of `count` calls like `function(*piece)` to make in one step, so that all steps are nearly full."""
    if count < 2 or not (budget := memory_budget()):
        return 1
    most = max(budget // (_LIVE_ARRAYS * _largest_array(jax.make_jaxpr(function)(*piece).jaxpr)), 1)
    return math.ceil(count / math.ceil(count / most))


def _largest_array(jaxpr: Any) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [x.aval.size * x.aval.dtype.itemsize for x in equation.outvars if hasattr(x.aval, "dtype")]
        sizes += map(_largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


def together(function: Callable[..., Any], pieces: Any) -> Any:
    """`vmap` over the pieces of one step. A single one is spared that, which would turn its branches into selects."""
    if len(jax.tree.leaves(pieces)[0]) > 1:
        return jax.vmap(function)(pieces)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], pieces)))


def map_pieces(function: Callable[[Any], Any], pieces: Any) -> Any:
    """`lax.map`, in as few steps as suit the device."""
    count = len(jax.tree.leaves(pieces)[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), pieces)
    width = at_once(count, function, shapes)
    return lax.map(function, pieces, batch_size=width if width > 1 else None)
