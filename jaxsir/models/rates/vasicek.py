"""Vasicek (1977)."""

from jaxsir._fields import Real
from jaxsir.models.rates.fields import (
    NOISE,
    level,
    long_rate,
    short_rate,
    speed,
    volatility,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates


class Vasicek(GaussianRates):
    """dr = kappa (theta - r) dt + eta dW from r0. `kappa` and `eta` may be zero.

    >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    >>> print(f"{js.discount(rates, 5.0):.6f}")
    0.834287
    """

    r0: Real = level(short_rate)
    kappa: Real = speed(0.3, NOISE)
    theta: Real = level(long_rate)
    eta: Real = volatility(0.02, NOISE)

    @property
    def gaussian(self) -> GaussianFactors:
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.theta)
