"""Every option as a put of strike 1, in units and on a grid that follow the drift of the stock.

Without early exercise the unit is the bond and the stock is its forward, which has no drift. A call is then a put
by parity. With early exercise a call is a put on the strike, in units of the stock. So what is solved is bounded.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir._types import MaybeNone, Real
from jaxsir.methods.finite_difference.axes import calm, line_factor, remaining_times, slowing, stock_axis, through
from jaxsir.methods.finite_difference.exercise import Edge, Exercise
from jaxsir.methods.finite_difference.second_factor import LeadingRate, grid_system
from jaxsir.methods.finite_difference.solver import Equation, solve
from jaxsir.methods.system import System, time_nodes
from jaxsir.models.base import Model
from jaxsir.models.factors import LineFactor
from jaxsir.models.rates.gaussian_steps import OneGaussianFactor
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.grids import interpolate
from jaxsir.numerics.special import safe_sqrt

_LEAST_REACH = 3.0  # with early exercise, whose boundary may lie far from the strike however still the stock is


class Resolution(NamedTuple):
    stock: int
    factor: int
    steps: int


class Line(NamedTuple):
    """A put against the logarithm x of its stock."""

    x: Array
    values: Array
    edge: Edge | None = None

    def at(self, s: Array) -> Array:
        """Below the grid the put is linear in the stock, and above it flat."""
        nodes = jnp.exp(self.x)
        slope = (self.values[1] - self.values[0]) / (nodes[1] - nodes[0])
        x = jnp.log(jnp.where(s < 1e-100, 1e-100, s))
        plain, rest = (interpolate(self.x, values, x) for values in (self.values, self.values - slope * nodes))
        value = jnp.where(s < 1, rest + slope * s, plain)
        return value if self.edge is None else self.edge.mend(self.x, x, value, 1 - s)


class Puts(NamedTuple):
    """Today's values, of shape (x, y)."""

    x: Array
    y: Array | None
    values: Array
    early: bool = False

    def today(self, system: System) -> Line:
        factor = line_factor(system)
        state: Real | MaybeNone = None if factor is None else factor.initial()
        edge = Edge.of(self.x, self.y, state, self.values, -jnp.expm1(self.x)) if self.early else None
        return Line(self.x, self.values[:, 0] if self.y is None else interpolate(self.y, self.values.T, state), edge)


def unshifted_yield(system: System, t: Array) -> Array:
    """Of the factor's own bond."""
    t = jnp.where(t > 0, t, 1e-6)
    return -system.unshifted_log_discount(t) / t


def european(system: System, t: Array, resolution: Resolution) -> Puts:
    """In units of the strike's value today, against the stock's value in the same units."""
    ease = calm(system, t)
    x, times = stock_axis(system, t, resolution.stock), remaining_times(system, t, resolution.steps, ease)
    y, e = without_rates(system, t, t - times, resolution)
    if y is None or not _has_random_rate(system):
        return Puts(x, y, solve(x, y, jnp.diff(times), e, calm=ease))
    if isinstance(line_factor(system), SquareRootProcess | OneGaussianFactor):

        def loading(life: Array) -> Array:
            return -jax.jvp(lambda y: system.unshifted_log_bond(y, (y,), life), (y,), (jnp.ones_like(y),))[1]

        b = jax.vmap(loading)((times[1:] + times[:-1]) / 2)
        mixed, pull = 0.0 if e.mixed is None else e.mixed, b * e.factor_variance
        e = e._replace(
            variance=e.variance + b * (2 * mixed + pull), factor_drift=e.factor_drift - pull, mixed=mixed + pull
        )
        return Puts(x, y, solve(x, y, jnp.diff(times), e, calm=ease))
    # Without a formula for the bond the unit grows at a constant rate, and the grid's own bond is the put at s = 0.
    rate = system.unshifted_rate(y, (y,)) - unshifted_yield(system, t)
    values = solve(x, y, jnp.diff(times), e._replace(growth=rate, killing=rate))

    def in_bonds(values: Array) -> Array:
        line = Line(x, values)
        bond = line.at(jnp.zeros(()))
        return line.at(jnp.exp(x) * bond) / bond

    return Puts(x, y, jax.vmap(in_bonds, 1, 1)(values))


