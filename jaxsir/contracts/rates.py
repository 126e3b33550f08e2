"""Caps, floors, swaptions and Bermudan swaptions of unit notional, on the simple rate of the model's own curve."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.contracts.base import Contract
from jaxsir.core.checks import FINITE, POSITIVE, TIME, Domain, as_flag, is_traced
from jaxsir.core.fields import parameter
from jaxsir.core.types import FlagField, Real, RealField

_TRACED_PERIODS = 128


def _is_whole_periods(length: Array, period: Array) -> Array:
    """Return whether `length` is a whole number of periods, one or more, to 1e-4 of one. The arguments broadcast."""
    count = length / period
    return (count > 0.5) & (abs((count + 0.5) % 1 - 0.5) < 1e-4)


_POSITIVE_GROWTH = Domain(
    lambda strike, period: 1 + strike * period > 0, "a rate cannot be below -1/period; give it as a decimal"
)

_BASIS = Domain(lambda basis: (basis == 360) | (basis == 365), "the days of a year's accrual must be 360 or 365")


class Schedule(NamedTuple):
    """The periods of a contract, along a new first axis of length `max_periods`.

    The entries after the last period are padding, and repeat its dates.
    """

    start: Float[Array, " periods *batch"]
    end: Float[Array, " periods *batch"]
    live: Bool[Array, " periods *batch"]
    """Whether the entry is a real period, and not padding."""
    last: Bool[Array, " periods *batch"]
    """Whether the entry is the last real period."""


class Periodic(Contract):
    """A contract on consecutive periods of equal length."""

    strike: RealField = parameter(FINITE)
    period: RealField = parameter(POSITIVE)
    basis: RealField = parameter(_BASIS, default=365.0)
    """The days in a year of accrual. With 360, as for most floating rates, a period accrues 365/360 of its years."""
    max_periods: int | None = eqx.field(default=None, static=True, kw_only=True)
    """The fixed length of a schedule's arrays. It follows from concrete dates; for traced ones the default is 128."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_traced(self._ends_and_period()):
            self.max_periods = self.max_periods or _TRACED_PERIODS
            return
        _ = self.shape  # this raises a clear error if the fields do not broadcast
        start, end, period = map(np.asarray, self._ends_and_period())
        with np.errstate(all="ignore"):
            counts = np.round((end - start) / period)
        needed = int(np.max(counts, where=np.isfinite(counts), initial=1))
        # Rounding up to a power of two lets many schedules share one compiled program.
        self.max_periods = max(self.max_periods or 8, 1 << (needed - 1).bit_length())

    @abc.abstractmethod
    def _ends_and_period(self) -> tuple[Real, Real, Real]:
        """Return the start of the first period, the end of the last period, and the length of a period, in years."""

    @property
    def count(self) -> Array:
        """Return the number of periods, as floats."""
        start, end, period = self._ends_and_period()
        return jnp.round((end - start) / period)

    @property
    def accrual(self) -> Array:
        """Return the accrual fraction of a period, which is what a rate of 1 pays in it."""
        return self.period * (365 / lax.stop_gradient(self.basis))

    def is_valid(self) -> Array:
        return super().is_valid() & (self.count <= (self.max_periods or 0))

    def schedule(self, ndim: int) -> Schedule:
        """Return the periods along a new first axis, which is followed by `ndim` batch axes."""
        start, end, _ = self._ends_and_period()
        index = jnp.arange(self.max_periods or 0).reshape(-1, *[1] * ndim)
        length = (end - start) / self.count
        position = jnp.minimum(index, self.count - 1)
        return Schedule(
            start=start + position * length,
            end=start + (position + 1) * length,
            live=index < self.count,
            last=index == self.count - 1,
        )


class CapOrFloor(Periodic):
    """Base of `Cap` and `Floor`: a strip of options on the simple rate of each period from `start` to `maturity`."""

    start: RealField = parameter(TIME)
    maturity: RealField = parameter(TIME)

    pays_above: ClassVar[bool]
    """Whether the contract pays when the rate is above the strike, as a cap does."""
    dates: ClassVar = ("start", "maturity")
    joint_domains: ClassVar = {
        ("start", "maturity", "period"): Domain(
            lambda start, maturity, period: _is_whole_periods(maturity - start, period),
            "the maturity must be a whole number of periods, one or more, after the start",
        ),
        ("strike", "period"): _POSITIVE_GROWTH,
    }

    def _ends_and_period(self) -> tuple[Real, Real, Real]:
        return self.start, self.maturity, self.period


