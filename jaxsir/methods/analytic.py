"""Closed forms."""

from jaxsir.methods.base import Claims, Estimate, VanillaMethod, exact
from jaxsir.methods.black import black
from jaxsir.models.equity.base import EquityModel


class Analytic(VanillaMethod):
    """Closed forms, exact to rounding. `estimate` reports an error of zero.

    It prices zero-coupon bonds, and options under `BlackScholes` with deterministic or Gaussian rates,
    correlated or not. The stock is then lognormal under the forward measure, so Black's formula holds with

        w = sigma^2 T + 2 sigma Cov(I, W) + Var I,      I the integral of the short rate

    (Merton, 1973). Such a model has no smile: its implied volatility is sqrt(w/T) at every strike.
    """

    def model_obstacle(self, model: EquityModel, starts_later: bool) -> str | None:
        return None if model.is_lognormal else "the stock is not lognormal, so there is no closed form"

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        return exact(black(claims.asset, claims.strike, claims.cumulant(model).spread(), claims.call))
