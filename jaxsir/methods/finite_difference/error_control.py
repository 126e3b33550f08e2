"""The error of a value on the grid is estimated from coarser grids and from its no-arbitrage bounds."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxsir.core.types import Flag, Real
from jaxsir.methods.finite_difference.mesh import FARTHEST, Resolution
from jaxsir.methods.finite_difference.solution import Solution

Found = TypeVar("Found")
Sample: TypeAlias = Float[Array, "derivatives points probes"]
"""A sample holds one grid's values, and perhaps deltas and cash gammas, at each point and the probes beside it."""


class GridPlan(NamedTuple):
    """The grids on which to solve, and how strictly to check the result."""

    grids: tuple[Resolution, ...]
    """The first grid gives the value. Any others are compared with it, and each is half as fine as the last."""
    dip: float
    """A value beyond a bound by less than this share of its scale is clipped. A larger breach is kept and reported."""
    checks_greeks: bool = False

    def around(self, points: Float[Array, " points"], deviation: Real) -> Float[Array, "points probes"]:
        """Return each point and, if grids are compared, a probe 0.3 `deviation` to either side in the logarithm.

        Errors change sign, so at a single point two grids can agree by chance.
        """
        moves = np.array([0.0, -0.3, 0.3] if len(self.grids) > 1 else [0.0])
        return points[:, None] * jnp.exp(lax.stop_gradient(jnp.minimum(deviation, 1.0))[..., None] * moves)

    def solve(self, on_grid: Callable[..., Found], *inputs: PyTree) -> list[Found]:
        """Return `on_grid(resolution, *inputs)` for each grid. Only the finest is differentiated."""
        finest, *coarser = self.grids
        return [on_grid(finest, *inputs), *(on_grid(grid, *lax.stop_gradient(inputs)) for grid in coarser)]


class GridResult(NamedTuple):
    """Values from the finest grid, with measures of their accuracy. The fields broadcast to the shape of the prices."""

    value: Array
    change: Array
    """This is the size of the change from the second grid to the first."""
    error: Array
    violation: Array
    """The value lies this far outside its no-arbitrage bounds."""
    scale: Array
    """Accuracy is measured against this size, such as the larger of spot and strike."""
    greeks_change: Array
    """This is the larger relative change of delta and gamma from the second grid to the first."""

    def times(self, factor: Real) -> "GridResult":
        """Return the result for `factor` units of the claim."""
        sizes = (jnp.abs(factor) * x for x in (self.change, self.error, self.violation, self.scale))
        return GridResult._make([factor * self.value, *sizes, (factor != 0) * self.greeks_change])

    def with_error_at_least(self, least: Array) -> "GridResult":
        """Return the result with its change and its error raised to at least `least`."""
        least = lax.stop_gradient(least)
        return self._replace(change=jnp.maximum(self.change, least), error=jnp.maximum(self.error, least))


def sample(solution: Solution, stocks: Float[Array, "points probes"], with_greeks: bool) -> Sample:
    """Return the solution's values at the stock prices, and `with_greeks` also its deltas and cash gammas."""
    if not with_greeks:
        return solution.at(stocks)[None]
    held, at = lax.stop_gradient((solution, stocks))
    ones = (jnp.ones_like(stocks),)

    def slope(stock: Array) -> Array:
        return jax.jvp(held.at, (stock,), ones)[1]

    delta, gamma = jax.jvp(slope, (at,), ones)
    return jnp.stack([solution.at(stocks), delta, gamma * at * at])


def compare_grids(
    plan: GridPlan,
    samples: list[Sample],
    bounds: tuple[Real, Real],
    scale: Real,
    has_expired: Flag = False,
    usual_gamma: Real = 0.0,
    order: int = 2,
) -> GridResult:
    """Return the finest grid's value at each point, with what the other grids and the bounds say of its error.

    Args:
        has_expired: where it is true, the value is exactly the lower bound.
        usual_gamma: a smaller cash gamma than this is compared as if it were this large.
        order: the scheme's order of convergence.
    """
    value, violation = within_bounds(samples[0][0, :, 0], bounds, plan.dip * scale, has_expired)
    padded = samples + samples[-1:] * 2  # the coarsest grid stands in for any of the three that is missing
    fine, half, quarter = lax.stop_gradient(padded[:3])
    apart, is_live = abs(fine - half), jnp.logical_not(has_expired)
    change = jnp.maximum(apart[0].max(-1) * 4 / 2**order, np.exp(-FARTHEST) * scale)
    error = jnp.maximum(change, abs(half - quarter)[0].max(-1) * 4 / 4**order) + abs(value - fine[0, :, 0]) + violation
    greeks = jnp.zeros_like(value)
    if len(fine) > 1:
        gamma_scale = jnp.maximum(abs(fine[2]).T, usual_gamma) + 0.01 * scale
        greeks = jnp.maximum(10 * apart[1].T, apart[2].T / gamma_scale).max(0)
    checks = is_live * change, is_live * error, violation, scale + 0 * change, is_live * greeks
    return GridResult(value, *lax.stop_gradient(checks))


def within_bounds(value: Array, bounds: tuple[Real, Real], dip: Real, has_expired: Flag) -> tuple[Array, Array]:
    """Return the value, clipped where it is less than `dip` beyond its bounds, and how far beyond them it still is.

    An expired option takes its lower bound. The arguments broadcast.
    """
    lower, upper = bounds
    within = jnp.where(has_expired | (value < lower), lower, jnp.where(value > upper, upper, value))
    value = jnp.where(has_expired | (abs(value - within) < dip), within, value)
    return value, lax.stop_gradient(abs(value - within))
