"""A `Barrier` under constant coefficients, by reflection (Merton, 1973; Reiner and Rubinstein, 1991)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxsir.contracts.stock import Barrier
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.component import Part
from jaxsir.numerics.derivatives import is_differentiated
from jaxsir.numerics.special import normal_cdf, normal_pdf

_TERMS = 48  # of a series like that of exp(-rate expiry), which are enough down to a product of -10


def unsupported_reason(model: Any) -> str | None:
    if not model.is_lognormal or Part.CLOCK in model.parts or not model.has_flat_curves:
        return "a Barrier has a closed form only under a constant volatility, rate and dividend yield"
    return None


def barrier_option(model: Any, contract: Barrier) -> Array:
    t, side = contract.expiry, jnp.where(contract.up, 1.0, -1.0)
    asset, bond, variance = model.prepaid_forward(t), jnp.exp(model.log_discount(t)), model.equity_dynamics.sigma**2 * t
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
    value = jnp.where(value < 0, 0.0, value)  # by rounding

    def rebate_per_unit() -> Array:
        mean, interest, is_reached = drift - side * spread / 2, -model.log_discount(t), drift >= barrier
        touch, paid = (_touch(barrier, mean, spread, x) for x in (0.0, interest))
        touch = jnp.where(certain, is_reached, touch)
        paid = jnp.where(certain, is_reached * jnp.exp(-interest * barrier / jnp.maximum(drift, barrier)), paid)
        return jnp.where(contract.knock_in, alive * bond * (1 - touch), jnp.where(alive, paid, 1.0))

    return value + rebate_value(contract.rebate, rebate_per_unit)


def rebate_value(rebate: Array, per_unit: Callable[[], Array]) -> Array:
    """Return the rebate times its value per unit, which is only worked out if it is needed."""
    is_needed = (rebate != 0).any() | (is_differentiated(rebate) > 0)
    per_unit = jax.jit(per_unit)  # traced once for its two uses
    return rebate * lax.cond(is_needed, per_unit, lambda: jnp.zeros(jax.eval_shape(per_unit).shape))


def _touch(barrier: Array, mean: Array, variance: Array, interest: Array | float) -> Array:
    """Return E[exp(-interest tau); tau < 1], where tau is when a Brownian motion first rises to the barrier.

    The closed form needs the root of `decay`, which a negative rate can make negative. A series in it serves there.
    """
    z, drift = barrier / jnp.sqrt(variance), mean / jnp.sqrt(variance)
    decay = drift**2 / 2 + interest
    has_root = decay > 1e-3
    root = jnp.sqrt(2 * jnp.where(has_root, decay, 1.0))
    gap = jnp.where(drift > 0, -2 * interest / (abs(drift) + root), drift - root)  # drift - root, without cancelling
    closed = jnp.exp(gap * z + log_ndtr(root - z)) + jnp.exp((drift + root) * z + log_ndtr(-root - z))

    z, drift, decay = jnp.broadcast_arrays(*(jnp.where(has_root, 0.0, x) for x in (jnp.minimum(z, 37.0), drift, decay)))

    def add_term(n: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The moments are E[tau^n; tau < 1] without a drift."""
        total, moment, weight = sums
        moment, weight = (2 * z * normal_pdf(z) - z**2 * moment) / (2 * n - 1), -weight * decay / n
        return total + weight * moment, moment, weight

    chance = 2 * normal_cdf(-z)
    series = lax.fori_loop(1, _TERMS, add_term, (chance, chance, jnp.ones_like(z)))[0]
    return jnp.where(has_root, closed, jnp.exp(drift * z) * series)
