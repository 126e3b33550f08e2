"""A rate whose logarithm is an Ornstein-Uhlenbeck process."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsir._fields import FINITE, NONNEGATIVE, POSITIVE, Real, parameter
from jaxsir.models.rates.diffusion import DiffusionRates
from jaxsir.models.rates.fields import (
    NOISE,
    SPEED_BOUNDS,
    VOLATILITY_BOUNDS,
)


class ExponentialVasicek(DiffusionRates):
    """dr = r (theta - kappa ln r) dt + eta r dW from r0, so ln r reverts to (theta - eta^2/2)/kappa."""

    r0: Real = parameter(POSITIVE, bounds=(1e-5, 1.0))
    kappa: Real = parameter(NONNEGATIVE, bounds=SPEED_BOUNDS, layer=NOISE._replace(switch=False))
    theta: Real = parameter(FINITE, bounds=(-200.0, 5.0))
    eta: Real = parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, layer=NOISE)

    lognormal: ClassVar[bool] = True

    def drift_at(self, r: Array) -> Array:
        return r * (self.theta - self.kappa * jnp.log(r))

    def diffusion_at(self, r: Array) -> Array:
        return self.eta * r
