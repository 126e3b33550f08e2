"""Cox, Ingersoll and Ross (1985)."""

from typing import ClassVar

from jax import Array

from jaxsir._fields import NONNEGATIVE, Real, parameter
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    NOISE,
    speed,
    volatility,
)
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant


class CIR(RateModel):
    """dr = kappa (theta - r) dt + eta sqrt(r) dW from r0. The Feller condition need not hold."""

    r0: Real = parameter(NONNEGATIVE, bounds=(0.0, 1.0), guess=lambda market: max(market.short_rate, 0.005))
    kappa: Real = speed(0.3, NOISE)
    theta: Real = parameter(NONNEGATIVE, bounds=(0.0, 1.0), guess=lambda market: max(market.long_rate, 0.005))
    eta: Real = volatility(0.1, NOISE)

    has_transform: ClassVar[bool] = True
    has_forward_law: ClassVar[bool] = True
    formulas: ClassVar = ("log_discount", "cumulant", "forward_law", "factor")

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

    def forward_law(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        return self.square_root.convexity(1.0, start, t), self.square_root.cumulant(t, rate=1.0, start=start)
