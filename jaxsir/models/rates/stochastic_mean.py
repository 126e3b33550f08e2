"""A rate that reverts to a mean-reverting mean: He and Lin (2024), Mellios (2001)."""

from jaxsir._fields import FINITE, NONNEGATIVE, Real, parameter
from jaxsir.models.rates.base import RATE_BOUNDS, SPEED_BOUNDS, VOLATILITY_BOUNDS
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean


class StochasticMean(GaussianRates):
    """A Vasicek rate whose mean b is itself an Ornstein-Uhlenbeck process, with independent noise.

        dr = kappa (b - r) dt + eta dW                               r(0) = r0
        db = mean_kappa (mean_theta - b) dt + mean_eta dW_b          b(0) = mean0

    The two speeds may be equal or zero.
    """

    r0: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    kappa: Real = parameter(NONNEGATIVE, bounds=SPEED_BOUNDS)
    eta: Real = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS)
    mean0: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    mean_kappa: Real = parameter(NONNEGATIVE, bounds=SPEED_BOUNDS)
    mean_theta: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    mean_eta: Real = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS)

    @property
    def gaussian(self) -> GaussianFactors:
        mean = MovingMean(k=self.mean_kappa, c_b=self.mean_kappa * self.mean_theta, lam=self.mean_eta)
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.mean0, mean=mean)
