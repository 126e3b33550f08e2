"""Credit spreads in the structural model of Merton (1974)."""

import jax.numpy as jnp
from jax import Array

from jaxsir.contracts.stock import MertonDebt
from jaxsir.core.checks import POSITIVE, require
from jaxsir.methods.base import Method
from jaxsir.models.equity.base import EquityModel
from jaxsir.pricing.curves import discount
from jaxsir.pricing.prices import price


def credit_spread(model: EquityModel, debt: MertonDebt, method: Method | None = None) -> Array:
    """Return the yield of `debt` less the riskless one: ln(face P/price)/expiry. The model's stock is the firm.

    Args:
        model: the model of the firm's value.
        debt: what it owes, and when.
        method: how to price. The default is the fastest deterministic method that converges.

    Returns:
        The spread, as a continuously compounded decimal.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.03, kappa=0.58, theta=0.05, eta=0.06)
        >>> firm = js.BlackScholes(spot=100.0, sigma=0.1, rates=rates, rho_sr=0.5)
        >>> print(f"{1e4 * js.credit_spread(firm, js.MertonDebt(face=95.0, expiry=5.0)):.3f} bp")
        36.775 bp
    """
    if not isinstance(debt, MertonDebt):
        raise TypeError(f"debt is of type {type(debt).__name__}: pass a MertonDebt(face=..., expiry=...).")
    require(POSITIVE, **{"For a spread, MertonDebt.expiry": debt.expiry})
    riskless = jnp.multiply(*jnp.broadcast_arrays(debt.face, discount(model, debt.expiry)))
    riskless, risky, expiry = jnp.broadcast_arrays(riskless, price(model, debt, method), debt.expiry)
    return jnp.log(riskless / risky) / expiry
