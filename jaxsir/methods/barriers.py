"""A `Barrier` under constant coefficients, by reflection (Merton, 1973; Reiner and Rubinstein, 1991)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxsir.contracts.stock import Barrier
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.component import Part
from jaxsir.numerics.special import normal_cdf


def unsupported_reason(model: Any) -> str | None:
    if not model.is_lognormal or Part.CLOCK in model.parts or not model.has_flat_curves:
        return "a Barrier has a closed form only under a constant volatility, rate and dividend yield"
    return None


def barrier_option(model: Any, contract: Barrier) -> Array:
    t, side = contract.expiry, jnp.where(contract.up, 1.0, -1.0)
    asset, bond, variance = model.prepaid_forward(t), jnp.exp(model.log_discount(t)), model.motion.sigma**2 * t
    # In the logarithm of the stock over its spot, mirrored so that the barrier is above.
    drift = side * (model.log_carry(t) - model.log_discount(t))
    barrier, strike = (side * log_ratio(level, model.spot) for level in (contract.barrier, contract.strike))
    alive, certain = barrier > 0, variance < 1e-24
    barrier, spread = jnp.where(alive, barrier, 1.0), jnp.where(certain, 1.0, variance)

    def share(tilt: float) -> Array:
        """The chance to survive and end in the money, with the stock (1/2) or the bond (-1/2) as numeraire."""
        mean, deviation = drift + tilt * side * spread, jnp.sqrt(spread)

        def below(level: Array) -> Array:
            # The mirror image's weight can overflow while its tail underflows, so they meet as logarithms.
            image = 2 * mean * barrier / spread + log_ndtr((level - 2 * barrier - mean) / deviation)
            return normal_cdf((level - mean) / deviation) - jnp.exp(image)

        low = below(jnp.where(strike < barrier, strike, barrier))
        return jnp.where(contract.call == contract.up, below(barrier) - low, low)

    vanilla = black(asset, contract.strike * bond, variance, contract.call)
    out = jnp.where(contract.call, 1.0, -1.0) * (asset * share(0.5) - contract.strike * bond * share(-0.5))
    out = alive * jnp.where(certain, (drift < barrier) * vanilla, out)
    value = jnp.where(contract.knock_in, vanilla - out, out)
    return jnp.where(value < 0, 0.0, value)  # by rounding
