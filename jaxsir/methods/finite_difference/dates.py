"""These functions place the dates of a mesh, which rise from 0 to the expiry t."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.methods.finite_difference.mesh import Dates
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.surface import VolSurface
from jaxsir.models.square_root import SquareRootProcess


def european_dates(system: FactorSystem, t: Real, steps: int, evenness: Real = 0.0) -> Dates:
    """Return dates whose steps are short near the expiry, where the kink is sharp, the more so under a fast factor.

    At an `evenness` of 1 the steps are nearly even.
    """
    share, life = np.linspace(1, 0, steps + 1), system.equity_dynamics.business_time(t)
    lives = [(v, life) for v in system.equity_dynamics.variances] + [(system.rate, t)]
    pace = sum((f.kappa + f.xi) * life for f, life in lives if isinstance(f, SquareRootProcess))
    shorter = lax.stop_gradient(0.3 * pace / (pace + 60) + 1e-9)  # the share of the steps that are shorter still
    remaining = share ** (1.5 - 0.4 * evenness) * (share * (1 + shorter) / (share + shorter)) ** 2
    return _on_both_clocks(system, t, 1 - remaining)


def _on_both_clocks(system: FactorSystem, t: Real, shares: Array | np.ndarray) -> Dates:
    """Return the dates by which the rising `shares` of t have passed, half in calendar and half in business time."""
    if (clock := lax.stop_gradient(system.equity_dynamics.clock)) is None:
        return jnp.asarray(t * shares)
    end = lax.stop_gradient(jnp.maximum(t, 1e-12))
    knots = jnp.concatenate([jnp.zeros(1), jnp.minimum(clock.times, end), end[None]])
    progress = knots / end + clock.elapsed(knots) / jnp.maximum(clock.elapsed(end), 1e-30)
    return t * jnp.interp(progress[-1] * shares, progress, knots / end).at[-1].set(1.0)


def american_dates(system: FactorSystem, t: Real, steps: int, curve_nodes: Float[Array, " times"]) -> Dates:
    """Return dates whose steps are short near today too, which damps what a moving exercise boundary stirs up.

    A date is moved onto each node of the curves, since the forward rate jumps there and exercise is often best there.
    """
    dates = european_dates(system, t, steps) * (1 - np.linspace(1, 0, steps + 1) ** 8)
    nearest = jnp.argmin(jnp.abs(dates[:, None] - curve_nodes[None]), axis=0)
    return dates.at[jnp.where((nearest > 0) & (nearest < steps), nearest, steps + 1)].set(curve_nodes, mode="drop")


def spot_mesh_dates(system: FactorSystem, spot: Float[Array, ""], t: Float[Array, ""], steps: int) -> Dates:
    """Return dates with short steps at the expiry, to resolve the payoff, and today, to damp oscillations."""
    # The odd power keeps them off a surface's round times, where a step of no length would lose its derivative.
    share = np.linspace(0, 1, steps + 1) ** 1.01
    share = share**3 * (10 - 15 * share + 6 * share**2)
    if system.equity_dynamics.surface is None:
        return _on_both_clocks(system, t, share)
    return surface_dates(system.equity_dynamics.typical_surface, spot, t, share)


def surface_dates(
    surface: VolSurface, spot: Float[Array, ""], t: Float[Array, ""], shares: Float[np.ndarray, " shares"]
) -> Dates:
    """Return the surface's times and further dates, at the `shares` of a blend of time and accumulated variance.

    A short row of high volatility, as for an announcement, so gets its part of the steps.
    """
    ends = jnp.where(surface.times[:-1] < (1 - 1e-9) * t, surface.times[:-1], 0.0)
    knots = jnp.sort(jnp.append(ends, jnp.stack([0.0, t])))
    surface, spot, end, knots = lax.stop_gradient((surface, spot, t, knots))
    variance = surface.variance_at(knots, spot) + 0.05 * surface.most_variance(knots) + 1e-9 * knots
    even = np.linspace(0, 1, len(shares))
    candidates = jnp.sort(jnp.concatenate([knots, end * shares, jnp.interp(variance[-1] * shares, variance, knots)]))
    progress = jnp.interp(candidates, end * shares, even)
    progress += jnp.interp(jnp.interp(candidates, knots, variance), variance[-1] * shares, even)
    dates = jnp.interp(2 * even, progress, candidates).at[0].set(0.0).at[-1].set(end)
    # Only the dates in the last row move with t. Any that slid along an earlier row would put their error into theta.
    last = knots[-2]
    dates += (t - end) * jnp.maximum(dates - last, 0.0) / jnp.where(end > last, end - last, 1.0)
    return jnp.sort(jnp.append(ends, dates))


def merged(dates: Dates, additions: Sequence[Array]) -> tuple[Dates, list[Array]]:
    """Return the dates with the additions among them, and the indices of each addition, in its own shape.

    Equal dates keep the order of the additions, and come before the original one.
    """
    if not additions:
        return dates, []
    dates = jnp.concatenate([*(addition.ravel() for addition in additions), dates])
    order = jnp.argsort(dates, stable=True)
    indices = jnp.split(jnp.argsort(order), np.cumsum([addition.size for addition in additions]))
    return dates[order], [index.reshape(addition.shape) for index, addition in zip(indices, additions, strict=False)]
