"""The base of the Gaussian rate models, and the form in which they give their parameters."""

import abc
from typing import ClassVar

from jax import Array

from jaxsir.core.types import Real
from jaxsir.models.base import RateModel
from jaxsir.models.gaussian_moments import GaussianFactors, MovingMean
from jaxsir.models.rates.gaussian_steps import GaussianFactor, OneGaussianFactor
from jaxsir.numerics.cumulant import Cumulant, Normal

__all__ = ["GaussianFactors", "GaussianRates", "MovingMean"]


class GaussianRates(RateModel):
    """Base of the public Gaussian models, which only name the parameters."""

    has_transform: ClassVar[bool] = True
    has_forward_distribution: ClassVar[bool] = True
    formulas: ClassVar = ("log_discount", "cumulant", "forward_distribution", "factor")

    @property
    @abc.abstractmethod
    def gaussian(self) -> GaussianFactors:
        """Return the model's parameters in the common Gaussian form, from which all its formulas follow."""

    def log_discount(self, t: Real) -> Array:
        return self.gaussian.log_discount(t)

    @property
    def factor(self) -> GaussianFactor:
        return (OneGaussianFactor if self.gaussian.mean is None else GaussianFactor)(self.gaussian)

    def cumulant(self, t: Real) -> Cumulant:
        return Normal(self.gaussian.integral_variance(t))

    def forward_distribution(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        factors = self.gaussian
        loadings = factors.loadings(t)
        variance = factors.after(start).integral_variance(t) + factors.state_variance(start, *loadings)
        return -factors.state_covariance(start, *loadings), Normal(variance)
