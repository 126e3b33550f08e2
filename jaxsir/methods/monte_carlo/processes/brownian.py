"""The correlated Brownian increments of several stocks, and their split among each stock's variance factors."""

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

_MOST_UNSHARED = 0.25  # the uncorrelated share of a stock's own variance, in a step that starts from zero variance


class StockIncrement(NamedTuple):
    """One stock's Brownian increment W over a step, scaled to a variance of 1."""

    whole: Float[Array, " paths"]
    without_rate: Float[Array, " paths"]
    """The part of W that is independent of the rate's Brownian motion."""
    rho_sr: Float[Array, ""]
    """The correlation of W with the rate's Brownian increment."""

    def split(
        self,
        equity: EquityDynamics,
        variances: Sequence[Float[Array, " paths"]],
        length: Float[Array, ""],
        normals: Float[Array, "rows paths"],
    ) -> tuple[Float[Array, "1+factors paths"], Array]:
        """Split W into independent standard normal increments: the stock's own, and then each variance factor's.

        The factors' increments have their correlations with W, and none with the rate.

        Args:
            equity: the stock's dynamics.
            variances: the states of the factors at the start of the step.
            length: the length of the step, in business time.
            normals: `rows_to_split(equity)` further independent rows, for what W does not determine.

        Returns:
            The increments, and the correlation of the stock's own increment with the rate's.
        """
        if not equity.factors:
            return self.whole[None], self.rho_sr
        pairs = zip(equity.variances, variances, strict=True)
        mid_variances = [v.value(state) + v.kappa * v.theta * length / 2 + 1e-30 for v, state in pairs]
        shares: list[Real] = (
            [1.0] if len(mid_variances) == 1 else [variance / sum(mid_variances) for variance in mid_variances]
        )
        rho = [factor.rho * jnp.sqrt(share) for factor, share in zip(equity.factors, shares, strict=True)]

        # Given W, the covariance is I - u u' for u = rho / sqrt(free). Its root is I - u u' / (1 + sqrt(1 - u'u)).
        free = 1 - self.rho_sr**2
        slopes, independent = [x * _inverse(free) for x in rho], list(normals[1:])
        common = self.without_rate - _dot(rho, independent) / (1 + safe_sqrt(1 - _dot(rho, slopes)))
        of_factors = [z + slope * common for z, slope in zip(independent, slopes, strict=True)]

        # The volatility moves within the step, so the stock's own increment does not explain all of its own move.
        # Sharing the rest too would overstate the stocks' covariance at first order in the step.
        wander = _dot(shares, [v.xi**2 for v in equity.variances]) * length / 16
        unshared = wander / (sum(mid_variances) + wander / _MOST_UNSHARED)
        scale = safe_sqrt((1 - unshared) * _inverse(1 - _dot(rho, rho)))
        own = scale * (self.whole - _dot(rho, of_factors)) + safe_sqrt(unshared) * normals[0]
        return jnp.stack([own, *of_factors]), scale * self.rho_sr


def rows_to_split(equity: EquityDynamics) -> int:
    """Return how many rows of normal numbers `StockIncrement.split` takes for a stock."""
    return len(equity.factors) + bool(equity.factors)


def _dot(one: Sequence[Real], other: Sequence[Real]) -> Array:
    """Return the sum of the products of two sequences of numbers or arrays, which broadcast."""
    return jnp.asarray(sum(x * y for x, y in zip(one, other, strict=True)))


def _inverse(x: Array) -> Array:
    """Return 1/x elementwise for variances x, or 0 where x is no larger than rounding."""
    is_left = x > 10 * jnp.finfo(x.dtype).eps
    return jnp.where(is_left, 1 / jnp.where(is_left, x, 1.0), 0.0)


def stock_increments(
    loadings: Float[Array, "assets assets+1"], of_rate: Float[Array, " paths"], normals: Float[Array, "assets paths"]
) -> list[StockIncrement]:
    """Return each stock's Brownian increment over a step, from the rate's and from independent normal numbers.

    `loadings` are the stocks' rows of the Cholesky factor of the correlation matrix, with the rate's column first.
    """
    rows = matmul(loadings[:, 1:], normals)
    return [
        StockIncrement(row + rho_sr * of_rate, row, rho_sr) for row, rho_sr in zip(rows, loadings[:, 0], strict=True)
    ]


def loadings_by_step(
    matrix: Float[Array, "assets+1 assets+1"], clocks: list[Clock | None], edges: Float[Array, " edges"]
) -> Float[Array, "steps assets assets+1"]:
    """Return for each step the stocks' rows of the Cholesky factor of the increments' correlation matrix.

    Where clocks change their speeds within a step, two increments are less correlated than their Brownian motions.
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
