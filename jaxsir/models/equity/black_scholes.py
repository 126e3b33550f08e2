"""Constant volatility, with any short rate."""

from typing import Self

from jax import Array

from jaxsir._fields import NONNEGATIVE, Real, parameter
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.cumulant import Cumulant, IndependentSum, Normal


class BlackScholes(EquityModel):
    """dS/S = (r - q) dt + sigma dW, with r from `rates` and q from `dividend` (a yield or a `ZeroCurve`).

    `rho_sr` is the correlation of W with the noise of the rate. `None` declares independence and selects
    the affine formulas; any number, 0.0 included, selects the correlated ones.

    >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=0.3)
    >>> print(f"{js.price(model, js.European(strike=100.0, expiry=5.0)):.4f}")
    26.1100
    """

    sigma: Real = parameter(NONNEGATIVE, bounds=(0.0, 5.0))

    def __check_init__(self) -> None:
        if self.rates.dynamics.follows_variance:
            raise ValueError(
                "BlackScholes.rates is VarianceLinked, which needs a stochastic variance. "
                "Use Heston, or another rate model."
            )

    @property
    def is_lognormal(self) -> bool:
        rates = self.rates.dynamics
        return not rates.is_random or rates.gaussian is not None

    @property
    def has_transform(self) -> bool:
        return self.is_lognormal or (self.rates.dynamics.has_transform and not self.is_correlated)

    @property
    def constant_volatility(self) -> Real:
        return self.sigma

    def cumulant(self, t: Real) -> Cumulant:
        rates = self.rates.dynamics
        return self._with_stock(rates.cumulant(t) if rates.is_random else Normal(0.0), t)

    def forward_law(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        rates = self.rates.dynamics
        convexity, cumulant = rates.forward_law(start, t) if rates.is_random else (0.0, Normal(0.0))
        if self.rho_sr is not None and (factors := rates.gaussian) is not None:
            convexity -= self.rho_sr * self.sigma * factors.eta * factors.rate_loading(start) * factors.rate_loading(t)
        return convexity, self._with_stock(cumulant, t)

    def _with_stock(self, rates: Cumulant, t: Real) -> Cumulant:
        variance = self.sigma**2 * t
        if self.rho_sr is not None and (factors := self.rates.dynamics.gaussian) is not None:
            variance += 2 * self.rho_sr * self.sigma * factors.integral_covariance(t)
        return Normal(variance + rates.spread()) if self.is_lognormal else IndependentSum(Normal(variance), rates)

    def vega(self, sensitivities: Self) -> Array:
        return sensitivities.sigma
