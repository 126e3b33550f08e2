"""A volatility that depends on the time and on the stock price, in the form that the pricing methods use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxsir.core.types import Real
from jaxsir.numerics.piecewise import piecewise_linear


class VolSurface(eqx.Module):
    """A table of local volatilities, or of leverages, over periods of time and stock prices (`levels`).

    Row i applies up to `times[i]`, and the last row from then on. `levels` has a row for each time, or one row for all.
    The methods need a surface without batch axes.
    """

    times: Float[Array, "*batch rows"]
    levels: Float[Array, "*batch #rows nodes"]
    vols: Float[Array, "*batch rows nodes"]

    def at(self, t: Float[Array, " dates"], log_stock: Float[Array, "dates points"]) -> Float[Array, "dates points"]:
        """Return the volatility at each time in `t`, for that time's row of log stock prices."""
        last = len(self.times) - 1
        return self.in_rows(jnp.minimum(jnp.searchsorted(self.times, t, method="compare_all"), last), log_stock)

    def in_rows(
        self, rows: Int[Array, " dates"], log_stock: Float[Array, "dates points"]
    ) -> Float[Array, "dates points"]:
        """Return the volatility in each of the table's `rows`, for the matching row of log stock prices."""
        levels = jnp.broadcast_to(jnp.log(self.levels), self.vols.shape)
        return jax.vmap(piecewise_linear)(log_stock, levels[rows], jnp.asarray(self.vols)[rows])

    def in_every_row(self, log_stock: Float[Array, " points"]) -> Float[Array, "rows points"]:
        """Return the volatility at the same log stock prices in every row of the table."""
        rows = len(self.times)
        return self.in_rows(jnp.arange(rows), jnp.broadcast_to(log_stock, (rows, len(log_stock))))

    def spans(self, t: Real) -> Float[Array, "*dates rows"]:
        """Return how many years each row has applied by the time t, along a new last axis."""
        starts, now = jnp.append(0.0, self.times[:-1]), jnp.asarray(t)[..., None]
        row = np.arange(len(starts))
        # A node belongs to the row on its left, the one that an expiry enters as time passes.
        until = jnp.where((now > self.times) & (row < row[-1]), self.times, now)
        return jnp.where((now > starts) | (row == 0), until - starts, 0.0)

    def variance_at(self, t: Real, stock: Real) -> Array:
        """Return the integrated variance up to each t of a path that stays at the one price `stock`."""
        spans = self.spans(t)
        vols = self.in_every_row(jnp.log(stock)[None])[:, 0]
        return (spans * vols**2).sum(-1)

    def most_variance(self, t: Real, above: Real = 0.0) -> Array:
        """Return the largest integrated variance up to each t, over the nodes at stock prices above `above`."""
        return (self.spans(t) * jnp.where(self.levels > above, self.vols, 0.0).max(1) ** 2).sum(-1)
