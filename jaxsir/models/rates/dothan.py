"""The lognormal short rate of Dothan (1978)."""

from typing import ClassVar

from jax import Array

from jaxsir.core.checks import FINITE, NONNEGATIVE, POSITIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import RealField
from jaxsir.models.rates.diffusion import DiffusionRates
from jaxsir.models.rates.fields import (
    RANDOM_RATE,
    VOLATILITY_BOUNDS,
)


class Dothan(DiffusionRates):
    """dr = drift r dt + eta r dW from r0: a geometric Brownian motion.

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        drift: the rate's relative growth, per year.
        eta: the rate's lognormal volatility, as a decimal.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Dothan(r0=0.03, drift=0.02, eta=0.2)
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.0303 0.0324]
    """

    r0: RealField = parameter(POSITIVE, bounds=(1e-5, 1.0))
    drift: RealField = parameter(FINITE, bounds=(-2.0, 2.0))
    eta: RealField = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, feature=RANDOM_RATE)

    lognormal: ClassVar[bool] = True

    def drift_at(self, r: Array) -> Array:
        return self.drift * r

    def diffusion_at(self, r: Array) -> Array:
        return self.eta * r
