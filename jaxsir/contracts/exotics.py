"""Named contracts that depend on the stock at several times."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.contracts.stock import StockContract
from jaxsir.core.checks import FINITE, NONNEGATIVE, POSITIVE, RISING, TIME, as_flag, is_traced
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, FlagField, RealField, RealLike
from jaxsir.models.base import Model
from jaxsir.models.component import Part


class Asian(StockContract):
    """A call or a put on the mean of the stock at `times`, which is paid at the last of them.

    Args:
        strike: the strike price, in the currency of the spot.
        times: increasing times, in years from today, along the last axis. A time of 0 counts today's spot.
        call: true for a call and false for a put. Like every field, it may be an array.
        geometric: true for the geometric mean and false for the arithmetic one.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> asian = js.Asian(strike=100.0, times=[0.5, 1.0])
        >>> print(f"{js.price(model, asian, js.MonteCarlo(paths=50_000, key=jax.random.key(0))):.0f}")
        8
    """

    strike: RealField = parameter(NONNEGATIVE)
    times: RealField = parameter(TIME, node_axes=1)
    call: FlagField = parameter(None, default=True, convert=as_flag)
    geometric: FlagField = parameter(None, default=False, convert=as_flag)

    dates: ClassVar = ("times",)
    joint_domains: ClassVar = {("times",): RISING}


class Autocallable(StockContract):
    """A note of unit notional that pays conditional coupons, and ends early once the stock is high enough.

    The note's level is its performance: the stock price over `initial`, and under a `MultiAsset` the lowest such ratio.
    At each time the note pays `coupon` if the level is at least `coupon_barrier`. It then ends with 1 if the level is
    at least `trigger`. If it lives to the last time, it pays 1 where the level is at least `protection`, and the level
    itself elsewhere.

    Args:
        initial: the stock's price at which the level is 1. It stays fixed when the spot moves. Under a `MultiAsset` its
            last axis runs over the assets, and is no axis of the prices.
        times: increasing times, in years from today, along the last axis.
        coupon: the amount of one coupon, such as 0.07.
        protection: the level below which the notional is at risk, such as 0.6.
        trigger: the level from which the note ends early.
        coupon_barrier: the level from which a coupon is paid. The default is `trigger`.
        memory: whether a coupon also pays those that were missed before it.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> note = js.Autocallable(initial=100.0, times=[1.0, 2.0, 3.0], coupon=0.07, protection=0.6, memory=True)
        >>> print(f"{js.price(model, note, js.MonteCarlo(paths=50_000, key=jax.random.key(0))):.2f}")
        0.97
    """

    initial: RealField = parameter(POSITIVE)
    times: RealField = parameter(TIME, node_axes=1)
    coupon: RealField = parameter(FINITE)
    protection: RealField = parameter(NONNEGATIVE)
    trigger: RealField = parameter(NONNEGATIVE, default=1.0)
    coupon_barrier: Converted[Array | None, RealLike | None] = parameter(NONNEGATIVE, default=None)
    memory: FlagField = parameter(None, default=False, convert=as_flag)

    dates: ClassVar = ("times",)
    joint_domains: ClassVar = {("times",): RISING}
    takes_several_assets: ClassVar[bool] = True

    def as_read_now(self, model: Model) -> "Autocallable":
        """Return the note itself, or under a `MultiAsset` a `WorstOfAutocallable` with an `initial` per asset."""
        if Part.SEVERAL_ASSETS not in model.parts or isinstance(self, WorstOfAutocallable):
            return self
        count, initial = len(model.stocks), self.initial
        if initial.shape[-1:] not in ((), (count,)):
            raise ValueError(
                f"Autocallable.initial has shape {initial.shape}, and the model has {count} assets: give an initial "
                "price for each asset along the last axis, or one number for all."
            )
        for_each = (jnp if is_traced(initial) else np).broadcast_to(initial, (*initial.shape[:-1], count))
        return WorstOfAutocallable(**dict(self.items()) | {"initial": for_each})


class WorstOfAutocallable(Autocallable):
    """An `Autocallable` on the worst of several assets. The last axis of `initial` runs over the assets."""

    initial: RealField = parameter(POSITIVE, node_axes=1)
