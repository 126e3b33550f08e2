"""A rate that reverts to a Brownian motion with drift: the BSVN benchmark of He and Lin (2024)."""

from typing import Any

import equinox as eqx

from jaxsir._fields import FINITE, Real, parameter
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    MOVING_MEAN,
    NOISE,
    gaussian_speed,
    level,
    long_rate,
    short_rate,
    volatility,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean


class DriftingMean(GaussianRates):
    """A Vasicek rate whose mean b is a Brownian motion with drift, with independent noise.

    dr = kappa (b - r) dt + eta dW              r(0) = r0
    db = mean_drift dt + mean_eta dW_b          b(0) = mean0
    """

    r0: Real = level(short_rate)
    kappa: Real = gaussian_speed(0.3, NOISE)
    eta: Real = volatility(0.02, NOISE)
    mean0: Real = level(long_rate, role="theta")
    mean_drift: Real = parameter(
        FINITE, bounds=(-2.0, 2.0), curve_only=True, guess=0.0, layer=MOVING_MEAN._replace(switch=False)
    )
    mean_eta: Real = volatility(0.02, MOVING_MEAN)

    def restarted(self, state: Any, now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.r0, rates.mean0), self, state)

    @property
    def gaussian(self) -> GaussianFactors:
        mean = MovingMean(k=0.0, c_b=self.mean_drift, lam=self.mean_eta)
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.mean0, mean=mean)
