"""Heston's implied variance to first order in the maturity: Forde, Jacquier and Lee (2012)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.core.fields import nan_unless
from jaxsir.core.types import Real
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.roots import increasing_root

_NEAR = (
    0.15  # the series is used up to here in |w|, where it errs by 1e-5 in volatility, and the full form from twice that
)


def implied_variance(variance: SquareRootProcess, rho: Real, x: Real, t: Real) -> Array:
    """s2(x) + a(x) t at x = ln(strike/forward), or NaN if that is not positive. The error is of order t^2."""
    v0, kappa, theta, xi, rho, x = jnp.broadcast_arrays(
        variance.x0, variance.kappa, variance.theta, variance.xi, rho, x
    )
    w = xi * x / v0
    # The full form is 0/0 at the money, so it gets harmless arguments there.
    near = jnp.abs(w) < _NEAR
    full = _full(v0, kappa, theta, jnp.where(near, 1.0, xi), rho, jnp.where(near, _NEAR, w))
    share = jnp.clip(jnp.abs(w) / _NEAR - 1, 0.0, 1.0)
    share = share**3 * (10 - 15 * share + 6 * share**2)  # a blend with two continuous derivatives
    s2, a = (
        series + share * (far - series) for series, far in zip(_series(v0, kappa, theta, xi, rho, w), full, strict=True)
    )
    return nan_unless(s2 + a * t > 0, s2 + a * t)


def _series(v0: Array, kappa: Array, theta: Array, xi: Array, rho: Array, w: Array) -> tuple[Array, Array]:
    a0 = -(xi**2) * (1 - rho**2 / 4) / 12 + v0 * rho * xi / 4 + kappa * (theta - v0) / 2
    a1 = rho * (xi**2 * (1 - rho**2) - 2 * kappa * (theta + v0) + v0 * rho * xi) / 24
    a2 = (176 - 712 * rho**2 + 521 * rho**4) * xi**2 + 40 * xi * rho**3 * v0
    a2 = (a2 + 80 * (13 * rho**2 - 6) * kappa * theta - 80 * kappa * rho**2 * v0) / 7680
    return v0 * (1 + rho * w / 4 + (1 - 5 * rho**2 / 2) * w**2 / 24) ** 2, a0 + a1 * w + a2 * w**2


def _full(v0: Array, kappa: Array, theta: Array, xi: Array, rho: Array, w: Array) -> tuple[Array, Array]:
    """In g = xi sqrt(1 - rho^2) p/2, where p is the saddle point of the limiting cumulant Lam."""
    x, rest = w * v0 / xi, jnp.sqrt(jnp.maximum(1 - rho**2, 1e-6))
    c, per_p = rho / rest, xi * rest / 2

    def shape(g: Array) -> Array:
        """Lam, in units of 2 v0/(xi rest)^2."""
        return g * jnp.sin(g) / (jnp.cos(g) - c * jnp.sin(g))

    def slope(g: Array) -> Array:
        return jax.jvp(shape, (g,), (jnp.ones_like(g),))[1]

    pole = jnp.arctan2(rest, rho)
    start = jnp.clip(w * rest / 2, (pole - jnp.pi) / 2, pole / 2)
    g = increasing_root(lambda g: slope(g) - w * rest, start, pole - jnp.pi, pole)
    p, o = g / per_p, jnp.cos(g) - c * jnp.sin(g)
    s2 = x**2 / (2 * p * x - v0 * shape(g) / per_p**2)
    curvature = v0 / 2 * jax.jvp(slope, (g,), (jnp.ones_like(g),))[1]
    i1 = (1 + c**2) / 2 + (1 - c**2) * jnp.sin(2 * g) / (4 * g) - c * jnp.sin(g) ** 2 / g
    i2 = jnp.sin(g) ** 2 / (2 * g) - c * (0.5 - jnp.sin(2 * g) / (4 * g))
    log_u = -2 * kappa * theta / xi**2 * (jnp.log(o) + rho * xi * p / 2)
    log_u -= v0 * p * (i1 / 2 + kappa * i2 / (xi * rest)) / o**2
    return s2, 2 * (s2 / x) ** 2 * (x / 2 + log_u + jnp.log(x**2 / (p**2 * jnp.sqrt(curvature * s2**3))))
