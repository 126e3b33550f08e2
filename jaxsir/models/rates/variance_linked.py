"""A short rate that is linear in the variance of the stock: de Frutos and Gaton (2018)."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    RANDOM_RATE,
    curve_rate,
    short_rate,
)
from jaxsir.models.square_root import SquareRootProcess


class VarianceLinked(RateModel):
    """r = mu + beta v, where v is the stock's variance (de Frutos and Gaton, 2018).

    It has a meaning only as the `rates` of `Heston`, or of `DoubleHeston`, where v is the sum of the factors.

    Args:
        mu: the rate at a variance of zero, as a decimal.
        beta: what a unit of variance adds to it.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.VarianceLinked(mu=0.01, beta=0.5)
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=rates)
        >>> print(js.zero_rate(model, [0.0, 10.0]).round(5))
        [0.03    0.02982]
    """

    mu: RealField = curve_rate(short_rate, role="r0")
    beta: RealField = parameter(NONNEGATIVE, bounds=(0.0, 10.0), guess=0.1, feature=RANDOM_RATE)

    follows_variance: ClassVar[bool] = True
    short_rate_field: ClassVar[str] = "mu"
    formulas: ClassVar = ("log_discount",)

    @property
    def variance_loading(self) -> Real:
        return self.beta

    def log_discount(self, t: Real) -> Array:
        raise ValueError(
            "VarianceLinked rates follow the variance of a stock, so alone they have no bond prices. "
            "Use Heston(..., rates=VarianceLinked(...)) as the model."
        )

    def driven_by(self, variances: tuple[SquareRootProcess, ...]) -> RateModel:
        return _Driven(mu=self.mu, beta=self.beta, variances=variances)


class _Driven(VarianceLinked):
    """`VarianceLinked` rates together with the variance factors that they follow, so that they can price bonds."""

    variances: tuple[SquareRootProcess, ...] = eqx.field(kw_only=True)

    def log_discount(self, t: Real) -> Array:
        return self.unshifted_log_discount(t) - self.mu * t

    def unshifted_log_discount(self, t: Real) -> Array:
        return jnp.asarray(sum(variance.log_laplace(self.beta, t) for variance in self.variances))

    @property
    def label(self) -> str:
        return "VarianceLinked"
