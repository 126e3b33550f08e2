"""The pricing equation in the stock s and one factor y, for a strike of 1:

    u_t = v s^2 u_ss/2 + r s u_s - r u + c^2 u_yy/2 + mu u_y + rho sqrt(v) c s u_sy

by the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009). Dividends and the deterministic part of the rate are
taken out by a change of variables, so the coefficients do not depend on time, and r is the factor's own rate less
a constant. Without early exercise, the explicit stages use five points in s, which more than halves the grid that an
accuracy needs; the implicit ones stay tridiagonal, and the order stays two.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._fields import Real
from jaxsir.methods.system import System
from jaxsir.models.factors import LineFactor
from jaxsir.numerics.grids import Tridiagonal, five_point, generator, graded_steps, interpolate
from jaxsir.numerics.special import safe_sqrt

_THETA = 0.48  # 1/3 is the least that is stable, and the five-point differences are up to 4/3 as stiff


class Resolution(NamedTuple):
    stock: int
    factor: int
    steps: int


class Solution(NamedTuple):
    stock: Array
    factor: Array | None
    values: Array
    """Shape (stock, factor)."""

    def at(self, s: Array, system: System) -> Array:
        """At today's state of the factor. Beyond the grid the value is linear in the stock."""
        factor = line_factor(system)
        line = (
            self.values[:, 0]
            if factor is None or self.factor is None
            else interpolate(self.factor, self.values.T, factor.initial())
        )
        slopes = jnp.diff(line) / jnp.diff(self.stock)
        below, above = s - self.stock[0], s - self.stock[-1]
        return interpolate(self.stock, line, s) + jnp.where(
            below < 0, slopes[0] * below, jnp.where(above > 0, slopes[-1] * above, 0.0)
        )


class Early(NamedTuple):
    """For early exercise, by time step. The stock is then left as it is, so that the boundary stays put on the grid."""

    growth: Array
    """What the curves add to the logarithm of the stock during the step."""
    scale: Array
    """Turns the payoff at the end of the step into the units of the solution."""


def line_factor(system: System) -> LineFactor | None:
    factor = system.rate or system.motion.variance
    assert factor is None or isinstance(factor, LineFactor)
    return factor


def remaining_times(t: Real, resolution: Resolution) -> Array:
    return t * np.cumsum(graded_steps(resolution.steps, 1.5))


def solve(
    system: System,
    t: Real,
    level: Real,
    sign: Real,
    resolution: Resolution,
    early: Early | None = None,
) -> Solution:
    """From the payoff max(sign (s - 1), 0) over a time t.

    Args:
        level: the constant taken off the factor's own rate, near its mean so that the stock hardly drifts.
    """
    factor = line_factor(system)
    y = None if factor is None else factor.grid(resolution.factor + 1, t)
    rate = (jnp.zeros(1) if y is None else system.own_rate(y, (y,)) + 0 * y) - level
    variance: Real = system.motion.sigma**2 + 0 * rate if system.motion.variance is None else y
    s = _stock_grid(system, t, 0.0 if early is None else early.growth.sum(), resolution.stock)

    def by_stock(extra_rate: Real) -> Tridiagonal:
        return generator(
            s, s[:, None] * (rate + extra_rate), s[:, None] ** 2 * variance, rate[None] / (1 if y is None else 2)
        )

    # This weight at the kink cancels the leading error of sampling the payoff on a grid.
    kink = (s[len(s) // 2 + 1] - s[len(s) // 2 - 1]) / 24 * (np.arange(len(s)) == len(s) // 2)
    u = (jnp.maximum(sign * (s - 1), 0.0) + kink)[:, None] + 0 * rate

    if factor is None or y is None:
        step = functools.partial(_craig_sneyd, None, None)
    else:
        mu, c = factor.coefficients(y)
        rho = system.motion.rho if system.motion.variance is not None else system.rho_sr
        mixed = (
            None if rho is None else rho * c * (system.motion.sigma if system.motion.variance is None else safe_sqrt(y))
        )
        step = functools.partial(
            _craig_sneyd,
            generator(y, mu[:, None], c[:, None] ** 2, rate[:, None] / 2),
            _mixed(s, y, mixed, early is None),
        )

    steady, payoff = by_stock(0.0), sign * (s - 1)
    finer = five_point(s, s[:, None] * rate, s[:, None] ** 2 * variance)

    @jax.checkpoint
    def advance(carry: tuple[Array, Any], inputs: tuple[Array, Early | None]) -> tuple[tuple[Array, Any], None]:
        (u, push), (length, now) = carry, inputs
        if now is None:
            return (step(steady, u, length, finer), push), None
        # The splitting of Ikonen and Toivanen (2004): `push` is what keeps the value above that of exercise.
        per_time = 1 / jnp.where(length > 0, length, 1.0)
        free, floor = (
            step(by_stock(now.growth * per_time), u, length, push) - length * push,
            now.scale * payoff[:, None],
        )
        held = jnp.where(free < floor, floor, free)
        return (held, (held - free) * per_time), None

    inputs = t * graded_steps(resolution.steps, 1.5), early
    return Solution(s, y, lax.scan(advance, (u, 0.0 if early is None else 0 * u), inputs)[0][0])


def _stock_grid(system: System, t: Real, drift: Real, intervals: int) -> Array:
    """Densest at the strike, which is the middle node."""
    if system.motion.variance is None:
        from_rate = 0.0 if system.rate is None else system.rate.integral_deviation(t)
        typical = extreme = system.motion.sigma * jnp.sqrt(t) + from_rate
    else:
        v = system.motion.variance
        typical = jnp.sqrt(v.integral_mean(t))
        extreme = jnp.sqrt(v.integral_mean(t) + 3 * v.integral_deviation(t))
    typical, extreme = (jnp.maximum(x, 1e-4) for x in (typical, extreme))
    reach, knee = 5.5 * extreme + extreme**2 / 2 + jnp.abs(drift), 0.6 * typical
    stretch = np.linspace(-1, 1, 2 * (intervals // 2) + 1) * jnp.arcsinh(jnp.minimum(reach, 30.0) / knee)
    return lax.stop_gradient(jnp.exp(knee * jnp.sinh(stretch)))


def _mixed(s: Array, y: Array, coefficient: Array | None, smooth: bool) -> Callable[[Array], Array] | None:
    if coefficient is None:
        return None
    inner = (np.arange(len(y)) % (len(y) - 1) > 0)[:, None]
    along_s, along_y = generator(s, s[:, None], 0.0, 0.0), generator(y, inner * coefficient[:, None], 0.0, 0.0)
    finer = five_point(s, s[:, None], 0.0)
    return lambda u: along_y((along_s(u) + finer(u) if smooth else along_s(u)).T).T


def _craig_sneyd(
    by_factor: Tridiagonal | None, mixed: Any, by_stock: Tridiagonal, u: Array, length: Array, extra: Any
) -> Array:
    """One step. `extra` is the five-point correction, or a source that is constant over the step."""

    def implicit(change: Array) -> Array:
        change = by_stock.solve(_THETA * length, change)
        return change if by_factor is None else by_factor.solve(_THETA * length, change.T).T

    def explicit(u: Array, own_share: float, other_share: float) -> Array:
        own = by_stock(u) + (0.0 if by_factor is None else by_factor(u.T).T)
        other = sum(term(u) for term in (mixed, extra) if callable(term))
        return length * (own_share * own + other_share * other)

    first = explicit(u, 1.0, 1.0) + (0.0 if callable(extra) else length * extra)
    return u + implicit(first + explicit(implicit(first), 0.5 - _THETA, 0.5))
