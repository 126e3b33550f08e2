"""Black's formula."""

import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Flag, Real
from jaxsir.numerics.special import normal_cdf


def log_ratio(x: Real, y: Real) -> Array:
    """ln(x/y) for x, y >= 0. If either is 0 it is a constant far enough out to act as infinity."""
    regular = (x != 0) & (y != 0)
    far = jnp.log(jnp.finfo(jnp.result_type(float)).max) * 0.9
    ratio = jnp.where(regular, x, 1.0) / jnp.where(regular, y, 1.0)
    return jnp.where(regular, jnp.log(ratio), jnp.where(y == 0, far, -far))


def black(asset: Real, strike: Real, variance: Real, call: Flag, as_call: Flag | None = None) -> Array:
    """The value of the right to exchange two claims, worth `asset` and `strike` today.

    A call receives the asset. `variance` is that of the logarithm of their ratio at expiry. At zero variance
    the value is the intrinsic one, with half a unit of delta at the money.

    Args:
        as_call: whether the strike's part is that of a call, if not as the asset's is. A put with a call's strike part
            is minus the smaller of the two claims.
    """
    sign = jnp.where(call, 1.0, -1.0)
    other = sign if as_call is None else jnp.where(as_call, 1.0, -1.0)
    certain = (variance <= 0) | (strike <= 0)
    deviation = jnp.sqrt(jnp.where(certain, 1.0, variance))
    d = log_ratio(asset, strike) / deviation + deviation / 2
    asset_share = jnp.where(certain, jnp.heaviside(sign * (asset - strike), 0.5), normal_cdf(sign * d))
    strike_share = jnp.where(certain, jnp.heaviside(other * (asset - strike), 0.5), normal_cdf(other * (d - deviation)))
    return sign * asset * asset_share - other * strike * strike_share
