"""The base class of the equity models, which defines what a pricing method may ask of them."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import FINITE, POSITIVE, as_real
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, Real, RealField, RealLike
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Part
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.numerics.cumulant import Cumulant


def _as_dividend(value: object, name: str) -> Array | RateModel | CashDividends:
    """Return the argument as `CashDividends`, as a deterministic curve of yields, or as an array of constant yields."""
    if isinstance(value, CashDividends):
        return value
    return as_curve(value, name) if isinstance(value, Model) else as_real(value, name)


class EquityModel(Model):
    """Base of the equity models. By default a model has no transform and no other closed form.

    F is the forward of the stock for delivery at t. Times broadcast against the model's batch.
    """

    spot: RealField = parameter(POSITIVE, in_distribution=False)
    rates: Converted[RateModel, RateModel | RealLike] = parameter(None, convert=as_rates)
    rho_sr: ClassVar[Any] = None  # a field in the models that can be correlated with their rate
    dividend: Converted[Array | RateModel | CashDividends, RealLike | RateModel | CashDividends] = parameter(
        FINITE, default=0.0, convert=_as_dividend, in_distribution=False
    )

    has_variance: ClassVar[bool] = False
    """Whether the stock's variance is random, so that a rate can follow it."""

    @property
    def equity_dynamics(self) -> EquityDynamics:
        """Return the stock's volatility, jumps and clock. They describe it fully unless its transform is a user's."""
        return EquityDynamics()

    @property
    def stocks(self) -> tuple[Self, ...]:
        return (self,)

    @property
    def has_custom_transform(self) -> bool:
        """Return whether a user's class defines the stock's distribution, so that `equity_dynamics` does not."""
        return True

    @property
    def parts(self) -> frozenset[Part]:
        changed = [Part.CHANGED] if any(each.changes() for each in self.nested()) else []
        cash = [] if self.cash_dividends is None else [Part.CASH_DIVIDENDS]
        return self.equity_dynamics.parts.union(
            changed, cash, [Part.CUSTOM_TRANSFORM] if self.has_custom_transform else []
        )

    @property
    def cash_dividends(self) -> CashDividends | None:
        """Return the cash dividends, or None if the dividend is a yield."""
        return self.dividend if isinstance(self.dividend, CashDividends) else None

    @property
    def default_loss(self) -> str:
        return "smile"

    @property
    def short_rate(self) -> RateModel:
        return self.rates

    @classmethod
    def can_correlate(cls) -> bool:
        """Return whether the class has the field `rho_sr`, and so can be correlated with its rate."""
        return any(field.name == "rho_sr" for field in dataclasses.fields(cls))

    @property
    def is_correlated(self) -> bool:
        """Return whether the stock is declared to be correlated with a random rate."""
        return self.rho_sr is not None and self.rates.dynamics.is_random

    @property
    def is_lognormal(self) -> bool:
        """Return whether ln S_t is normal under the t-forward measure. A cumulant's `spread` is then its variance."""
        return False

    @property
    def has_flat_curves(self) -> bool:
        """Return whether the rate and the dividend yield are constants."""
        return self.rates.is_constant and (not isinstance(self.dividend, RateModel) or self.dividend.is_constant)

    @property
    def has_transform(self) -> bool:
        """Return whether `cumulant` is known exactly."""
        return False

    def cumulant(self, t: Real) -> Cumulant:
        """Return the cumulant of ln(S_t/F) under the t-forward measure. This needs `has_transform`."""
        raise NotImplementedError

    @property
    def has_forward_distribution(self) -> bool:
        """Return whether `forward_distribution` is available."""
        return False

    def forward_distribution(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        """Return the convexity and the cumulant for the t years from `start`, with the stock as numeraire until then.

        The convexity is ln of the expected price at `start` of a bond of t years, over its forward price. The cumulant
        is that of the stock's return, centred as in `cumulant`. This needs `has_forward_distribution`. Without
        `has_transform`, both results are those for a rate that is independent of the stock.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        """Return the derivative of a price in today's volatility.

        A model computes it either from `sensitivities`, which holds the price's derivative in each field, or from
        `gamma`, the second derivative in the spot.
        """

    def with_vol_shift(self, shift: Real) -> Self:
        """Return the model with today's volatility, as `vega` defines it, raised by a small `shift`.

        The model is unchanged if no field holds that volatility.
        """
        return self

    def log_discount(self, t: Real) -> Array:
        return self.short_rate.log_discount(t)

    def log_carry(self, t: Real) -> Array:
        """Return minus the integral of the dividend yield over [0, t]. It is zero under cash dividends."""
        if isinstance(self.dividend, CashDividends):
            return jnp.zeros(jnp.shape(t))
        return self.dividend.log_discount(t) if isinstance(self.dividend, Model) else -self.dividend * t

    def dividends_worth(self, t: Real) -> Array:
        """Return today's value of the cash dividends up to t, if all are paid in full."""
        return jnp.zeros(()) if self.cash_dividends is None else self.cash_dividends.worth(self, t)

    def prepaid_forward(self, t: Real) -> Array:
        """Return F P(t), today's value of one share delivered at t, before any cash dividends are taken off."""
        return self.spot * jnp.exp(self.log_carry(t))

    def log_forward(self, t: Real) -> Array:
        """Return ln F for delivery at t, before any cash dividends are taken off."""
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
