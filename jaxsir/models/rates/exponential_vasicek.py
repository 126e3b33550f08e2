"""A rate whose logarithm is an Ornstein-Uhlenbeck process."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import FINITE, NONNEGATIVE, POSITIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import RealField
from jaxsir.models.rates.diffusion import DiffusionRates
from jaxsir.models.rates.fields import (
    MEAN_REVERSION_BOUNDS,
    RANDOM_RATE,
    VOLATILITY_BOUNDS,
)


class ExponentialVasicek(DiffusionRates):
    """dr = r (theta - kappa ln r) dt + eta r dW from r0, so ln r reverts to (theta - eta^2/2)/kappa.

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        kappa: the speed of mean reversion, per year.
        theta: the drift of r over r where r is 1, per year. It is negative for usual rates.
        eta: the rate's lognormal volatility, as a decimal.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.ExponentialVasicek(r0=0.03, kappa=0.4, theta=-1.2, eta=0.4)
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.03267 0.04087]
    """

    r0: RealField = parameter(POSITIVE, bounds=(1e-5, 1.0))
    kappa: RealField = parameter(NONNEGATIVE, bounds=MEAN_REVERSION_BOUNDS, feature=RANDOM_RATE._replace(switch=False))
    theta: RealField = parameter(FINITE, bounds=(-200.0, 5.0))
    eta: RealField = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, feature=RANDOM_RATE)

    lognormal: ClassVar[bool] = True

    def drift_at(self, r: Array) -> Array:
        return r * (self.theta - self.kappa * jnp.log(r))

    def diffusion_at(self, r: Array) -> Array:
        return self.eta * r
