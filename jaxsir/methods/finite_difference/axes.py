"""Where the nodes lie in the logarithm x of the stock and in time, and the differences in x."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import MaybeNone, Real
from jaxsir.methods.system import System
from jaxsir.models.equity.surface import VolSurface
from jaxsir.models.factors import LineFactor
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.grids import differences, gaps

FARTHEST = 20.0
"""The most that x reaches. An option differs from its payoff by less than exp(-x) of the larger claim beyond it."""


def line_factor(system: System) -> LineFactor | None:
    factor = system.rate or system.motion.variance
    assert factor is None or isinstance(factor, LineFactor)
    return factor


def calm(system: System, t: Real) -> Array:
    """1 where Heston's variance does little before expiry and its noise outweighs its drift, and 0 far from that.

    The steps can then be made for accuracy rather than for stability.
    """
    if (v := system.motion.variance) is None:
        return jnp.zeros(())
    activity, feller = (v.kappa + v.xi) * t + 4 * v.integral_mean(t), 2 * v.kappa * v.theta / (v.xi**2 + 1e-30)
    return lax.stop_gradient(jnp.clip(jnp.minimum((6.5 - activity) / 4, 2 - feller / 4), 0.0, 1.0))


def remaining_times(system: System, t: Real, steps: int, evenness: Real = 0.0) -> Array:
    """From 0 to t. The steps start short, where the kink is sharp, and the more so the faster the factor moves.

    Args:
        evenness: from 0 to 1, at which the steps are nearly even.
    """
    share = np.linspace(0, 1, steps + 1)
    pace: Real = 0.0
    if isinstance(factor := line_factor(system), SquareRootProcess):
        pace = (factor.kappa + factor.xi) * t
    early = lax.stop_gradient(0.3 * pace / (pace + 60) + 1e-9)  # the share of the steps that are shorter still
    return jnp.asarray(t * share ** (1.5 - 0.4 * evenness) * (share * (1 + early) / (share + early)) ** 2)


def slowing(times: Array) -> Array:
    """With steps that shrink again towards the last time, and so damp what a moving boundary of exercise stirs up."""
    share = np.linspace(0, 1, len(times))
    return times[-1] - (times[-1] - times) * (1 - share**8)


def through(times: Array, wanted: Array) -> Array:
    """The same times, with the nearest one moved onto each that is wanted. The first and the last stay."""
    nearest = jnp.argmin(jnp.abs(times[:, None] - wanted[None]), axis=0)
    inner = (nearest > 0) & (nearest < len(times) - 1)
    return times.at[jnp.where(inner, nearest, len(times))].set(wanted, mode="drop")


def surface_dates(surface: VolSurface, spot: Array, t: Array, shares: np.ndarray) -> Array:
    """From 0 to t, through the surface's times. Half follow the `shares` of t, and half those of the variance up to t.

    A short row of high volatility, as for an announcement, so gets its part of the steps.
    """
    ends = jnp.where(surface.times[:-1] < (1 - 1e-9) * t, surface.times[:-1], 0.0)
    surface, spot, end, knots = lax.stop_gradient((surface, spot, t, jnp.sort(jnp.append(ends, jnp.stack([0.0, t])))))
    variance = surface.variance_at(knots, spot) + 0.05 * surface.most_variance(knots) + 1e-9 * knots
    even = np.linspace(0, 1, len(shares))
    either = jnp.sort(jnp.concatenate([knots, end * shares, jnp.interp(variance[-1] * shares, variance, knots)]))
    progress = jnp.interp(either, end * shares, even)
    progress += jnp.interp(jnp.interp(either, knots, variance), variance[-1] * shares, even)
    dates = jnp.interp(2 * even, progress, either).at[0].set(0.0).at[-1].set(end)
    # Only the dates in the last row move with t. Any that slid along an earlier row would put their error into theta.
    last = knots[-2]
    dates += (t - end) * jnp.maximum(dates - last, 0.0) / jnp.where(end > last, end - last, 1.0)
    return jnp.sort(jnp.append(ends, dates))


def stock_axis(system: System, t: Real, intervals: int, least: Real = 0.0) -> Array:
    """Densest at the strike, which is the middle node.

    Coarser grids reach less far, so that comparing grids also shows what is lost at their ends.
    """
    typical, reach = spread(system, t)
    knee = 0.75 * jnp.clip(typical, 1e-4, 2.0)
    reach = jnp.clip(reach * (intervals / 160) ** 0.15 + least, 1e-3, FARTHEST)
    return lax.stop_gradient(knee * jnp.sinh(np.linspace(-1, 1, 2 * (intervals // 2) + 1) * jnp.arcsinh(reach / knee)))


def spread(system: System, t: Real, spot: Real | MaybeNone = None) -> tuple[Array, Array]:
    """How far x moves on most paths, and on nearly all. Only a local volatility needs the spot."""
    factor = line_factor(system)
    tail: Real
    if (v := system.motion.variance) is not None:
        mean, beta = v.integral_mean(t), 0.0 if system.beta is None else system.beta
        # With much noise the variance soon sticks near zero, and the stock has moved by all that it had, over xi.
        typical = 1 / (1 / jnp.sqrt(mean + 1e-30) + 0.5 * v.xi / (v.x0 + v.kappa * v.theta * t + 1e-30))
        extreme = jnp.sqrt(mean + 3 * v.integral_deviation(t)) + beta * v.integral_deviation(t)
        tail = v.xi * v.memory(t) * (1 + beta * v.xi * v.memory(t))
    else:
        if (surface := system.motion.surface) is None:
            from_stock = most = system.motion.sigma * jnp.sqrt(t)
        else:
            from_stock, most = jnp.sqrt(surface.variance_at(t, spot)), jnp.sqrt(surface.most_variance(t))
        usual = from_rate = 0.0 if factor is None else factor.integral_deviation(t)
        tail = 0.0
        if isinstance(factor, SquareRootProcess):
            usual, tail = (
                jnp.minimum(from_rate, -system.unshifted_log_discount(t)),
                (factor.xi * factor.memory(t)) ** 2 / 2,
            )
        typical, extreme = jnp.hypot(from_stock, usual), most + from_rate
    return typical, jnp.maximum(5.5 * extreme + extreme**2 / 2, 6 * tail)


def stock_differences(x: Array, wide: bool) -> tuple[Array, Array]:
    """The weights of s u_s and s^2 u_ss, exact for a function that is linear in s = exp(x) however wide the gaps."""
    spans = gaps(x)
    first, second = differences(x, jnp.clip(2 - (spans[2] - spans[1]) / 1.2, 0.0, 1.0) if wide else None)
    growth = jnp.expm1(spans)
    first = first / (first * growth).sum(0, keepdims=True)
    second -= first * (second * growth).sum(0, keepdims=True)
    return first.at[:, -1].set(0.0), second  # a put is flat at the top
