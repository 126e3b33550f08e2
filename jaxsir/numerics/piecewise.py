"""The linear interpolation of zero curves and of volatility surfaces."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def piecewise_linear(
    x: Float[Array, "*points"], nodes: Float[Array, " nodes"], values: Float[Array, " nodes"]
) -> Float[Array, "*points"]:
    """Return `values` interpolated at x, linearly between the nodes and flat outside them.

    Unlike in `jnp.interp`, a node belongs to the segment on its left. An expiry enters that segment as time passes, so
    theta at a node of a curve is right.
    """
    after = jnp.searchsorted(nodes, x, side="left", method="compare_all")
    left, right = jnp.maximum(after - 1, 0), jnp.minimum(after, len(nodes) - 1)
    width = jnp.where(left == right, 1.0, nodes[right] - nodes[left])
    return values[right] + (values[left] - values[right]) * (nodes[right] - x) / width
