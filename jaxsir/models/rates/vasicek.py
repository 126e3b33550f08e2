"""The Gaussian short rate of Vasicek (1977)."""

from typing import Any

import equinox as eqx
from jax import Array

from jaxsir.core.types import Converted, Real, RealField, RealLike
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    curve_rate,
    long_rate,
    one_factor_mean_reversion,
    one_factor_volatility,
    short_rate,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates
from jaxsir.models.steps import Steps, real_or_steps


class Vasicek(GaussianRates):
    """dr = kappa (theta - r) dt + eta dW from r0.

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        kappa: the speed of mean reversion, per year. It may be zero or negative.
        theta: the rate to which it reverts.
        eta: the normal volatility of the rate: 0.01 is 100 basis points per square root of a year. It may be zero, or
            `Steps`.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(f"{js.discount(rates, 5.0):.6f}")
        0.834287
    """

    r0: RealField = curve_rate(short_rate)
    kappa: RealField = one_factor_mean_reversion()
    theta: RealField = curve_rate(long_rate)
    eta: Converted[Array | Steps, RealLike | Steps] = one_factor_volatility(convert=real_or_steps)

    def restarted(self, state: Any, now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.r0, rates.eta), self, (state, self.gaussian.after(now).eta))

    @property
    def gaussian(self) -> GaussianFactors:
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.theta)
