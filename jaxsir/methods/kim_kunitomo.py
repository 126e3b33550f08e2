"""Kim and Kunitomo (1999) expand the price to first order in the volatility of the rate."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsir.methods.base import Claims, Estimate, VanillaMethod, exact
from jaxsir.methods.black import black, log_ratio
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.quadrature import time_integral
from jaxsir.numerics.special import normal_pdf, safe_sqrt


class KimKunitomo(VanillaMethod):
    """An approximation for `BlackScholes` with CIR rates. With M the expected integral of the rate,

        call = Black(S, K exp(-M), sigma^2 T) + rho_sr eta S n(d1) I/sqrt(T),

    where I is the integral of b(T - t) sqrt(E r_t) and b(t) = (1 - exp(-kappa t))/kappa. Its error is of order
    eta^2, at rho_sr = 0 too. Its put-call parity has exp(-M) in place of the bond.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.001, kappa=0.6, theta=0.02, eta=0.1)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=-0.9)
        >>> call = js.European(strike=100.0, expiry=5.0)
        >>> print(f"{js.price(model, call, js.KimKunitomo()):.3f} for {js.price(model, call):.3f}")
        19.749 for 19.811
    """

    converges: ClassVar[bool] = False

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        if model.equity_dynamics.sigma is None or model.rates.dynamics.square_root is None:
            return "it needs BlackScholes with CIR rates"
        return "it does not price a ForwardStart" if starts_later else None

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Return the price by the formula in the class's docstring, with an error of zero."""
        rate, t = model.rates.dynamics.square_root, claims.life
        assert rate is not None
        strike = claims.strike * jnp.exp(-rate.integral_mean(t) - rate.log_laplace(1.0, t))
        variance = model.equity_dynamics.sigma**2 * t
        value = black(claims.asset, strike, variance, claims.call)
        if model.rho_sr is None:
            return exact(value)
        live = variance > 0
        deviation = jnp.sqrt(jnp.where(live, variance, 1.0))
        density = jnp.where(live, normal_pdf(log_ratio(claims.asset, strike) / deviation + deviation / 2), 0.0)
        integral = time_integral(lambda s: rate.memory(t - s) * safe_sqrt(rate.mean(s)), t)
        return exact(
            value + model.rho_sr * rate.xi * claims.asset * density * integral / jnp.sqrt(jnp.where(live, t, 1))
        )
