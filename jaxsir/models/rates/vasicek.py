"""Vasicek (1977)."""

from jaxsir._fields import FINITE, NONNEGATIVE, Real, parameter
from jaxsir.models.rates.base import RATE_BOUNDS, SPEED_BOUNDS, VOLATILITY_BOUNDS
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates


class Vasicek(GaussianRates):
    """dr = kappa (theta - r) dt + eta dW from r0. `kappa` and `eta` may be zero.

    >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    >>> print(f"{js.discount(rates, 5.0):.6f}")
    0.834287
    """

    r0: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    kappa: Real = parameter(NONNEGATIVE, bounds=SPEED_BOUNDS)
    theta: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    eta: Real = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS)

    @property
    def gaussian(self) -> GaussianFactors:
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.theta)
