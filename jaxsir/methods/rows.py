"""These loops serve work that takes one model, with scalar fields, at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Int, PyTree

from jaxsir.core.fields import map_fields
from jaxsir.models.base import Model
from jaxsir.numerics.batches import BatchLayout
from jaxsir.numerics.derivatives import is_differentiated
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.tiles import scan_tiles


def for_each_model(
    function: Callable[[Any, PyTree, PyTree], PyTree], model: Model, terms: PyTree, points: PyTree
) -> PyTree:
    """Apply `function(model, terms, points)` to each element of the batch of models and `terms` in turn.

    Points that share a model and terms come as one vector. Each result has them as its first axis, and is returned
    with the broadcast shape in its place.
    """
    layout = BatchLayout(jnp.broadcast_shapes(model.shape, _batch_shape(terms)), _batch_shape(points))
    rows = map_fields(layout.rows, model), map_fields(layout.rows, terms), jax.tree.map(layout.table, points)
    if math.prod(layout.distribution_shape) == 1:
        results = jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], rows)))
    else:
        results = map_pieces(jax.checkpoint(lambda row: function(*row)), rows)

    def restore(x: Array) -> Array:
        """Return results of shape (models, points, ...) with the broadcast shape in place of those two axes."""
        each = jax.vmap(layout.restore, in_axes=2, out_axes=-1)(x.reshape(*x.shape[:2], -1))
        return each.reshape(layout.shape + x.shape[2:])

    return jax.tree.map(restore, results)


def for_each_group(
    function: Callable[[Any, PyTree], PyTree], model: Model, terms: PyTree, labels: Sequence[ArrayLike], most: int
) -> PyTree:
    """Apply `function(model, terms)` to groups of elements that have one model and equal labels, in any order.

    Args:
        function: takes one model and the terms of a group, each with a first axis of elements. It returns arrays with
            that one axis.
        terms: a pytree of arrays and contracts, which broadcast with the model.
        labels: arrays that broadcast to that shape, such as those of `label`.
        most: the most elements in one call. An accelerator makes many calls side by side.

    Returns:
        The results, in the broadcast shape.
    """
    shape = jnp.broadcast_shapes(model.shape, _batch_shape(terms))
    count = math.prod(shape)
    model_index = jnp.arange(math.prod(model.shape)).reshape(model.shape)
    labels = [model_index, *labels]
    groups = math.prod(jnp.broadcast_shapes(*map(jnp.shape, labels)))  # at most
    size = min(count // math.prod(model.shape), most)
    models = map_fields(BatchLayout(model.shape, ()).rows, model)
    terms = map_fields(BatchLayout(shape, ()).rows, terms)
    flat_labels = [jnp.broadcast_to(x, shape).ravel() for x in labels]

    def one_tile(entries: Int[Array, " elements"]) -> PyTree:
        """Return the results of the elements with these flat indices, which share the model of the first."""
        shared_model = jax.tree.map(lambda x: x[flat_labels[0][entries[0]]], models)
        return function(shared_model, jax.tree.map(lambda x: x[entries], terms))

    results = scan_tiles(one_tile, flat_labels, size, groups * math.ceil(count / groups / size))
    return jax.tree.map(lambda x: x.reshape(shape), results)


def _batch_shape(tree: PyTree) -> tuple[int, ...]:
    """Return the shape to which a tree's arrays broadcast, without the axes that list a contract's times."""
    shapes: list[tuple[int, ...]] = []
    map_fields(lambda x, node_axes: shapes.append(jnp.shape(x)[: jnp.ndim(x) - node_axes]), tree)
    return jnp.broadcast_shapes(*shapes)


def label(term: Array, node_axes: int = 0) -> Array:
    """Return numbers that are equal where elements of a term can share work.

    Elements with equal values can, unless the term is being differentiated: each then needs its own derivative.
    """
    shape = jnp.shape(term)[: jnp.ndim(term) - node_axes]
    values = rows = lax.stop_gradient(jnp.reshape(term, (math.prod(shape), -1)))
    if node_axes:
        values = (rows[:, None] == rows[None]).all(-1).argmax(1)
    distinct = jnp.arange(len(rows), dtype=float)
    return jnp.where(is_differentiated(term) > 0, distinct, values.ravel()).reshape(shape)
