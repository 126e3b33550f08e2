"""American options priced as puts, a block at a time.

A call is a put with spot and strike, and rate and yield, swapped (McDonald and Schroder, 1998).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Flag, Real
from jaxsir.methods.black import black
from jaxsir.methods.integral_equation.boundary import BoundaryProblem, boundaries
from jaxsir.methods.integral_equation.premium import with_premium
from jaxsir.numerics.batches import in_blocks

NODES = 10
BLOCK = 1024
_STILL = 1e-8  # the standard deviation below which the stock counts as certain
_IDLE = 1e-11  # early exercise that can earn no more than this share of the strike is left out
_MOST_GROWTH = 6.0  # beyond this growth -q t of ln of the prepaid forward, the equation's terms cancel


class Put(NamedTuple):
    """American puts with the expiry t, under a constant rate r and dividend yield q. The fields broadcast."""

    spot: Array
    strike: Array
    t: Array
    r: Array
    q: Array

    @classmethod
    def of(cls, spot: Real, strike: Real, t: Real, r: Real, q: Real, call: Flag) -> "Put":
        """Return the puts that are worth the same as these calls or puts."""
        pairs = (strike, spot), (spot, strike), (t, t), (q, r), (r, q)
        return cls(*(jnp.where(call, *pair) for pair in pairs))

    def price(self, sigma: Real, nodes: int = NODES) -> Array:
        """Return the prices at the volatility sigma, or NaN where the boundary is not found."""
        return in_blocks(functools.partial(_price, nodes), jnp.asarray(sigma), *self, size=BLOCK)

    def at_zero_volatility(self) -> Array:
        """Return the price at a volatility of zero. Exercise is best today, at expiry, or where its value turns."""
        spot, strike, t, r, q = self
        turns = (r * q * spot * strike > 0) & (r != q)
        top, bottom, drift = (jnp.where(turns, x, 1.0) for x in (q * spot, r * strike, q - r))
        turn, gain = jnp.log(top / bottom) / drift, strike - spot
        for date in (jnp.where((turn > 0) & (turn < t), turn, 0.0), t):
            later = strike * jnp.exp(-r * date) - spot * jnp.exp(-q * date)
            gain = jnp.where(later > gain, later, gain)
        return jnp.heaviside(gain, 0.5) * gain

    @property
    def can_gain(self) -> Array:
        """Whether early exercise can ever be optimal."""
        return (self.r > 0) | (self.q < self.r)

    @property
    def is_unreliable(self) -> Array:
        """Whether a negative yield compounds so much that the terms of the boundary's equation cancel."""
        return self.can_gain & (-self.q * self.t > _MOST_GROWTH)


def _price(nodes: int, *arrays: Array) -> Array:
    """Return the prices of American puts from the arrays sigma, spot, strike, t, r and q, which broadcast."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    sigma, spot, strike, t, r, q = (jnp.broadcast_to(x, shape).ravel() for x in arrays)
    put = Put(spot, strike, t, r, q)
    european = black(spot * jnp.exp(-q * t), strike * jnp.exp(-r * t), sigma**2 * t, False)
    is_random = sigma**2 * t > _STILL**2
    gains = is_random & put.can_gain & (jnp.maximum(r, r - q) * t > _IDLE) & jnp.isfinite(sigma + r + q)
    gains &= (r >= 0) | ((r - q) ** 3 > _IDLE * (r * sigma) ** 2)  # two boundaries that start close soon meet
    is_random &= spot * strike > 0
    early = gains & is_random & jnp.isfinite(european)

    # The boundary depends on neither spot nor strike, so a `vmap` over those solves it once.
    sigma, t, r, q = (jnp.where(gains, *pair) for pair in ((sigma, 0.2), (t, 1.0), (r, 0.05), (q, 0.0)))
    spot, strike = jnp.where(early, spot, 1.0), jnp.where(early, strike, 1.0)
    problem = BoundaryProblem.of(r, q, sigma)
    value = with_premium(european, problem, boundaries(problem, t, nodes), spot, strike, t)
    european = jnp.where(european < put.strike - put.spot, put.strike - put.spot, european)
    return jnp.where(early, value, jnp.where(is_random, european, put.at_zero_volatility())).reshape(shape)