class Cap(CapOrFloor):
    """Pays its accrual times max(L - strike, 0) at the end of each period from `start` to `maturity`.

    L is set at the period's start. With start = 0 the first rate is already known. The market leaves that caplet out:
    use start = period for that.

    Its price is per unit of notional.

    Args:
        strike: a simple rate, as a decimal. It may be negative.
        period: the time between payments, in years.
        basis: 365, or 360 for a period that accrues 365/360 of its years.
        max_periods: the room for periods if the dates are traced. The default is then 128.
        start: the start of the first period, in years from today.
        maturity: the end of the last period, in years from today.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> print(f"{js.price(rates, js.Cap(strike=0.03, start=0.25, maturity=5.0, period=0.25)):.5f}")
        0.02281
    """

    pays_above: ClassVar[bool] = True


class Floor(CapOrFloor):
    """Pays its accrual times max(strike - L, 0) at the end of each period, where the rate L is set as for a `Cap`.

    Its price is per unit of notional.

    Args:
        strike: a simple rate, as a decimal. It may be negative.
        period: the time between payments, in years.
        basis: 365, or 360 for a period that accrues 365/360 of its years.
        max_periods: the room for periods if the dates are traced. The default is then 128.
        start: the start of the first period, in years from today.
        maturity: the end of the last period, in years from today.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> print(f"{js.price(rates, js.Floor(strike=0.03, start=0.25, maturity=5.0, period=0.25)):.5f}")
        0.02232
    """

    pays_above: ClassVar[bool] = False


class OnSwap(Periodic):
    """Base of the options to enter a swap that starts at `expiry` and runs for `tenor` years."""

    expiry: RealField = parameter(TIME)
    tenor: RealField = parameter(POSITIVE)
    payer: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry",)
    joint_domains: ClassVar = {
        ("tenor", "period"): Domain(_is_whole_periods, "the tenor must be a whole number of periods, one or more"),
        ("strike", "period"): _POSITIVE_GROWTH,
    }

    def _ends_and_period(self) -> tuple[Real, Real, Real]:
        return self.expiry, self.expiry + self.tenor, self.period


class Swaption(OnSwap):
    """The right, at `expiry`, to pay (or receive) the fixed rate `strike` each `period` for `tenor` years.

    Its price is per unit of notional.

    Args:
        strike: a simple rate, as a decimal. It may be negative.
        period: the time between payments, in years.
        basis: 365, or 360 for a period that accrues 365/360 of its years.
        max_periods: the room for periods if the dates are traced. The default is then 128.
        expiry: when the swap starts, in years from today.
        tenor: the swap's length, in years.
        payer: true to pay the fixed rate, and false to receive it.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> print(f"{js.price(rates, js.Swaption(strike=0.03, expiry=2.0, tenor=5.0, period=1.0)):.5f}")
        0.01899
    """


class BermudanSwaption(OnSwap):
    """A `Swaption` that may also be exercised at the start of each later period, into the rest of the swap.

    Its price is per unit of notional.

    Args:
        strike: a simple rate, as a decimal. It may be negative.
        period: the time between payments, in years.
        basis: 365, or 360 for a period that accrues 365/360 of its years.
        max_periods: the room for periods if the dates are traced. The default is then 128.
        expiry: the first date of exercise, in years from today.
        tenor: the swap's length from `expiry`, in years.
        payer: true to pay the fixed rate, and false to receive it.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.05, eta=0.01)
        >>> terms = {"strike": 0.03, "expiry": 1.0, "tenor": 9.0, "period": 1.0}
        >>> print(f"{js.price(rates, js.Swaption(**terms)):.5f} {js.price(rates, js.BermudanSwaption(**terms)):.5f}")
        0.02633 0.04688
    """
