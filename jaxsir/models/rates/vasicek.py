"""Vasicek (1977)."""

from typing import Any

import equinox as eqx

from jaxsir._fields import Real
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    NOISE,
    gaussian_speed,
    level,
    long_rate,
    short_rate,
    volatility,
)
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates
from jaxsir.models.steps import real_or_steps


class Vasicek(GaussianRates):
    """dr = kappa (theta - r) dt + eta dW from r0. `kappa` may be zero or negative, and `eta` zero or `Steps`.

    >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    >>> print(f"{js.discount(rates, 5.0):.6f}")
    0.834287
    """

    r0: Real = level(short_rate)
    kappa: Real = gaussian_speed(0.3, NOISE)
    theta: Real = level(long_rate)
    eta: Real = volatility(0.02, NOISE, convert=real_or_steps)

    def restarted(self, state: Any, now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.r0, rates.eta), self, (state, self.gaussian.after(now).eta))

    @property
    def gaussian(self) -> GaussianFactors:
        return GaussianFactors(r0=self.r0, a=self.kappa, eta=self.eta, b0=self.theta)