def american(model: Model, t: Array, call: Array, resolution: Resolution) -> Puts:
    """In units of what exercise receives, against what it gives up: strike and spot, or for a call the reverse."""
    system = grid_system(model)
    # The boundary of exercise costs accuracy, which is cheap to buy back in one dimension.
    finer = 2 if line_factor(system) else 8
    # The best date of exercise is often a node of a curve, where the forward rate jumps.
    times = through(slowing(remaining_times(system, t, finer * resolution.steps)), t - time_nodes(model))
    lengths = jnp.diff(times)
    y, e, received, drift = in_units(model, t, t - times, call, resolution)

    # A drift towards exercise carries the payoff's kink along, and the grid follows it. Under one away from exercise
    # the kink is lost in the region of exercise, whose boundary stays put, and so does the grid.
    kept = jnp.where(drift > 0, drift, 0.0)
    moved = jnp.cumsum(kept - drift)
    x = stock_axis(system, t, finer * resolution.stock, moved[-1] + _LEAST_REACH)
    e = e._replace(growth=(kept / jnp.where(lengths > 0, lengths, 1.0))[:, None] + e.growth)
    # In units of what is received at expiry.
    scale = jnp.exp(received - received[0])
    values = solve(x, y, lengths, e, Exercise(scale, scale * jnp.exp(jnp.append(0.0, moved))))
    return Puts(x + moved[-1], y, jnp.exp(received[0]) * values, early=True)


def in_units(
    model: Any, t: Array, dates: Array, inverse: Array, resolution: Resolution
) -> tuple[Array | None, Equation, Array, Array]:
    """The equation for the stock in units of cash, or for the `inverse`, on dates that fall from t to 0.

    It leaves out the deterministic parts of the rate and the yield. It returns the factor's grid, the equation, and
    then those parts: ln of today's value of a unit at each date, and what they add to x in each step.
    """
    system = grid_system(model)
    mean_rate = unshifted_yield(system, t)
    unshifted = isinstance(model.short_rate.factor, LineFactor)
    shift = 0.0 if unshifted else model.log_discount(dates) - system.unshifted_log_discount(dates)
    cash, stock = shift - mean_rate * dates, model.log_carry(dates) + 0 * dates
    received, given = jnp.where(inverse, stock, cash), jnp.where(inverse, cash, stock)
    y, e = without_rates(system, t, dates, resolution)
    rate = system.unshifted_rate(y, (y,)) - mean_rate if y is not None and _has_random_rate(system) else 0.0
    e = e._replace(growth=jnp.where(inverse, -rate, rate), killing=jnp.where(inverse, 0.0, rate))
    if e.mixed is not None:
        e = e._replace(mixed=jnp.where(inverse, -e.mixed, e.mixed), tilt=inverse * e.mixed)
    return y, e, received, -jnp.diff(given - received)


def _has_random_rate(system: System) -> bool:
    return system.rate is not None or system.beta is not None


def without_rates(system: System, t: Real, dates: Array, resolution: Resolution) -> tuple[Array | None, Equation]:
    """For the steps between the dates. A local volatility counts as 1 here, and is the caller's to give as `local`."""
    motion = system.motion
    sigma = motion.sigma if motion.surface is None else 1.0
    if (factor := line_factor(system)) is None:
        return None, Equation(sigma**2)
    y = factor.grid(resolution.factor + 1, t)
    drift, c, variance = factor.over_steps(y, dates)
    rho, volatility = (system.rho_sr, sigma) if motion.variance is None else (motion.rho, safe_sqrt(y))
    mixed, second = None if rho is None else rho * c * volatility, None
    if isinstance(factor, LeadingRate):
        second = factor.second(y, t)
    return y, Equation(volatility**2, None, 0.0, drift, variance, mixed, second=second)
