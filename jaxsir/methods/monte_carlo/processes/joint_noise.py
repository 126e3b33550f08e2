"""The correlated noises of several stocks, and their split among each stock's variance factors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.models.equity.clock import Clock
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.numerics.correlation import cholesky
from jaxsir.numerics.elementary import matmul
from jaxsir.numerics.special import safe_sqrt

_MOST_UNSHARED = 0.25  # of the variance of the own noise, in a step that starts from a variance of zero


class StockNoise(NamedTuple):
    """One stock's Brownian increment W over a step, scaled to a variance of 1."""

    whole: Float[Array, " paths"]
    without_rate: Float[Array, " paths"]
    """The part of W that is independent of the rate's noise."""
    rho_sr: Array

    def split(
        self, equity: EquityDynamics, variances: Sequence[Array], length: Array, normals: Float[Array, "rows paths"]
    ) -> tuple[Float[Array, "1+factors paths"], Array]:
        """Return independent standard normal numbers for a step: the stock's own noise, and then each factor's.

        The factors' noises have their correlations with W, and none with the rate. The second result is the
        correlation of the own noise with the rate's.

        Args:
            variances: the states of the factors at the start of the step.
            length: of the step, in business time.
            normals: `rows_to_split(equity)` further independent rows, for what W does not determine.
        """
        if not equity.factors:
            return self.whole[None], self.rho_sr
        pairs = zip(equity.variances, variances, strict=True)
        levels = [v.value(state) + v.kappa * v.theta * length / 2 + 1e-30 for v, state in pairs]
        shares: list[Real] = [1.0] if len(levels) == 1 else [level / sum(levels) for level in levels]
        rho = [factor.rho * jnp.sqrt(share) for factor, share in zip(equity.factors, shares, strict=True)]

        # Given W, the covariance is I - u u' for u = rho / sqrt(free). Its root is I - u u' / (1 + sqrt(1 - u'u)).
        free = 1 - self.rho_sr**2
        slopes, independent = [x * _inverse(free) for x in rho], list(normals[1:])
        common = self.without_rate - _dot(rho, independent) / (1 + safe_sqrt(1 - _dot(rho, slopes)))
        of_factors = [z + slope * common for z, slope in zip(independent, slopes, strict=True)]

        # The volatility moves within the step, so a part of the own noise's integral is not explained by its increment.
        # Sharing that part too would overstate the stocks' covariance at first order in the step.
        wander = _dot(shares, [v.xi**2 for v in equity.variances]) * length / 16
        unshared = wander / (sum(levels) + wander / _MOST_UNSHARED)
        scale = safe_sqrt((1 - unshared) * _inverse(1 - _dot(rho, rho)))
        own = scale * (self.whole - _dot(rho, of_factors)) + safe_sqrt(unshared) * normals[0]
        return jnp.stack([own, *of_factors]), scale * self.rho_sr


def rows_to_split(equity: EquityDynamics) -> int:
    """Return how many rows of normal numbers `StockNoise.split` takes for a stock."""
    return len(equity.factors) + bool(equity.factors)


def _dot(one: Sequence[Real], other: Sequence[Real]) -> Array:
    return jnp.asarray(sum(x * y for x, y in zip(one, other, strict=True)))


def _inverse(x: Array) -> Array:
    """Return 1/x for a variance x, or 0 where nothing but rounding is left of it."""
    is_left = x > 10 * jnp.finfo(x.dtype).eps
    return jnp.where(is_left, 1 / jnp.where(is_left, x, 1.0), 0.0)


def stock_noises(
    loadings: Float[Array, "assets assets+1"], of_rate: Float[Array, " paths"], normals: Float[Array, "assets paths"]
) -> list[StockNoise]:
    """Return each stock's noise over a step, from that of the rate and from independent standard normal numbers."""
    rows = matmul(loadings[:, 1:], normals)
    return [StockNoise(row + rho_sr * of_rate, row, rho_sr) for row, rho_sr in zip(rows, loadings[:, 0], strict=True)]


def loadings_by_step(
    matrix: Float[Array, "assets+1 assets+1"], clocks: list[Clock | None], edges: Float[Array, " edges"]
) -> Float[Array, "steps assets assets+1"]:
    """Return for each step the stocks' rows of the Cholesky factor of the increments' correlation matrix.

    Where clocks change their speeds within a step, two increments are less correlated than their noises.
    """
    if all(clock is None for clock in clocks):
        return jnp.broadcast_to(cholesky(matrix)[1:], (len(edges) - 1, len(clocks), len(matrix)))
    nodes = jnp.sort(jnp.concatenate([clock.times for clock in clocks if clock is not None]))
    starts, ends = jnp.append(0.0, nodes), jnp.append(nodes, jnp.maximum(nodes[-1], edges[-1]) + 1)

    def speeds_of(clock: Clock | None) -> Float[Array, " stretches"]:
        if clock is None:
            return jnp.ones_like(ends)
        return jnp.append(clock.speeds, 1.0)[jnp.searchsorted(clock.times, ends, method="compare_all")]

    roots = safe_sqrt(jnp.stack([speeds_of(clock) for clock in (None, *clocks)]))
    # A node belongs to the stretch on its left, as in `Clock.elapsed`.
    now = edges[:, None]
    spans = jnp.diff(jnp.where(now > starts, jnp.where(now > ends, ends, now) - starts, 0.0), axis=0)
    covariances = jnp.einsum("sk,ik,jk->sij", spans, roots, roots, precision="highest")
    scales = safe_sqrt(_inverse(jnp.diagonal(covariances, axis1=1, axis2=2)))
    overlaps = covariances * scales[:, :, None] * scales[:, None, :]
    return jax.vmap(cholesky)(jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, matrix * overlaps))[:, 1:]
