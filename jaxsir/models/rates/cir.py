"""The square-root short rate of Cox, Ingersoll and Ross (1985)."""

from typing import ClassVar

from jax import Array

from jaxsir.core.checks import NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    RANDOM_RATE,
    mean_reversion,
    volatility,
)
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant


class CIR(RateModel):
    """dr = kappa (theta - r) dt + eta sqrt(r) dW from r0. The Feller condition need not hold.

    Args:
        r0: today's short rate, as a continuously compounded decimal.
        kappa: the speed of mean reversion, per year.
        theta: the rate to which it reverts.
        eta: the volatility parameter. The rate's normal volatility is eta sqrt(r).

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.03, kappa=0.5, theta=0.04, eta=0.06)
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.03212 0.03783]
    """

    r0: RealField = parameter(NONNEGATIVE, bounds=(0.0, 1.0), guess=lambda market: max(market.short_rate, 0.005))
    kappa: RealField = mean_reversion(0.3, RANDOM_RATE)
    theta: RealField = parameter(NONNEGATIVE, bounds=(0.0, 1.0), guess=lambda market: max(market.long_rate, 0.005))
    eta: RealField = volatility(0.1, RANDOM_RATE)

    has_transform: ClassVar[bool] = True
    has_forward_distribution: ClassVar[bool] = True
    formulas: ClassVar = ("log_discount", "cumulant", "forward_distribution", "factor")

    @property
    def square_root(self) -> SquareRootProcess:
        return SquareRootProcess(self.r0, self.kappa, self.theta, self.eta)

    @property
    def factor(self) -> SquareRootProcess:
        return self.square_root

    def log_discount(self, t: Real) -> Array:
        return self.square_root.log_laplace(1.0, t)

    def cumulant(self, t: Real) -> Cumulant:
        return self.square_root.cumulant(t, rate=1.0)

    def forward_distribution(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        return self.square_root.convexity(1.0, start, t), self.square_root.cumulant(t, rate=1.0, start=start)
