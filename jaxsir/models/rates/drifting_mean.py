"""A rate that reverts to a Brownian motion with drift: the BSVN benchmark of He and Lin (2024)."""

from typing import Any

import equinox as eqx

from jaxsir.core.checks import FINITE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    MOVING_MEAN,
    curve_rate,
    long_rate,
    one_factor_mean_reversion,
    one_factor_volatility,
    short_rate,
    volatility,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean


class DriftingMean(GaussianRates):
    """A Vasicek rate whose mean b is an independent Brownian motion with drift.

        dr = kappa (b - r) dt + eta dW              r(0) = r0
        db = mean_drift dt + mean_eta dW_b          b(0) = mean0

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        kappa: the speed of mean reversion, per year.
        eta: the normal volatility of the rate: 0.01 is 100 basis points per square root of a year.
        mean0: today's mean b, as a decimal.
        mean_drift: the drift of the mean, in rate units per year.
        mean_eta: the volatility of the mean, in rate units per square root of a year.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.DriftingMean(r0=0.03, kappa=0.8, eta=0.015, mean0=0.04, mean_drift=0.001, mean_eta=0.005)
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.03321 0.04223]
    """

    r0: RealField = curve_rate(short_rate)
    kappa: RealField = one_factor_mean_reversion()
    eta: RealField = one_factor_volatility()
    mean0: RealField = curve_rate(long_rate, role="theta")
    mean_drift: RealField = parameter(
        FINITE, bounds=(-2.0, 2.0), curve_only=True, guess=0.0, feature=MOVING_MEAN._replace(switch=False)
    )
    mean_eta: RealField = volatility(0.02, MOVING_MEAN)

    def restarted(self, state: Any, now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.r0, rates.mean0), self, state)

    @property
    def gaussian(self) -> GaussianFactors:
        mean = MovingMean(k=0.0, c_b=self.mean_drift, lam=self.mean_eta)
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.mean0, mean=mean)
