"""Work that needs one model, with scalar fields, at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import map_fields
from jaxsir.models.base import Model
from jaxsir.numerics.batches import Layout
from jaxsir.numerics.devices import map_pieces


def for_each_model(function: Callable[[Any, Any, Any], Any], model: Model, terms: Any, points: Any) -> Any:
    """Apply `function(model, terms, points)` to each element of the batch of models and `terms` in turn.

    Points that share a model and terms come as one vector. Each result has them as its first axis, and is returned
    with the broadcast shape in its place.
    """
    shapes = ([jnp.shape(x) for x in jax.tree.leaves(tree)] for tree in (terms, points))
    layout = Layout(
        *(jnp.broadcast_shapes(first, *rest) for first, rest in zip((model.shape, ()), shapes, strict=True))
    )
    rows = map_fields(layout.rows, model), jax.tree.map(layout.rows, terms), jax.tree.map(layout.table, points)
    if math.prod(layout.law_shape) == 1:
        results = jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], rows)))
    else:
        results = map_pieces(jax.checkpoint(lambda row: function(*row)), rows)

    def restore(x: Array) -> Array:
        each = jax.vmap(layout.restore, in_axes=2, out_axes=-1)(x.reshape(*x.shape[:2], -1))
        return each.reshape(layout.shape + x.shape[2:])

    return jax.tree.map(restore, results)
