"""Cut a batch into the pieces that run fastest: by distribution, in blocks, or at a padded length."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree, Shaped

from jaxsir.numerics.derivatives import aligned, moving_leaves, with_derivatives_of, with_leaves
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.elementwise import elementwise
from jaxsir.numerics.nodes import unstack
from jaxsir.numerics.tiles import map_tiles

_TILE, _BLOCK = 64, 2**16


class BatchLayout:
    """A layout of broadcast arrays as a table: a row for each distribution, and a column for each of its points."""

    def __init__(self, distribution_shape: tuple[int, ...], point_shape: tuple[int, ...]) -> None:
        self.shape = jnp.broadcast_shapes(distribution_shape, point_shape)
        self.distribution_shape = (1,) * (len(self.shape) - len(distribution_shape)) + distribution_shape
        self._axes = sorted(range(len(self.shape)), key=lambda axis: self.distribution_shape[axis] == 1)

    def rows(self, x: ArrayLike, node_axes: int = 0) -> Shaped[Array, " rows *nodes"]:
        """Return a field of the distributions with one row for each. Its last `node_axes` axes are kept."""
        nodes = jnp.shape(x)[jnp.ndim(x) - node_axes :]
        return jnp.broadcast_to(x, self.distribution_shape + nodes).reshape(math.prod(self.distribution_shape), *nodes)

    def table(self, x: ArrayLike) -> Shaped[Array, "rows columns"]:
        """Broadcast an array to the full shape, and return it as the table."""
        return jnp.broadcast_to(x, self.shape).transpose(self._axes).reshape(math.prod(self.distribution_shape), -1)

    def restore(self, table: Shaped[Array, "rows columns"]) -> Array:
        """Return a table in the full broadcast shape. This is the inverse of `table`."""
        return table.reshape([self.shape[axis] for axis in self._axes]).transpose(np.argsort(self._axes).tolist())


def by_distribution(
    function: Callable[[PyTree, list[Float[Array, " points"]], PyTree], Float[Array, "results points"]],
    distributions: PyTree,
    points: Sequence[ArrayLike],
    labels: Sequence[ArrayLike],
    constants: PyTree,
) -> list[Array]:
    """Apply `function` to one distribution at a time, and return a list of its results in the broadcast shape.

    Args:
        function: takes one distribution without batch axes, a vector for each of `points`, and the constants. It need
            only be differentiable in forward mode.
        distributions: a pytree whose fields hold the batch.
        points: arrays that broadcast against the batch.
        labels: arrays such that distributions with equal labels are equal, and so can share a call.
        constants: a pytree that is passed on, and is not differentiated.
    """
    leaves, restack = unstack(distributions)
    distribution_shape = jnp.broadcast_shapes(*map(jnp.shape, [*leaves, *labels]))
    layout = BatchLayout(distribution_shape, jnp.broadcast_shapes(*map(jnp.shape, points)))

    def all_rows(inputs: list[Array], fixed: tuple[list[Array], PyTree]) -> Float[Array, "results rows columns"]:
        """Return the results for all rows, from the distributions' fields followed by the tables of points."""
        row_labels, row_constants = fixed
        fields, tables = inputs[: len(leaves)], inputs[len(leaves) :]
        rows, columns = inputs[-1].shape
        size = min(rows, max(_TILE // columns, 1)) if columns < 8 else 1

        @jax.jit
        def one_tile(entries: Int[Array, "1 size"]) -> Float[Array, "1 size results columns"]:
            distribution = restack([x[entries[0, 0], 0] for x in fields])
            results = function(distribution, [x[entries[0]].ravel() for x in tables], row_constants)
            return results.reshape(-1, size, columns).swapaxes(0, 1)[None]

        return map_tiles(one_tile, row_labels, size, batch=1).swapaxes(0, 1)

    inputs = [layout.rows(jnp.asarray(x, dtype=float))[:, None] for x in leaves]
    inputs += [layout.table(jnp.asarray(x, dtype=float)) for x in points]
    fixed = [layout.rows(lax.stop_gradient(x)) for x in labels], constants
    return [layout.restore(result) for result in elementwise(all_rows)(inputs, fixed)]


def in_blocks(function: Callable[..., Array], *arrays: Array, size: int = _BLOCK) -> Array:
    """Apply an elementwise function to broadcast arrays in blocks, so that its temporaries stay in a CPU's cache.

    The function must close over no traced array.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    count = math.prod(shape)
    blocks = math.ceil(count / size)
    if blocks < 2:
        return function(*arrays)

    def cut(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, shape).ravel(), (0, -count % blocks), mode="edge").reshape(blocks, -1)

    def one(block: dict[int, Array], scalars: dict[int, Array]) -> Array:
        return function(*(x for _, x in sorted((block | scalars).items())))

    pieces = {i: cut(x) for i, x in enumerate(arrays) if x.size > 1}
    scalars = {i: x.reshape(()) for i, x in enumerate(arrays) if x.size == 1}
    return map_elementwise(one, pieces, scalars).ravel()[:count].reshape(shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_elementwise(function: Callable[[PyTree, PyTree], Array], pieces: PyTree, scalars: PyTree) -> Array:
    """Map `function(piece, scalars)` over the first axis of `pieces`, and keep its rules for second derivatives.

    After a reverse pass through a loop JAX forgets the custom rules inside it. So each step of this loop finds its own
    slopes, and a reverse pass meets only their products with the tangents.

    Args:
        function: returns an array in the shape of the piece's first leaf. It must close over no traced array.
        pieces: a pytree of arrays that start with the axes of the result. Each element of the result depends only on
            its own part of them.
        scalars: a pytree of scalars that all elements share. The function must also take them in its result's shape.
    """
    return aligned(map_pieces(lambda piece: function(piece, scalars), pieces))


@functools.partial(map_elementwise.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _map_elementwise_jvp(
    function: Callable[[PyTree, PyTree], Array], primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]
) -> tuple[Array, Array]:
    """Return the values and their tangent, which is the sum of the slopes times the moves of the inputs."""
    moves = moving_leaves(tangents)
    with_slopes = functools.partial(_values_and_slopes, function, tuple(moves))
    values, slopes = with_derivatives_of(with_slopes, with_slopes(*lax.stop_gradient(primals)), *primals)
    changes = ((slopes[i] * move).sum(range(values.ndim, move.ndim)) for i, move in moves.items())
    return values, aligned(sum(changes, jnp.zeros_like(values)))


def _values_and_slopes(
    function: Callable[[PyTree, PyTree], Array], places: tuple[int, ...], pieces: PyTree, scalars: PyTree
) -> tuple[Array, dict[int, Array]]:
    """Return the values of `map_elementwise`, and each one's derivatives in the leaves at these places."""

    def one(piece: PyTree) -> tuple[Array, dict[int, Array]]:
        leaves = jax.tree.leaves((piece, scalars))
        # With a copy of each scalar for each element, one reverse pass gives every element's slopes.
        inputs = {i: leaves[i] if leaves[i].ndim else jnp.broadcast_to(leaves[i], leaves[0].shape) for i in places}
        values, pull_back = jax.vjp(lambda moved: function(*with_leaves((piece, scalars), moved)), inputs)
        return values, pull_back(jnp.ones_like(values))[0]

    return map_pieces(one, pieces)


def padding(count: int) -> Int[np.ndarray, " padded"]:
    """Return indices that stretch `count` items, by repeating the last, to the next of 64, 96, 128, 192, 256, ...

    Arrays of many lengths then share a few compiled programs.
    """
    power = max(1 << (count - 1).bit_length(), 64)
    three_quarters = power * 3 // 4
    length = three_quarters if 64 < count <= three_quarters else power
    return np.minimum(np.arange(length), count - 1)


def padded_call(function: Callable[..., Array], **columns: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Call a compiled function on equally long columns at a padded length, and return the result without padding."""
    count = len(next(iter(columns.values())))
    if count == 0:
        return np.zeros(0)
    padded = {name: column[padding(count)] for name, column in columns.items()}
    return np.asarray(function(**padded), dtype=float)[:count]


def in_chunks(function: Callable[..., Array], size: int, *arguments: PyTree) -> Float[np.ndarray, "*results rows"]:
    """Call a compiled function on pytrees of equally long vectors, `size` rows at a time, and join the results.

    The last chunk is padded, so that one program serves every length.
    """
    count = len(jax.tree.leaves(arguments)[0])
    indices = (np.minimum(np.arange(start, start + size), count - 1) for start in range(0, count, size))
    chunks = [function(*jax.tree.map(lambda x, at=at: x[at], arguments)) for at in indices]
    return np.concatenate(chunks, -1, dtype=float)[..., :count] if chunks else np.zeros(0)
