"""Share work among the entries of a flat array that carry equal labels, with static shapes.

Entries are sorted by label and cut into tiles: up to `size` entries of one label. How many tiles there are is
known only at run time, so a loop takes them a few at a time. The labels may therefore be traced, and memory
does not grow with their number.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree, Shaped

from jaxsir.numerics.devices import at_once, together


def map_tiles(function: Callable[[Array], PyTree], labels: Sequence[Array], size: int, batch: int) -> PyTree:
    """Apply `function` to every entry, tile by tile.

    Args:
        function: takes the indices of the entries in some tiles, shape (tiles, size), and returns a pytree of
            arrays with those two leading axes. A tile that is not full repeats its first entry.
        labels: arrays of shape (entries,). Entries share a tile only if they agree in all of them.
        size: the most entries in a tile.
        batch: the most tiles in one call of `function`.

    Returns:
        The results in the order of the entries: that pytree, with one leading axis.
    """
    count = labels[0].shape[0]
    index = jnp.arange(count)
    if size == 1 and count <= batch:
        return jax.tree.map(lambda x: x[:, 0], function(index[:, None]))
    order, starts = (index, index) if size == 1 else _sort_into_tiles(labels, size)
    batch = min(batch, count)
    # Tiles are seldom full, but spare ones cost as much as any, so a step has room for four times the entries at most.
    groups = math.ceil(min(count, 4 * count / size) / batch)
    example = jnp.zeros((batch, size), order.dtype)
    width = at_once(groups, function, example)
    batch *= width
    starts = jnp.concatenate([starts, jnp.full(batch + 1, count)])

    def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        """Apply the function to the next `batch` tiles, and store the results of their entries."""
        tile, results = carry
        edges = lax.dynamic_slice_in_dim(starts, tile, batch + 1)[:, None]
        position = edges[:-1] + jnp.arange(size)[None]
        filled = position < edges[1:]
        entries = order[jnp.where(filled, position, jnp.where(filled[:, :1], edges[:-1], edges[:1]))]
        target = jnp.where(filled, entries, count)

        def store(whole: Array, part: Array) -> Array:
            return whole.at[target].set(lax.collapse(part, 0, 2), mode="drop")

        parts = together(function, entries.reshape(width, -1, size))
        return tile + batch, jax.tree.map(store, results, parts)

    shapes = jax.eval_shape(function, example)
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[2:]), x.dtype), shapes)
    return lax.while_loop(lambda carry: starts[carry[0]] < count, step, (jnp.array(0), empty))[1]


def scan_tiles(function: Callable[[Array], PyTree], labels: Sequence[Array], size: int, most_tiles: int) -> PyTree:
    """Apply a costly `function` to every entry, tile by tile, in a loop that can be differentiated in reverse.

    The loop has a step for each tile that there can be, and skips those that there are not. Its gradient keeps
    nothing but the inputs, and repeats each tile's work.

    Args:
        function: takes the indices of the entries in one tile, shape (size,), and returns a pytree of floats with
            that leading axis. A tile that is not full repeats its first entry.
        labels: arrays of shape (entries,). Entries share a tile only if they agree in all of them.
        size: the most entries in a tile.
        most_tiles: a bound on the number of tiles.

    Returns:
        The results in the order of the entries: that pytree, with a leading axis of entries.
    """
    count = labels[0].shape[0]
    if most_tiles == 1:
        return function(jnp.arange(count))
    function, example = jax.jit(function), jnp.zeros(size, int)
    order, starts = _sort_into_tiles(labels, size)
    width = at_once(most_tiles, function, example)
    steps = math.ceil(most_tiles / width)
    edges = jnp.concatenate([starts, jnp.full(width + 1, count)])[: steps * width + 1]
    shapes = jax.eval_shape(function, example)

    def zeros(*leading: int) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape[1:]), x.dtype), shapes)

    @jax.checkpoint
    def step(results: PyTree, tiles: tuple[Array, Array]) -> tuple[PyTree, None]:
        start, end = (edge[:, None] for edge in tiles)
        position = start + jnp.arange(size)[None]
        filled = position < end
        entries = order[jnp.where(filled, position, jnp.where(filled[:, :1], start, start[:1]))]
        parts = lax.cond(filled[0, 0], lambda: together(function, entries), lambda: zeros(width, size))
        target = jnp.where(filled, entries, count)
        return jax.tree.map(lambda whole, part: whole.at[target].add(part, mode="drop"), results, parts), None

    return lax.scan(step, zeros(count), (edges[:-1].reshape(steps, width), edges[1:].reshape(steps, width)))[0]


def _sort_into_tiles(
    labels: Sequence[Shaped[Array, " entries"]], size: int
) -> tuple[Int[Array, " entries"], Int[Array, " entries"]]:
    """Return the order that sorts the entries by label, and the positions in that order at which tiles start.

    The positions are padded with the number of entries.
    """
    count = labels[0].shape[0]
    index = jnp.arange(count)
    rising = jnp.ones(count - 1, bool)
    for label in reversed(labels):
        rising = (label[1:] > label[:-1]) | ((label[1:] == label[:-1]) & rising)
    order = lax.cond(rising.all(), lambda: index, lambda: lax.sort((*labels, index), num_keys=len(labels))[-1])
    differs = jnp.stack([label[order[1:]] != label[order[:-1]] for label in labels]).any(0)
    first = lax.cummax(jnp.where(jnp.concatenate([jnp.ones(1, bool), differs]), index, 0))
    opens = (index - first) % size == 0
    return order, jnp.full(count, count).at[jnp.where(opens, opens.cumsum() - 1, count)].set(index, mode="drop")
