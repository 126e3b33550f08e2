"""The questions that a pricing method may ask an equity model."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.fields import FINITE, POSITIVE, as_real, parameter
from jaxsir.core.types import Converted, Real, RealField, RealLike
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Part
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.numerics.cumulant import Cumulant


def _as_dividend(value: object, name: str) -> Any:
    if isinstance(value, CashDividends):
        return value
    return as_curve(value, name) if isinstance(value, Model) else as_real(value, name)


class EquityModel(Model):
    """Base of the equity models. F is the forward of the stock for delivery at t. The defaults grant nothing."""

    spot: RealField = parameter(POSITIVE, in_distribution=False)
    rates: Converted[RateModel, RateModel | RealLike] = parameter(None, convert=as_rates)
    rho_sr: ClassVar[Any] = None  # a field in the models that can be correlated with their rate
    dividend: Converted[Array | RateModel | CashDividends, RealLike | RateModel | CashDividends] = parameter(
        FINITE, default=0.0, convert=_as_dividend, in_distribution=False
    )

    has_variance: ClassVar[bool] = False
    """Whether its variance is random, so that a rate can follow it."""

    @property
    def equity_dynamics(self) -> EquityDynamics:
        """The stock's own noise. It is the whole of it only if `parts` has no CUSTOM_LAW."""
        return EquityDynamics()

    @property
    def stocks(self) -> tuple[Self, ...]:
        return (self,)

    @property
    def has_custom_transform(self) -> bool:
        return True

    @property
    def parts(self) -> frozenset[Part]:
        changed = [Part.CHANGED] if any(each.changes() for each in self.nested()) else []
        cash = [] if self.cash_dividends is None else [Part.CASH_DIVIDENDS]
        return self.equity_dynamics.parts.union(changed, cash, [Part.CUSTOM_LAW] if self.has_custom_transform else [])

    @property
    def cash_dividends(self) -> CashDividends | None:
        return self.dividend if isinstance(self.dividend, CashDividends) else None

    @property
    def default_loss(self) -> str:
        return "smile"

    @property
    def short_rate(self) -> RateModel:
        return self.rates

    @classmethod
    def can_correlate(cls) -> bool:
        return any(field.name == "rho_sr" for field in dataclasses.fields(cls))

    @property
    def is_correlated(self) -> bool:
        """Whether the stock is declared to be correlated with a random rate."""
        return self.rho_sr is not None and self.rates.dynamics.is_random

    @property
    def is_lognormal(self) -> bool:
        """Whether ln S_t is normal under the t-forward measure, so that a cumulant's `spread` is its variance."""
        return False

    @property
    def has_flat_curves(self) -> bool:
        """Whether the rate and the dividend yield are constants."""
        return self.rates.is_constant and (not isinstance(self.dividend, RateModel) or self.dividend.is_constant)

    @property
    def has_transform(self) -> bool:
        """Whether `cumulant` is known exactly."""
        return False

    def cumulant(self, t: Real) -> Cumulant:
        """The cumulant of ln(S_t/F) under the t-forward measure. Needs `has_transform`."""
        raise NotImplementedError

    @property
    def has_forward_distribution(self) -> bool:
        return False

    def forward_distribution(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        """The t years from `start`, with the stock as numeraire until then. Needs `has_forward_distribution`.

        Returns ln of the bond's expected price at the start over its forward price, and the cumulant of the stock's
        return, centred as in `cumulant`. Without `has_transform`, both are those of an independent rate.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        """The derivative in today's volatility, from those in the fields or from the second in the spot."""

    def with_vol_shift(self, shift: Real) -> Self:
        """Return the model with today's volatility raised by a small shift, if a field holds it. It matches `vega`."""
        return self

    def log_discount(self, t: Real) -> Array:
        return self.short_rate.log_discount(t)

    def log_carry(self, t: Real) -> Array:
        """The logarithm of the share of the spot that is left once the dividend yield up to t is paid."""
        if isinstance(self.dividend, CashDividends):
            return jnp.zeros(jnp.shape(t))
        return self.dividend.log_discount(t) if isinstance(self.dividend, Model) else -self.dividend * t

    def dividends_worth(self, t: Real) -> Array:
        """Today's value of the cash dividends up to t, if all are paid in full."""
        return jnp.zeros(()) if self.cash_dividends is None else self.cash_dividends.worth(self, t)

    def prepaid_forward(self, t: Real) -> Array:
        """Today's value of one share delivered at t, F P(t), before any cash dividends are taken off."""
        return self.spot * jnp.exp(self.log_carry(t))

    def log_forward(self, t: Real) -> Array:
        return jnp.log(self.spot) + self.log_carry(t) - self.log_discount(t)

    def bumped(self, shift: Real) -> Self:
        return self.replace(rates=self.rates.bumped(shift))

    def aged(self, elapsed: Real) -> Self:
        if self.cash_dividends is None:
            return self
        return eqx.tree_at(lambda model: model.dividend.times, self, self.cash_dividends.times - elapsed)

    @property
    def label(self) -> str:
        kind = "correlated " if self.is_correlated else ""
        extras = ", ".join(part for part in (Part.JUMPS, Part.CLOCK, Part.CASH_DIVIDENDS) if part in self.parts)
        return f"{type(self).__name__} with {extras}{' and ' if extras else ''}{kind}{self.rates.label} rates"
