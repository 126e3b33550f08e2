"""A put of strike K on a stock at S: the European one, plus what exercise earns while S is below the boundary K B,

    the integral over u of r K exp(-r u) N(-d2) - q S exp(-q u) N(-d1),

with d1 and d2 of S/(K B(t - u)) and the time u. A lower boundary takes off the same integral of its own. Options run
along the last axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.methods.integral_equation.boundary import Boundaries, BoundaryProblem, depth_at
from jaxsir.numerics.elementary import matmul
from jaxsir.numerics.quadrature import gauss_legendre
from jaxsir.numerics.special import quick_normal_cdf

_NEAR = 1e-3  # this share of the distance over which gamma changes counts as next to a boundary
_EARLY, _LATE = 7.5, 6.5  # standard deviations beyond which the stock is surely on one side of a boundary


def with_premium(
    european: Float[Array, " options"],
    p: BoundaryProblem,
    found: Boundaries,
    s: Float[Array, " options"],
    k: Float[Array, " options"],
    t: Float[Array, " options"],
) -> Float[Array, " options"]:
    """Return the prices of American puts with the spots s and strikes k: the European prices plus the premium."""
    r, q, sigma = p.r[0], p.q[0], p.sigma[0]
    has_two = p.side[1] < 0
    v, height = sigma * jnp.sqrt(found.horizon), jnp.log(s) - jnp.log(k) - p.start
    x = height + p.side * v * found.depths[:, -1]
    nearest = _NEAR * sigma**2 / (sigma * lax.rsqrt(t) + 2 * abs(r - q) + sigma**2)
    upper, lower = _earned(p, found, s, k, t, height, x, nearest)
    premium = upper - has_two * lower
    value = european + jnp.where(premium < 0, 0.0, premium)

    # Next to a boundary no quadrature resolves gamma, but the pricing equation gives it.
    above = ~has_two | (x[0] + x[1] > 0)
    outside, excess = jnp.where(above, x[0], -x[1]), jnp.expm1(jnp.where(above, x[0], x[1]))
    near = k - s + jnp.where(outside > 0, (r * k - q * s / (1 + excess)) * (excess / sigma) ** 2, 0.0)
    value = jnp.where(~found.met & (outside < nearest), near, value)
    return jnp.where(value < k - s, k - s, value)


def _earned(
    p: BoundaryProblem,
    found: Boundaries,
    s: Float[Array, " options"],
    k: Float[Array, " options"],
    t: Float[Array, " options"],
    height: Float[Array, "2 options"],
    x: Float[Array, "2 options"],
    nearest: Float[Array, " options"],
) -> Float[Array, "2 options"]:
    """Return the premium's integral for the upper and the lower boundary: what exercise earns below each.

    `height` and `x` are ln of the spot over the boundary at expiry and at the horizon. `nearest` is the least |x| that
    the quadrature resolves.
    """
    r, q, sigma, horizon = p.r[0], p.q[0], p.sigma[0], found.horizon
    life = jnp.where(found.met, horizon, t)
    window = lax.stop_gradient(_window(abs(r - q), sigma, jnp.maximum(abs(x), nearest), abs(x - height), t, life))
    first, last = t - life + life * window[:, :, None]

    # The nodes are even in ln u over the first half, and then in the root of the time that is left.
    nodes = found.depths.shape[1]
    z, w = np.concatenate([gauss_legendre(3 * nodes), gauss_legendre(2 * nodes)], 1)
    z, is_early = z[:, None], np.arange(len(z))[:, None] < 3 * nodes
    middle, least = (first + last) / 2, 1e-14 * horizon
    span = jnp.log(middle / first)
    high, low = jnp.sqrt(jnp.maximum(t - jnp.stack([middle, last]), least))
    early, late = first * jnp.exp(span * z), low + (high - low) * z
    u, slope = jnp.where(is_early, early, t - late**2), jnp.where(is_early, span * early, 2 * (high - low) * late)
    left = jnp.where(is_early, jnp.maximum(t - early, least), late**2)

    root, deviation = jnp.sqrt(jnp.where(left < horizon, left, horizon)), sigma * jnp.sqrt(u)
    depth = p.side[:, None] * sigma * root * depth_at(found.depths, root * lax.rsqrt(horizon))
    d2 = (height[:, None] + depth + (r - q) * u) / deviation - deviation / 2
    rate = r * k * jnp.exp(-r * u) * quick_normal_cdf(-d2) - q * s * jnp.exp(-q * u) * quick_normal_cdf(-d2 - deviation)

    def surely(a: Array, b: Array) -> Array:
        """Return what exercise earns between the times a and b if the stock is surely below the boundary."""
        return k * (jnp.exp(-r * a) - jnp.exp(-r * b)) - s * (jnp.exp(-q * a) - jnp.exp(-q * b))

    before, after = jnp.where(x < 0, surely(t - life, first[:, 0]), 0.0), jnp.where(r < q, surely(last[:, 0], t), 0.0)
    return before + matmul(w, slope * rate) + after


def _window(
    drift: Float[Array, " options"],
    sigma: Float[Array, " options"],
    distance: Float[Array, "2 options"],
    moved: Float[Array, "2 options"],
    t: Float[Array, " options"],
    life: Float[Array, " options"],
) -> Float[Array, "2 2 options"]:
    """Return the first and the last time at which the stock may be on either side of each boundary.

    The two times run along the first axis, as shares of the `life` that ends at t. In logarithms, `distance` is how far
    the spot is from the boundary, and `moved` how far the boundary moves by the expiry.
    """
    most, least = drift + sigma**2 / 2, jnp.maximum(drift - sigma**2 / 2, 1e-30)
    first = 2 * distance / (_EARLY * sigma + jnp.sqrt((_EARLY * sigma) ** 2 + 4 * most * distance))
    last = (_LATE * sigma + jnp.sqrt((_LATE * sigma) ** 2 + 4 * least * (distance + moved))) / (2 * least)
    return jnp.clip((jnp.stack([first, last]) ** 2 - (t - life)) / life, 0.0, 1.0)
