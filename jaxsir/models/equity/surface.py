"""A volatility that depends on the time and on the stock, as the methods see it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.core.types import Real


class VolSurface(eqx.Module):
    """The fields of a `LocalVol`, or a leverage in place of its `vols`. Its methods need one without batch axes."""

    times: Array
    levels: Array
    vols: Array

    def at(self, t: Array, log_stock: Array) -> Array:
        """For a vector of times, each with a row of logarithms of the stock."""
        last = len(self.times) - 1
        return self.in_rows(jnp.minimum(jnp.searchsorted(self.times, t, method="compare_all"), last), log_stock)

    def in_rows(self, rows: Array, log_stock: Array) -> Array:
        levels = jnp.broadcast_to(jnp.log(self.levels), self.vols.shape)
        return jax.vmap(_interpolate)(levels[rows], jnp.asarray(self.vols)[rows], log_stock)

    def in_every_row(self, log_stock: Array) -> Array:
        """Shape (rows, points)."""
        rows = len(self.times)
        return self.in_rows(jnp.arange(rows), jnp.broadcast_to(log_stock, (rows, len(log_stock))))

    def spans(self, t: Real) -> Array:
        """How long each row has applied by the time t, along a new last axis."""
        starts, now = jnp.append(0.0, self.times[:-1]), jnp.asarray(t)[..., None]
        row = np.arange(len(starts))
        # A node belongs to the row on its left, the one that an expiry enters as time passes.
        until = jnp.where((now > self.times) & (row < row[-1]), self.times, now)
        return jnp.where((now > starts) | (row == 0), until - starts, 0.0)

    def variance_at(self, t: Real, stock: Real) -> Array:
        """The variance up to t of a stock that stayed at that price."""
        return (self.spans(t) * self.in_every_row(jnp.log(stock)[None])[:, 0] ** 2).sum(-1)

    def most_variance(self, t: Real, above: Real = 0.0) -> Array:
        """The most that a path can gather by t at the levels above that price."""
        return (self.spans(t) * jnp.where(self.levels > above, self.vols, 0.0).max(1) ** 2).sum(-1)


def _interpolate(nodes: Array, values: Array, x: Array) -> Array:
    """Linear between the nodes, and flat outside them."""
    after = jnp.searchsorted(nodes, x, method="compare_all")
    left, right = jnp.maximum(after - 1, 0), jnp.minimum(after, len(nodes) - 1)
    slope = (values[right] - values[left]) / jnp.where(left == right, 1.0, nodes[right] - nodes[left])
    return values[left] + slope * (x - nodes[left])
