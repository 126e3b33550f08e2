"""Closed forms."""

from typing import Any

import jax.numpy as jnp

from jaxsir._fields import Real
from jaxsir.methods.base import Estimate, VanillaMethod, exact
from jaxsir.methods.black import black
from jaxsir.models.equity.base import EquityModel


class Analytic(VanillaMethod):
    """Closed forms, exact to rounding. `estimate` reports an error of zero.

    It prices zero-coupon bonds, and options under `BlackScholes` with deterministic or Gaussian rates,
    correlated or not. The stock is then lognormal under the forward measure, so Black's formula holds with

        w = sigma^2 T + 2 sigma Cov(I, W) + Var I,      I the integral of the short rate

    (Merton, 1973). Such a model has no smile: its implied volatility is sqrt(w/T) at every strike.
    """

    def model_obstacle(self, model: EquityModel) -> str | None:
        return None if model.is_lognormal else "the stock is not lognormal, so there is no closed form"

    def european(self, model: EquityModel, strike: Real, expiry: Real, call: Any) -> Estimate:
        discounted = strike * jnp.exp(model.log_discount(expiry))
        return exact(black(model.prepaid_forward(expiry), discounted, model.total_variance(expiry), call))
