"""A short rate that is linear in the variance of the stock: de Frutos and Gaton (2018)."""

from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxsir._fields import FINITE, NONNEGATIVE, Real, parameter
from jaxsir.models.rates.base import RATE_BOUNDS, RateModel
from jaxsir.models.square_root import SquareRootProcess


class VarianceLinked(RateModel):
    """r = mu + beta v, where v is Heston's variance. It has a meaning only as the `rates` of `Heston`."""

    mu: Real = parameter(FINITE, bounds=RATE_BOUNDS, curve_only=True)
    beta: Real = parameter(NONNEGATIVE, bounds=(0.0, 10.0))

    follows_variance: ClassVar[bool] = True

    @property
    def variance_loading(self) -> Real:
        return self.beta

    def log_discount(self, t: Real) -> Array:
        raise ValueError(
            "VarianceLinked rates follow the variance of a stock, so alone they have no bond prices. "
            "Use Heston(..., rates=VarianceLinked(...)) as the model."
        )

    def driven_by(self, variance: SquareRootProcess) -> RateModel:
        return _Driven(mu=self.mu, beta=self.beta, variance=variance)


class _Driven(VarianceLinked):
    variance: SquareRootProcess = eqx.field(kw_only=True)

    def log_discount(self, t: Real) -> Array:
        return self.own_log_discount(t) - self.mu * t

    def own_log_discount(self, t: Real) -> Array:
        return self.variance.log_laplace(self.beta, t)

    @property
    def label(self) -> str:
        return "VarianceLinked"
