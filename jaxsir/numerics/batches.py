"""Cut a batch into the pieces that run fastest: by law, in blocks, or at a padded length."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.elementwise import elementwise
from jaxsir.numerics.nodes import unstack
from jaxsir.numerics.tiles import map_tiles

_TILE, _BLOCK = 64, 2**16


class BatchLayout:
    """Broadcast arrays as a table, with a row for each distribution and a column for each point that shares it."""

    def __init__(self, distribution_shape: tuple[int, ...], point_shape: tuple[int, ...]) -> None:
        self.shape = jnp.broadcast_shapes(distribution_shape, point_shape)
        self.distribution_shape = (1,) * (len(self.shape) - len(distribution_shape)) + distribution_shape
        self._axes = sorted(range(len(self.shape)), key=lambda axis: self.distribution_shape[axis] == 1)

    def rows(self, x: Any, node_axes: int = 0) -> Array:
        nodes = jnp.shape(x)[jnp.ndim(x) - node_axes :]
        return jnp.broadcast_to(x, self.distribution_shape + nodes).reshape(math.prod(self.distribution_shape), *nodes)

    def table(self, x: Any) -> Array:
        return jnp.broadcast_to(x, self.shape).transpose(self._axes).reshape(math.prod(self.distribution_shape), -1)

    def restore(self, table: Array) -> Array:
        return table.reshape([self.shape[axis] for axis in self._axes]).transpose(np.argsort(self._axes).tolist())


def by_distribution(
    function: Callable[[Any, list[Array], Any], Array],
    law: Any,
    points: Sequence[Any],
    labels: Sequence[Any],
    constants: Any,
) -> list[Array]:
    """Apply `function(law, points, constants)` to one law, without batch axes, and vectors of points at a time.

    It returns (results, points), and this a list of results in the broadcast shape. Laws with equal labels are equal,
    and share a call. The function need only be differentiable forwards; `constants` are not differentiated.
    """
    leaves, restack = unstack(law)
    distribution_shape = jnp.broadcast_shapes(*map(jnp.shape, [*leaves, *labels]))
    layout = BatchLayout(distribution_shape, jnp.broadcast_shapes(*map(jnp.shape, points)))

    def everything(inputs: list[Array], fixed: tuple[list[Array], Any]) -> Array:
        row_labels, row_constants = fixed
        fields, tables = inputs[: len(leaves)], inputs[len(leaves) :]
        rows, columns = inputs[-1].shape
        size = min(rows, max(_TILE // columns, 1)) if columns < 8 else 1

        @jax.jit
        def one_tile(entries: Array) -> Array:
            one = restack([x[entries[0, 0], 0] for x in fields])
            results = function(one, [x[entries[0]].ravel() for x in tables], row_constants)
            return results.reshape(-1, size, columns).swapaxes(0, 1)[None]

        return map_tiles(one_tile, row_labels, size, batch=1).swapaxes(0, 1)

    inputs = [layout.rows(jnp.asarray(x, dtype=float))[:, None] for x in leaves]
    inputs += [layout.table(jnp.asarray(x, dtype=float)) for x in points]
    fixed = [layout.rows(lax.stop_gradient(x)) for x in labels], constants
    return [layout.restore(result) for result in elementwise(everything)(inputs, fixed)]


def in_blocks(function: Callable[..., Array], *arrays: Array, size: int = _BLOCK) -> Array:
    """An elementwise function of broadcast arrays, a block at a time, so that its temporaries stay in a CPU's cache."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    count = math.prod(shape)
    blocks = math.ceil(count / size)
    if blocks < 2:
        return function(*arrays)

    def cut(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, shape).ravel(), (0, -count % blocks), mode="edge").reshape(blocks, -1)

    def one(parts: dict[int, Array]) -> Array:
        return function(*(parts[i] if i in parts else x.reshape(()) for i, x in enumerate(arrays)))

    return map_pieces(one, {i: cut(x) for i, x in enumerate(arrays) if x.size > 1}).ravel()[:count].reshape(shape)


def padding(count: int) -> np.ndarray:
    """Indices that stretch `count` items, by repeating the last, to the next of 64, 96, 128, 192, 256, ...

    Arrays of many lengths then share a few compiled programs.
    """
    power = max(1 << (count - 1).bit_length(), 64)
    three_quarters = power * 3 // 4
    length = three_quarters if 64 < count <= three_quarters else power
    return np.minimum(np.arange(length), count - 1)


def padded_call(function: Callable[..., Array], **columns: np.ndarray) -> np.ndarray:
    """A compiled function of equally long columns, applied at a padded length."""
    count = len(next(iter(columns.values())))
    if count == 0:
        return np.zeros(0)
    padded = {name: column[padding(count)] for name, column in columns.items()}
    return np.asarray(function(**padded), dtype=float)[:count]


def in_chunks(function: Callable[..., Array], size: int, *arguments: Any) -> np.ndarray:
    """A compiled function of trees of equally long vectors, called at one length so that one program serves all."""
    count = len(jax.tree.leaves(arguments)[0])
    indices = (np.minimum(np.arange(start, start + size), count - 1) for start in range(0, count, size))
    chunks = [function(*jax.tree.map(lambda x, at=at: x[at], arguments)) for at in indices]
    return np.concatenate(chunks, -1, dtype=float)[..., :count] if chunks else np.zeros(0)
