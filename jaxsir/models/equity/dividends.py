"""Dividends of known amounts."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxsir.core.checks import NONNEGATIVE, POSITIVE, RISING, Domain
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import Model
from jaxsir.models.component import Component

_AFTER_TODAY = Domain(POSITIVE.holds, "an ex-date must be after today, since the spot is without earlier dividends")
_SAME_TIME = 1e-12  # two ways to work out one date can differ by this


class CashDividends(Component):
    """Dividends in cash. At each of `times` the stock falls by the amount, but not below zero, where it then stays.

    Pass it as `dividend`. The volatility is that of the whole stock, dividends to come included. A contract that
    expires on an ex-date sees the stock ex-dividend, and an `American` may be exercised just before that. The last
    axis of both fields runs over the dividends.

    Args:
        times: the ex-dates, increasing, in years from today.
        amounts: the dividends per share, in the currency of the spot.

    Examples:
        >>> import jaxsir as js
        >>> dividends = js.CashDividends(times=[0.25, 0.75], amounts=[2.0, 2.0])
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05, dividend=dividends)
        >>> print(f"{js.forward(model, 1.0):.3f} {js.price(model, js.American(strike=100.0, expiry=1.0)):.3f}")
        101.026 8.410
    """

    times: RealField = parameter(_AFTER_TODAY, node_axes=1)
    amounts: RealField = parameter(NONNEGATIVE, node_axes=1)

    joint_domains: ClassVar = {("times",): RISING}
    formulas: ClassVar = ("due_by", "worth")

    def __check_init__(self) -> None:
        if self.times.shape[-1] != self.amounts.shape[-1]:
            raise ValueError(
                f"CashDividends has {self.times.shape[-1]} times and {self.amounts.shape[-1]} amounts: "
                "give one amount for each time."
            )

    @jax.numpy_rank_promotion("allow")
    def due_by(self, t: Real) -> Bool[Array, "*batch dividends"]:
        """Return whether each dividend has been paid by the time t, along a new last axis."""
        return self.times <= jnp.asarray(t)[..., None] + _SAME_TIME

    @jax.numpy_rank_promotion("allow")
    def worth(self, rates: Model, t: Real) -> Array:
        """Return today's value of the dividends paid by t, if all are paid in full, discounted under `rates`."""
        shape = jnp.broadcast_shapes(self.shape, rates.shape)
        times = jnp.moveaxis(jnp.broadcast_to(self.times, (*shape, self.times.shape[-1])), -1, 0)
        paid = self.due_by(t) * self.amounts
        discounts = jnp.moveaxis(jnp.exp(rates.log_discount(times)), 0, -1)
        return (paid * discounts).sum(-1)
