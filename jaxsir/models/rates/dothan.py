"""Dothan (1978)."""

from typing import ClassVar

from jax import Array

from jaxsir._fields import FINITE, NONNEGATIVE, POSITIVE, Real, parameter
from jaxsir.models.rates.diffusion import DiffusionRates
from jaxsir.models.rates.fields import (
    NOISE,
    VOLATILITY_BOUNDS,
)


class Dothan(DiffusionRates):
    """dr = drift r dt + eta r dW from r0: a geometric Brownian motion."""

    r0: Real = parameter(POSITIVE, bounds=(1e-5, 1.0))
    drift: Real = parameter(FINITE, bounds=(-2.0, 2.0))
    eta: Real = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, layer=NOISE)

    lognormal: ClassVar[bool] = True

    def drift_at(self, r: Array) -> Array:
        return self.drift * r

    def diffusion_at(self, r: Array) -> Array:
        return self.eta * r
