"""Forde, Jacquier and Lee (2012) give Heston's implied variance to first order in the maturity."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import nan_unless
from jaxsir.core.types import Real
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.roots import increasing_root

# The series serves up to this |w|, where it errs by 1e-5 in volatility. The full form serves from twice as far.
_NEAR = 0.15


def implied_variance(variance: SquareRootProcess, rho: Real, x: Real, t: Real) -> Array:
    """Return the implied variance s2(x) + a(x) t at x = ln(strike/forward), or NaN if that is not positive.

    The error is of order t^2. The arguments broadcast.
    """
    v0, kappa, theta, xi, rho, x = jnp.broadcast_arrays(
        variance.x0, variance.kappa, variance.theta, variance.xi, rho, x
    )
    w = xi * x / v0
    # The full form is 0/0 at the money, so it gets harmless arguments there.
    near = jnp.abs(w) < _NEAR
    full = _by_saddle_point(v0, kappa, theta, jnp.where(near, 1.0, xi), rho, jnp.where(near, _NEAR, w))
    share = jnp.clip(jnp.abs(w) / _NEAR - 1, 0.0, 1.0)
    share = share**3 * (10 - 15 * share + 6 * share**2)  # a blend with two continuous derivatives
    series = _near_the_money(v0, kappa, theta, xi, rho, w)
    s2, a = (inner + share * (outer - inner) for inner, outer in zip(series, full, strict=True))
    return nan_unless(s2 + a * t > 0, s2 + a * t)


def _near_the_money(v0: Array, kappa: Array, theta: Array, xi: Array, rho: Array, w: Array) -> tuple[Array, Array]:
    """Return the limit s2 of the implied variance and its slope a in the maturity, as series in w.

    Here w = xi ln(strike/forward)/v0. All arrays have one shape.
    """
    a0 = -(xi**2) * (1 - rho**2 / 4) / 12 + v0 * rho * xi / 4 + kappa * (theta - v0) / 2
    a1 = rho * (xi**2 * (1 - rho**2) - 2 * kappa * (theta + v0) + v0 * rho * xi) / 24
    a2 = (176 - 712 * rho**2 + 521 * rho**4) * xi**2 + 40 * xi * rho**3 * v0
    a2 = (a2 + 80 * (13 * rho**2 - 6) * kappa * theta - 80 * kappa * rho**2 * v0) / 7680
    return v0 * (1 + rho * w / 4 + (1 - 5 * rho**2 / 2) * w**2 / 24) ** 2, a0 + a1 * w + a2 * w**2


def _by_saddle_point(v0: Array, kappa: Array, theta: Array, xi: Array, rho: Array, w: Array) -> tuple[Array, Array]:
    """Return the limit s2 of the implied variance and its slope a in the maturity, away from the money.

    Here w = xi ln(strike/forward)/v0, and all arrays have one shape. The formulas are written in g = xi sqrt(1 - rho^2)
    p/2, where p is the saddle point of the limiting cumulant function.
    """
    x, rho_bar = w * v0 / xi, jnp.sqrt(jnp.maximum(1 - rho**2, 1e-6))
    c, g_per_p = rho / rho_bar, xi * rho_bar / 2

    def limiting_cumulant(g: Array) -> Array:
        """Return the limiting cumulant function, in units of 2 v0/(xi rho_bar)^2."""
        return g * jnp.sin(g) / (jnp.cos(g) - c * jnp.sin(g))

    def slope(g: Array) -> Array:
        return jax.jvp(limiting_cumulant, (g,), (jnp.ones_like(g),))[1]

    pole = jnp.arctan2(rho_bar, rho)
    start = jnp.clip(w * rho_bar / 2, (pole - jnp.pi) / 2, pole / 2)
    g = increasing_root(lambda g: slope(g) - w * rho_bar, start, pole - jnp.pi, pole)
    p, denominator = g / g_per_p, jnp.cos(g) - c * jnp.sin(g)
    s2 = x**2 / (2 * p * x - v0 * limiting_cumulant(g) / g_per_p**2)
    curvature = v0 / 2 * jax.jvp(slope, (g,), (jnp.ones_like(g),))[1]
    i1 = (1 + c**2) / 2 + (1 - c**2) * jnp.sin(2 * g) / (4 * g) - c * jnp.sin(g) ** 2 / g
    i2 = jnp.sin(g) ** 2 / (2 * g) - c * (0.5 - jnp.sin(2 * g) / (4 * g))
    log_u = -2 * kappa * theta / xi**2 * (jnp.log(denominator) + rho * xi * p / 2)
    log_u -= v0 * p * (i1 / 2 + kappa * i2 / (xi * rho_bar)) / denominator**2
    return s2, 2 * (s2 / x) ** 2 * (x / 2 + log_u + jnp.log(x**2 / (p**2 * jnp.sqrt(curvature * s2**3))))
