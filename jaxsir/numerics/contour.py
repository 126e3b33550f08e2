"""The line and the step of an inversion, from Chernoff's bound on the tails of X.

m(k) = E[min(exp(X), exp(k))] differs from min(1, exp(k)) by less than f(p) exp((1 - p) k)/(1 + e q), for every p at a
distance q from (0, 1) that has a moment. The midpoint rule with step 2 pi/L on the line Re z = 1/2 + s adds copies of
that difference from k + L and k - L, the first weighted by exp(s L) and the second by exp(-s L). So a shift s toward
the thinner tail lets the fatter one wrap around sooner, and a skewed distribution needs about half the nodes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.numerics.cumulant import Cumulant, Decay
from jaxsir.numerics.elementary import once

ALIASING = 1 / 8  # the share of the tolerance that the copies on each side may add
_PROBES = 12  # moments tried on each side
_GROWTH = 3.0  # the logarithm of the most by which a shift may enlarge the integrand, and so its rounding


class Contour(NamedTuple):
    """The line of integration and the step of the midpoint rule, for the distribution of each tile of points."""

    variance: Float[Array, "tiles 1"]
    """The approximate variance of X, which sets the scale."""
    inside: Bool[Array, "tiles points"]
    """The points at which m may differ from min(1, exp(k)) by more than `ALIASING` tolerances."""
    period: Float[Array, "tiles 1"]
    """The distance L between the copies. The step is 2 pi/L."""
    shift: Float[Array, "tiles 1"]
    """The line is Re z = 1/2 + shift."""
    lift: Float[Array, "tiles 1"]
    """The largest exp(-shift k) among the points inside."""
    growth: Float[Array, "tiles 1"]
    """A bound on the integrand's size, relative to that without a shift."""

    @classmethod
    def of(cls, cumulant: Cumulant, k: Float[Array, "tiles points"], tolerance: Float[Array, ""]) -> "Contour":
        """Return the contour that prices the log-strikes k to the tolerance with the longest step.

        The cumulant's leaves broadcast to (tiles, 1). Its moments are tried on a ladder of distances from 1/2, in
        arrays with the axes (tiles, side, rung).
        """
        sides = np.array([-1.0, 1.0])[None, :, None]  # made anew: JAX 0.10 keeps an array's first precision
        depth, variance = -jnp.log(tolerance), cumulant.spread() + jnp.zeros((len(k), 1))
        # The top of this ladder is the best distance from 1/2 for a normal X. Fatter tails need a lower rung.
        height = once(jnp.log(8 * depth / jnp.clip(variance, 1e-30, 2 * depth)) / 2)
        distance = jnp.exp(height[:, None] * np.linspace(0, 1, _PROBES)[None, None]) / 2
        moments = cumulant.bound((0.5 + distance * sides).reshape(len(k), -1)).reshape(len(k), 2, _PROBES)
        # Derivatives have no divisor 1 + e q, so no more of it is used than the aliasing needs.
        margin = once(jnp.maximum(-jnp.log(ALIASING * (1 + math.e * (distance - 0.5))), 0.0))
        edges = (moments + depth + margin) / distance
        if cumulant.decay is Decay.UNKNOWN:  # a faint pole shows only on the rungs near it, and ends all moments beyond
            edges = jnp.where(jnp.isinf(lax.cummax(edges, axis=2)), jnp.inf, edges)
        edges = jnp.fmin(edges, 2 * (depth - math.log(ALIASING)))  # the moments 0 and 1 always exist
        edge = edges.min(2, keepdims=True)
        inside = (k > -edge[:, 0]) & (k < edge[:, 1]) & (variance > 1e-30)
        # The reach of each side is how far the points extend toward the opposite side.
        reach = (-sides * jnp.where(inside, k, 0.0)[:, None]).max(2, keepdims=True)
        spans, ones = edge + reach, jnp.ones_like(variance)
        if cumulant.costly or cumulant.decay is not Decay.STEADY:  # these are known, or bounded, on one line only
            return cls(variance, inside, spans.max(1), 0 * ones, ones, ones)

        rates = jnp.where(edges == edge, distance, jnp.inf).min(2, keepdims=True)
        period = (rates * spans).sum(1) / rates.sum(1)
        # The logarithm of the integrand is convex in the shift, so every shift below a rung that is allowed is too.
        allowed = jnp.clip(jnp.log(tolerance / (200 * jnp.finfo(k.dtype).eps)), 0.0, _GROWTH)
        fits = (moments + distance * reach <= allowed) & (allowed > 0)
        furthest = jnp.where(fits, distance, 0.0).max(2, keepdims=True)
        shift = jnp.clip(rates[:, 1] * (1 - spans[:, 1] / period), -furthest[:, 0], furthest[:, 1])
        toward = sides * shift[:, None]
        period = (rates * spans / (rates - toward)).max(1)
        lift = jnp.exp((jnp.maximum(toward, 0.0) * reach).sum(1))
        return cls(variance, inside, period, shift, lift, jnp.exp(allowed) * ones)
