"""m(k) = E[min(exp(X), exp(k))] and its derivatives from the cumulant of X, for a batch of distributions and points.

`midpoint` sums the integral in a loop of unknown length, which cannot be differentiated in reverse. So the derivative
rule asks the same loop for more `integrands`.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, PyTree, Shaped

from jaxsir.core.types import Real
from jaxsir.numerics.batches import BatchLayout
from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.integrands import Round, Task
from jaxsir.numerics.midpoint import QuadratureLimits, midpoint
from jaxsir.numerics.tiles import map_tiles

_POINTS = 512  # the number of points in the tiles that pass through the loop over nodes together


def expected_minimum(
    cumulant: Cumulant, k: Array, labels: Sequence[Real], *, tolerance: Real, max_nodes: Real
) -> tuple[Array, Array]:
    """Return m(k) = E[min(exp(X), exp(k))] and a bound on its error, both in the broadcast shape.

    Args:
        cumulant: the cumulant function, whose leaves broadcast against k and to the common shape of the labels.
        labels: arrays such that points with equal labels have equal cumulants.
        tolerance: the error allowed, in units of exp(k/2).
        max_nodes: where to give up. The error bound then says how much was left out, or the result is NaN.
    """
    leaves, structure = jax.tree.flatten(cumulant)
    layout = BatchLayout(jnp.broadcast_shapes(*(jnp.shape(x) for x in (*leaves, *labels))), k.shape)
    if 0 in layout.shape:
        return jnp.zeros(layout.shape), jnp.zeros(layout.shape)
    tolerance = lax.stop_gradient(jnp.maximum(jnp.asarray(tolerance, k.dtype), jnp.finfo(k.dtype).eps / 8))
    task = Task(structure, cumulant.costly)
    arrays = (jnp.asarray(x, k.dtype) for x in leaves)
    by_row = [x.reshape(1) if x.size == 1 else layout.rows(x) for x in arrays]
    row_labels = [layout.rows(lax.stop_gradient(x)) for x in labels]
    table, limits = layout.table(k), QuadratureLimits(tolerance, jnp.asarray(max_nodes))
    (m,), error = _integrals(task, by_row, table, row_labels, limits)
    return layout.restore(m[:, 0]), layout.restore(error)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(
    task: Task,
    leaves: list[Array],
    k: Float[Array, "rows columns"],
    labels: list[Shaped[Array, " rows"]],
    limits: QuadratureLimits,
) -> tuple[list[Float[Array, "rows integrands columns"]], Float[Array, "rows columns"]]:
    """Return the integrals of each of the task's groups, and the error bound of m.

    Each row is a distribution. A leaf of the cumulant has the shape (rows,), or (1,) if all rows share it.
    """
    in_rows = jax.custom_batching.custom_vmap(functools.partial(_by_tiles, task))
    in_rows.def_vmap(functools.partial(_as_more_rows, task))
    return in_rows(leaves, k, labels, limits)


@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _as_more_rows(
    task: Task, size: int, is_batched: Sequence[PyTree[bool]], *arguments: PyTree
) -> tuple[PyTree, PyTree]:
    """Compute a caller's `vmap` of `_integrals` as one larger table.

    Side by side, every member would wait for the slowest one.
    """
    leaves, k, labels, limits = arguments
    moved_leaves, moved_k, moved_labels, moved_limits = is_batched
    rows, columns = k.shape[-2:]

    def stacked(x: Array, has_members: bool, shape: tuple[int, ...] = (rows,)) -> Array:
        return jnp.broadcast_to(x if has_members else x[None], (size, *shape)).reshape(-1, *shape[1:])

    if any(moved_limits):  # the strictest limits serve all members
        limits = QuadratureLimits(jnp.min(limits.tolerance), jnp.max(limits.nodes))
    row_leaves = [
        x if x.size == 1 and not moved else stacked(x, moved) for x, moved in zip(leaves, moved_leaves, strict=True)
    ]
    members = [jnp.repeat(jnp.arange(size), rows)] if any(moved_leaves) else []
    labels = [*members, *map(stacked, labels, moved_labels)]
    results = _integrals(task, row_leaves, stacked(k, moved_k, (rows, columns)), labels, limits)
    return jax.tree.map(lambda x: x.reshape(size, rows, *x.shape[1:]), results), jax.tree.map(lambda _: True, results)


def _by_tiles(
    task: Task,
    leaves: list[Array],
    k: Float[Array, "rows columns"],
    labels: list[Shaped[Array, " rows"]],
    limits: QuadratureLimits,
) -> tuple[list[Float[Array, "rows integrands columns"]], Float[Array, "rows columns"]]:
    """Return the groups' integrals and the error bound of m, in tiles of rows that share one distribution."""
    rows, columns = k.shape
    size = min(rows, max(task.tile // columns, 1)) if columns < 8 else 1

    def at_first_rows(leaf: Array, entries: Int[Array, "tiles size"]) -> Array:
        """Return the leaf's value in each tile, of shape (tiles, 1), or (1, 1) if the tiles can share it."""
        shared = len(leaf) == 1 and not task.costly
        return leaf[None] if shared else jnp.broadcast_to(leaf, rows)[entries[:, :1]]

    @jax.jit  # traced once, although the loop over tiles asks for its shapes first
    def some_tiles(entries: Array) -> tuple[list[Array], Array]:
        tiles = len(entries)
        tile_leaves = [at_first_rows(leaf, entries) for leaf in leaves]
        values, error = midpoint(task, tile_leaves, k[entries].reshape(tiles, -1), limits)
        return [x.reshape(tiles, -1, size, columns).swapaxes(1, 2) for x in values], error.reshape(tiles, size, columns)

    return map_tiles(some_tiles, labels, size, batch=max(_POINTS // max(size * columns, task.tile), 1))


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _integrals_jvp(
    task: Task, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[tuple[list[Array], Array], tuple[list[Array], Array]]:
    """Return the integrals and their tangents, from one inversion with a further round of integrands."""
    d_leaves, dk, *_ = tangents
    moved = {i: dx for i, dx in enumerate(d_leaves) if not isinstance(dx, SymbolicZero)}
    added = Round(leaves=tuple(moved), in_k=not isinstance(dk, SymbolicZero))
    groups, error = _integrals(task.with_round(added), *primals)
    values, by_leaves, by_k = added.split(groups)
    changes = [jnp.zeros_like(x) for x in values] if by_k is None else [x * dk[:, None] for x in by_k]
    for number, stacked in enumerate(by_leaves or []):
        for partial, dx in zip(jnp.split(stacked, len(moved), axis=1), moved.values(), strict=True):
            changes[number] += partial * dx[:, None, None]
    return (values, error), (changes, jnp.zeros_like(error))
