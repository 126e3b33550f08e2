"""The error of a value on the grid, from coarser grids and from its no-arbitrage bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import Flag, Real
from jaxsir.methods.finite_difference.mesh import FARTHEST, Resolution
from jaxsir.methods.finite_difference.solution import Solution

Found = TypeVar("Found")
Sample: TypeAlias = Float[Array, "derivatives points probes"]
"""One grid's values, and perhaps their deltas and cash gammas, at each point and at the probes beside it."""


class GridPlan(NamedTuple):
    grids: tuple[Resolution, ...]
    """The grid that gives the value, and then any to compare it with, each half as fine as the last."""
    dip: float
    """The share of its scale by which a value may lie beyond a bound and be put back. More is left, and reported."""
    checks_greeks: bool = False

    def around(self, points: Array, deviation: Real) -> Float[Array, "points probes"]:
        """Return each point and two beside it. Errors change sign, so at one point two grids can agree by chance."""
        moves = np.array([0.0, -0.3, 0.3] if len(self.grids) > 1 else [0.0])
        return points[:, None] * jnp.exp(lax.stop_gradient(jnp.minimum(deviation, 1.0))[..., None] * moves)

    def solve(self, on_grid: Callable[..., Found], *inputs: Any) -> list[Found]:
        """Return `on_grid(resolution, *inputs)` for each grid. Only the finest is differentiated."""
        return [on_grid(grid, *(lax.stop_gradient(inputs) if k else inputs)) for k, grid in enumerate(self.grids)]


class GridResult(NamedTuple):
    value: Array
    change: Array
    """The change from the second grid to the first."""
    error: Array
    violation: Array
    """How far the value lies outside its no-arbitrage bounds."""
    scale: Array
    """What accuracy is measured against, such as the larger of spot and strike."""
    greeks_change: Array
    """The larger relative change of delta and gamma from the second grid to the first."""

    def times(self, factor: Real) -> "GridResult":
        sizes = (jnp.abs(factor) * x for x in (self.change, self.error, self.violation, self.scale))
        return GridResult._make([factor * self.value, *sizes, (factor != 0) * self.greeks_change])

    def with_error_at_least(self, least: Array) -> "GridResult":
        least = lax.stop_gradient(least)
        return self._replace(change=jnp.maximum(self.change, least), error=jnp.maximum(self.error, least))


def sample(solution: Solution, stocks: Float[Array, "points probes"], with_greeks: bool) -> Sample:
    if not with_greeks:
        return solution.at(stocks)[None]
    (held, at), ones = lax.stop_gradient((solution, stocks)), (jnp.ones_like(stocks),)
    delta, gamma = jax.jvp(lambda s: jax.jvp(held.at, (s,), ones)[1], (at,), ones)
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
        order: that of the scheme's convergence.
    """
    value, violation = within_bounds(samples[0][0, :, 0], bounds, plan.dip * scale, has_expired)
    fine, half, quarter = lax.stop_gradient((samples + samples[-1:] * 2)[:3])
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
    """Return the value with any small dip beyond its bounds put back, and how far beyond them it still is."""
    lower, upper = bounds
    within = jnp.where(has_expired | (value < lower), lower, jnp.where(value > upper, upper, value))
    value = jnp.where(has_expired | (abs(value - within) < dip), within, value)
    return value, lax.stop_gradient(abs(value - within))
