"""A rate that reverts to a mean-reverting mean: He and Lin (2024), Mellios (2001)."""

from typing import Any

import equinox as eqx
from jax import Array

from jaxsir.core.checks import FINITE, Domain, as_real, require
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    MOVING_MEAN,
    curve_rate,
    gaussian_mean_reversion,
    long_rate,
    one_factor_mean_reversion,
    one_factor_volatility,
    short_rate,
    volatility,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean

_REVERTS_IF_PRICED = Domain(
    lambda kappa, drift: (kappa != 0) | (drift == 0), "a market price of risk needs a mean reversion other than zero"
)


class StochasticMean(GaussianRates):
    """A Vasicek rate whose mean b is itself an Ornstein-Uhlenbeck process, with an independent Brownian motion.

        dr = kappa (b - r) dt + eta dW                               r(0) = r0
        db = mean_kappa (mean_theta - b) dt + mean_eta dW_b          b(0) = mean0

    The two mean reversions may be equal, zero or negative.

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        kappa: the speed of mean reversion, per year.
        eta: the normal volatility of the rate: 0.01 is 100 basis points per square root of a year.
        mean0: today's mean b, as a decimal.
        mean_kappa: the speed at which the mean reverts, per year.
        mean_theta: the rate to which the mean reverts.
        mean_eta: the volatility of the mean, in rate units per square root of a year.

    Examples:
        >>> import jaxsir as js
        >>> mean = {"mean0": 0.04, "mean_kappa": 0.25, "mean_theta": 0.05, "mean_eta": 0.02}
        >>> rates = js.StochasticMean(r0=0.03, kappa=0.8, eta=0.015, **mean)
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.03335 0.04271]
    """

    r0: RealField = curve_rate(short_rate)
    kappa: RealField = one_factor_mean_reversion()
    eta: RealField = one_factor_volatility()
    mean0: RealField = curve_rate(long_rate, role="theta")
    mean_kappa: RealField = gaussian_mean_reversion(0.1, MOVING_MEAN, second_guess=5.0, valley="fast mean")
    mean_theta: RealField = curve_rate(long_rate)
    mean_eta: RealField = volatility(0.02, MOVING_MEAN, second_guess=1.0, valley="fast mean")

    def restarted(self, state: Any, now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.r0, rates.mean0), self, state)

    @classmethod
    def from_real_world(cls, *, rate_risk_price: Real, mean_risk_price: Real, **fields: Real) -> "StochasticMean":
        """Return the risk-neutral model, from real-world `fields` and the two market prices of risk of Mellios (2001).

        They lower the drifts of r and b by `rate_risk_price` eta and `mean_risk_price` mean_eta. That is the same as
        moving `mean0` and `mean_theta`, so prices cannot tell them from those two.
        """
        model = cls(**fields)

        def mean_shift(name: str, risk_price: Real, kappa_name: str, eta: Array) -> Array:
            """Return the fall in a factor's mean that lowers its drift by `risk_price` times `eta`."""
            price, kappa = as_real(risk_price, name), getattr(model, kappa_name)
            require(FINITE, **{name: price})
            drift = price * eta
            require(_REVERTS_IF_PRICED, **{kappa_name: kappa, f"{name} times its volatility": drift})
            return drift / (kappa + ((kappa == 0) & (drift == 0)))  # 0/0 counts as 0

        of_rate = mean_shift("rate_risk_price", rate_risk_price, "kappa", model.eta)
        of_mean = mean_shift("mean_risk_price", mean_risk_price, "mean_kappa", model.mean_eta)
        return model.replace(mean0=model.mean0 - of_rate, mean_theta=model.mean_theta - of_rate - of_mean)

    @property
    def gaussian(self) -> GaussianFactors:
        mean = MovingMean(k=self.mean_kappa, c_b=self.mean_kappa * self.mean_theta, lam=self.mean_eta)
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.mean0, mean=mean)
