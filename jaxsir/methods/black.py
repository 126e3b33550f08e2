"""Black's formula prices the exchange of two claims whose ratio is lognormal."""

import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Flag, Real
from jaxsir.numerics.special import normal_cdf


def log_ratio(x: Real, y: Real) -> Array:
    """Return ln(x/y) for x, y >= 0, which broadcast. If either is 0, a large constant stands in for infinity."""
    regular = (x != 0) & (y != 0)
    far = jnp.log(jnp.finfo(jnp.result_type(float)).max) * 0.9
    ratio = jnp.where(regular, x, 1.0) / jnp.where(regular, y, 1.0)
    return jnp.where(regular, jnp.log(ratio), jnp.where(y == 0, far, -far))


def black(asset: Real, strike: Real, variance: Real, call: Flag, as_call: Flag | None = None) -> Array:
    """Return the value of the right to exchange two claims, worth `asset` and `strike` today. The arguments broadcast.

    A call receives the asset. `variance` is that of the logarithm of their ratio at expiry. At zero variance
    the value is the intrinsic one, with half a unit of delta at the money.

    Args:
        as_call: whether the strike's term is that of a call. By default it follows `call`. A put's asset term with a
            call's strike term gives minus the value of the smaller of the two claims.
    """
    sign = jnp.where(call, 1.0, -1.0)
    strike_sign = sign if as_call is None else jnp.where(as_call, 1.0, -1.0)
    is_intrinsic = (variance <= 0) | (strike <= 0)
    deviation = jnp.sqrt(jnp.where(is_intrinsic, 1.0, variance))
    d1 = log_ratio(asset, strike) / deviation + deviation / 2
    asset_weight = jnp.where(is_intrinsic, jnp.heaviside(sign * (asset - strike), 0.5), normal_cdf(sign * d1))
    strike_weight = jnp.where(
        is_intrinsic, jnp.heaviside(strike_sign * (asset - strike), 0.5), normal_cdf(strike_sign * (d1 - deviation))
    )
    return sign * asset * asset_weight - strike_sign * strike * strike_weight
