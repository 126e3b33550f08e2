"""A `Barrier` under constant coefficients is priced by reflection (Merton, 1973; Reiner and Rubinstein, 1991)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxsir.contracts.stock import Barrier
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.derivatives import is_differentiated
from jaxsir.numerics.special import normal_cdf, normal_pdf

_SERIES_TERMS = 48  # The series is like that of exp(-rate * expiry). This is enough down to a product of -10.


def unsupported_reason(model: EquityModel) -> str | None:
    """Return why a `Barrier` has no closed form under the model, or None if it has one."""
    if not model.is_lognormal or Part.CLOCK in model.parts or not model.has_flat_curves:
        return "a Barrier has a closed form only under a constant volatility, rate and dividend yield"
    return None


def barrier_option(model: EquityModel, contract: Barrier) -> Array:
    """Return the price of a knock-out or knock-in option, with its rebate. Model and contract broadcast."""
    t, side = contract.expiry, jnp.where(contract.up, 1.0, -1.0)
    asset, bond = model.prepaid_forward(t), jnp.exp(model.log_discount(t))
    variance = model.equity_dynamics.sigma**2 * t
    # The coordinate is the logarithm of the stock over its spot, mirrored so that the barrier is above.
    drift = side * (model.log_carry(t) - model.log_discount(t))
    barrier, strike = (side * log_ratio(price, model.spot) for price in (contract.barrier, contract.strike))
    alive, is_deterministic = barrier > 0, variance < 1e-24
    barrier, safe_variance = jnp.where(alive, barrier, 1.0), jnp.where(is_deterministic, 1.0, variance)

    def exercise_probability(tilt: float) -> Array:
        """Return the probability of surviving and ending in the money.

        The numeraire is the stock for a `tilt` of 1/2, and the bond for -1/2.
        """
        mean, deviation = drift + tilt * side * safe_variance, jnp.sqrt(safe_variance)

        def survives_below(bound: Array) -> Array:
            """Return the probability of never touching the barrier and ending below `bound`."""
            # The mirror image's weight can overflow while its tail underflows, so they meet as logarithms.
            image = 2 * mean * barrier / safe_variance + log_ndtr((bound - 2 * barrier - mean) / deviation)
            return normal_cdf((bound - mean) / deviation) - jnp.exp(image)

        below_strike = survives_below(jnp.where(strike < barrier, strike, barrier))
        return jnp.where(contract.call == contract.up, survives_below(barrier) - below_strike, below_strike)

    vanilla = black(asset, contract.strike * bond, variance, contract.call)
    sign = jnp.where(contract.call, 1.0, -1.0)
    knock_out = sign * (asset * exercise_probability(0.5) - contract.strike * bond * exercise_probability(-0.5))
    knock_out = alive * jnp.where(is_deterministic, (drift < barrier) * vanilla, knock_out)
    value = jnp.where(contract.knock_in, vanilla - knock_out, knock_out)
    value = jnp.where(value < 0, 0.0, value)  # Rounding can leave a price just below zero.

    def rebate_per_unit() -> Array:
        """Return the value of a rebate of 1: at expiry for an untouched knock-in, at the touch for a knock-out."""
        mean, interest, is_reached = drift - side * safe_variance / 2, -model.log_discount(t), drift >= barrier
        hit_probability = _discounted_hit_probability(barrier, mean, safe_variance, 0.0)
        discounted_hit = _discounted_hit_probability(barrier, mean, safe_variance, interest)
        hit_probability = jnp.where(is_deterministic, is_reached, hit_probability)
        hit_by_drift = is_reached * jnp.exp(-interest * barrier / jnp.maximum(drift, barrier))
        discounted_hit = jnp.where(is_deterministic, hit_by_drift, discounted_hit)
        return jnp.where(contract.knock_in, alive * bond * (1 - hit_probability), jnp.where(alive, discounted_hit, 1.0))

    return value + _rebate_value(contract.rebate, rebate_per_unit)


def _rebate_value(rebate: Array, per_unit: Callable[[], Array]) -> Array:
    """Return the rebate times its value per unit, which is only worked out if it is needed."""
    is_needed = _for_any_member((rebate != 0).any() | (is_differentiated(rebate) > 0))
    per_unit = jax.jit(per_unit)  # traced once for its two uses
    return rebate * lax.cond(is_needed, per_unit, lambda: jnp.zeros(jax.eval_shape(per_unit).shape))


@jax.custom_batching.custom_vmap
def _for_any_member(flag: Array) -> Array:
    """Return the flag, or under `vmap` whether it holds for any member of the batch.

    A `cond` on a flag that differs between members stops the gradients of its operands. Where those are tangents
    already, a reverse pass then fails.
    """
    return flag


_for_any_member.def_vmap(lambda size, is_batched, flags: (_for_any_member(flags.any()), False))


def _discounted_hit_probability(barrier: Array, mean: Array, variance: Array, interest: Array | float) -> Array:
    """Return E[exp(-interest tau); tau < 1], where tau is when a Brownian motion first rises to the barrier.

    The motion starts at 0, and has the given `mean` and `variance` at time 1. The arguments broadcast. The closed form
    needs the root of `decay`, which a negative rate can make negative. A series in `decay` serves there.
    """
    z, drift = barrier / jnp.sqrt(variance), mean / jnp.sqrt(variance)
    decay = drift**2 / 2 + interest
    has_root = decay > 1e-3
    root = jnp.sqrt(2 * jnp.where(has_root, decay, 1.0))
    gap = jnp.where(drift > 0, -2 * interest / (abs(drift) + root), drift - root)  # drift - root, without cancelling
    closed = jnp.exp(gap * z + log_ndtr(root - z)) + jnp.exp((drift + root) * z + log_ndtr(-root - z))

    z, drift, decay = jnp.broadcast_arrays(*(jnp.where(has_root, 0.0, x) for x in (jnp.minimum(z, 37.0), drift, decay)))

    def add_term(n: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Return the sum, the moment and its weight after term n. The moment is E[tau^n; tau < 1] without a drift."""
        total, moment, weight = sums
        moment, weight = (2 * z * normal_pdf(z) - z**2 * moment) / (2 * n - 1), -weight * decay / n
        return total + weight * moment, moment, weight

    chance = 2 * normal_cdf(-z)
    series = lax.fori_loop(1, _SERIES_TERMS, add_term, (chance, chance, jnp.ones_like(z)))[0]
    return jnp.where(has_root, closed, jnp.exp(drift * z) * series)
