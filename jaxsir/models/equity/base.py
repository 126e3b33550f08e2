"""The questions that a pricing method may ask an equity model."""

import abc
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsir._fields import CORRELATION, FINITE, POSITIVE, Real, as_real, parameter
from jaxsir.models.base import Model
from jaxsir.models.rates.base import RateModel
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.models.square_root import SquareRootProcess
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
        """Whether ln S_t is normal under the t-forward measure, so that a cumulant's `spread` is its variance."""
        return False

    @property
    @abc.abstractmethod
    def has_transform(self) -> bool:
        """Whether `cumulant` is known exactly."""

    @abc.abstractmethod
    def cumulant(self, t: Real) -> Cumulant:
        """The cumulant of ln(S_t/F) under the t-forward measure. Needs `has_transform`."""

    @property
    def has_forward_law(self) -> bool:
        rates = self.rates.dynamics
        return not rates.is_random or rates.follows_variance or rates.has_forward_law

    @abc.abstractmethod
    def forward_law(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        """The t years from `start`, with the stock as numeraire until then. Needs `has_forward_law`.

        Returns ln of the bond's expected price at the start over its forward price, and the cumulant of the stock's
        return, centred as in `cumulant`. Without `has_transform`, both are those of an independent rate.
        """

    @property
    def constant_volatility(self) -> Real:
        """None if the volatility is random."""
        return None

    @property
    def variance(self) -> SquareRootProcess | None:
        """The variance of the stock, if it is a square-root process."""
        return None

    @property
    def variance_correlation(self) -> Real | None:
        return None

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

    def restarted(self, rate: Any, variance: Any, shift: Real, dividend: Real) -> Self:
        """The model from states of its factors, with a constant for the deterministic part of the rate."""
        own = self.rates.dynamics
        if own.follows_variance:
            rates = own.replace(mu=shift)
        else:
            rates = own.restarted(rate).bumped(shift) if own.is_random else shift
        return self.replace(rates=rates, dividend=dividend)

    def bumped(self, shift: Real) -> Self:
        return self.replace(rates=self.rates.bumped(shift))

    @property
    def label(self) -> str:
        kind = "correlated " if self.is_correlated else ""
        return f"{type(self).__name__} with {kind}{self.rates.label} rates"
