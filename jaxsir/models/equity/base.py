"""The questions that a pricing method may ask an equity model."""

import abc
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsir._fields import CORRELATION, FINITE, POSITIVE, Real, as_real, parameter
from jaxsir.models.base import Model
from jaxsir.models.rates.base import RateModel
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.numerics.cumulant import Cumulant

CORRELATION_BOUNDS = (-0.999, 0.999)


def _as_dividend(value: Any, name: str) -> Any:
    return as_curve(value, name) if isinstance(value, Model) else as_real(value, name)


class EquityModel(Model):
    """Base of the equity models. F is the forward of the stock for delivery at t."""

    spot: Real = parameter(POSITIVE)
    rates: RateModel = parameter(None, convert=as_rates)
    rho_sr: Real | None = parameter(CORRELATION, default=None, bounds=CORRELATION_BOUNDS)
    dividend: Real = parameter(FINITE, default=0.0, convert=_as_dividend)

    @property
    def short_rate(self) -> RateModel:
        return self.rates

    @property
    def is_correlated(self) -> bool:
        """Whether the stock is declared to be correlated with a random rate."""
        return self.rho_sr is not None and self.rates.dynamics.is_random

    @property
    def is_lognormal(self) -> bool:
        """Whether ln S_t is normal under the t-forward measure."""
        return False

    @property
    @abc.abstractmethod
    def has_transform(self) -> bool:
        """Whether `cumulant` is known exactly."""

    @abc.abstractmethod
    def cumulant(self, t: Real) -> Cumulant:
        """The cumulant of ln(S_t/F) under the t-forward measure. Needs `has_transform`."""

    def total_variance(self, t: Real) -> Array:
        """The variance of ln S_t. Needs `is_lognormal`."""
        raise NotImplementedError

    @abc.abstractmethod
    def vega(self, sensitivities: Self) -> Array:
        """The derivative in today's volatility, from the derivatives in the fields."""

    def log_discount(self, t: Real) -> Array:
        return self.short_rate.log_discount(t)

    def log_carry(self, t: Real) -> Array:
        """The logarithm of the share of the spot that is left once dividends up to t are paid."""
        return self.dividend.log_discount(t) if isinstance(self.dividend, Model) else -self.dividend * t

    def prepaid_forward(self, t: Real) -> Array:
        """Today's value of one share delivered at t: F P(t)."""
        return self.spot * jnp.exp(self.log_carry(t))

    def log_forward(self, t: Real) -> Array:
        return jnp.log(self.spot) + self.log_carry(t) - self.log_discount(t)

    def bumped(self, shift: Real) -> Self:
        return self.replace(rates=self.rates.bumped(shift))

    @property
    def label(self) -> str:
        kind = "correlated " if self.is_correlated else ""
        return f"{type(self).__name__} with {kind}{self.rates.label} rates"
