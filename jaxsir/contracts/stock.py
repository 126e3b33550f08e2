"""Contracts on the stock."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.contracts.base import Contract
from jaxsir.core.checks import NONNEGATIVE, POSITIVE, RISING, TIME, Domain, as_flag
from jaxsir.core.fields import parameter
from jaxsir.core.types import Flag, FlagField, Real, RealField


class Replica(NamedTuple):
    """A portfolio that replicates a payoff. Its fields broadcast.

    It holds `options` European options of the given `strike` and `call` flag, `bonds` zero-coupon bonds and `shares`
    shares, all due at the contract's expiry.
    """

    strike: Real
    call: Flag
    options: Real = 1.0
    bonds: Real = 0.0
    shares: Real = 0.0


class StockContract(Contract):
    """A contract that needs a model with a stock."""


class TerminalClaim(StockContract):
    """A payoff that depends on the stock at expiry only. Any method that prices a call prices it."""

    expiry: RealField = parameter(TIME)

    dates: ClassVar = ("expiry",)

    @abc.abstractmethod
    def replica(self) -> Replica:
        """Return the portfolio of options, bonds and shares that has the same payoff as this contract."""

    def user_formulas(self, x: Real) -> Replica:
        return self.replica()

    def replica_in_cash(self) -> Replica:
        """Return a replicating portfolio without shares, for a stock whose forward is not known."""
        return self.replica()


class European(TerminalClaim):
    """Pays max(S - strike, 0) at `expiry` where `call` is true, and max(strike - S, 0) elsewhere.

    Args:
        expiry: the time to expiry, in years from today.
        strike: the strike price, in the currency of the spot.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(js.price(model, js.European(strike=100.0, expiry=1.0, call=[True, False])).round(4))
        [10.4506  5.5735]
    """

    strike: RealField = parameter(NONNEGATIVE)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    def replica(self) -> Replica:
        return Replica(self.strike, self.call)


class Digital(StockContract):
    """Pays 1 at `expiry` if the stock ends above the strike, or for a put below it.

    Args:
        strike: the strike price, in the currency of the spot.
        expiry: the time to expiry, in years from today.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(js.price(model, js.Digital(strike=100.0, expiry=1.0, call=[True, False])).round(4))
        [0.5323 0.4189]
    """

    strike: RealField = parameter(POSITIVE)
    expiry: RealField = parameter(TIME)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry",)

    def european(self) -> European:
        """Return the option whose slope in the strike gives the digital's price. Its strike has the full shape."""
        strike = self.strike + jnp.zeros(self.shape)
        return European(strike=strike, expiry=self.expiry, call=self.call)


class Convertible(TerminalClaim):
    """Pays max(shares S, face) at `expiry`. It has no coupons and cannot be converted earlier.

    Args:
        expiry: the time to expiry, in years from today.
        face: what it pays if it is not converted, in the currency of the spot.
        shares: how many it converts into.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.Convertible(face=100.0, shares=0.8, expiry=5.0)):.4f}")
        92.9322
    """

    face: RealField = parameter(NONNEGATIVE)
    shares: RealField = parameter(POSITIVE)

    def replica(self) -> Replica:
        return Replica(self.face / self.shares, True, options=self.shares, bonds=self.face)


class MertonDebt(TerminalClaim):
    """Pays min(S, face) at `expiry`: the debt of a firm whose value is the model's stock (Merton, 1974).

    Args:
        expiry: the time to expiry, in years from today.
        face: what the firm owes, in the currency of the spot.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.MertonDebt(face=80.0, expiry=5.0)):.4f}")
        59.7158
    """

    face: RealField = parameter(POSITIVE)

    def replica(self) -> Replica:
        return Replica(self.face, True, options=-1.0, shares=1.0)

    def replica_in_cash(self) -> Replica:
        return Replica(self.face, False, options=-1.0, bonds=self.face)


class ForwardStart(StockContract):
    """A European option whose strike is set at `start`, to `moneyness` times the stock's price then.

    Args:
        moneyness: the strike over the stock's price at `start`.
        start: the time at which the strike is set, in years from today.
        expiry: the time to expiry, in years from today, and not before `start`.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.ForwardStart(moneyness=1.0, start=0.5, expiry=1.5)):.4f}")
        10.4506
    """

    moneyness: RealField = parameter(NONNEGATIVE)
    start: RealField = parameter(TIME)
    expiry: RealField = parameter(TIME)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("start", "expiry")
    joint_domains: ClassVar = {
        ("start", "expiry"): Domain(lambda start, expiry: start <= expiry, "the start must not be after the expiry")
    }


class American(StockContract):
    """A call or a put that may be exercised at any time up to `expiry`.

    Args:
        strike: the strike price, in the currency of the spot.
        expiry: the time to expiry, in years from today.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.American(strike=100.0, expiry=1.0, call=False)):.4f}")
        6.0904
    """

    strike: RealField = parameter(NONNEGATIVE)
    expiry: RealField = parameter(TIME)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry",)


class Bermudan(StockContract):
    """A call or a put that may be exercised at each of `times`, the last of which is its expiry.

    Exercise on an ex-date sees the stock after it has gone ex-dividend.

    Args:
        strike: the strike price, in the currency of the spot.
        times: increasing times, in years from today, along the last axis. Any further axes broadcast with the other
            fields.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.Bermudan(strike=100.0, times=[0.25, 0.5, 0.75, 1.0], call=False)):.3f}")
        5.957
    """

    strike: RealField = parameter(NONNEGATIVE)
    times: RealField = parameter(TIME, node_axes=1)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("times",)
    joint_domains: ClassVar = {("times",): RISING}

    @property
    def expiry(self) -> Array:
        """Return the last of `times`."""
        return self.times[..., -1]


class Barrier(StockContract):
    """A `European` that ends when the stock first touches `barrier`, or with `knock_in` only then begins.

    The stock is monitored continuously. A spot at the barrier or beyond it has touched it.

    Args:
        strike: the strike price, in the currency of the spot.
        expiry: the time to expiry, in years from today.
        barrier: a price of the stock.
        up: whether the barrier is touched from below.
        knock_in: whether a touch begins the option instead of ending it.
        call: true for a call and false for a put. Like every field, it may be an array.
        rebate: cash that a knock-out option pays at the touch, and a knock-in option at `expiry` if there was none.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.25, rates=0.08, dividend=0.04)
        >>> print(f"{js.price(model, js.Barrier(strike=100.0, expiry=0.5, barrier=95.0, up=False)):.4f}")
        4.5126
    """

    strike: RealField = parameter(NONNEGATIVE)
    expiry: RealField = parameter(TIME)
    barrier: RealField = parameter(POSITIVE)
    up: FlagField = parameter(None, convert=as_flag)
    knock_in: FlagField = parameter(None, default=False, convert=as_flag)
    call: FlagField = parameter(None, default=True, convert=as_flag)
    rebate: RealField = parameter(NONNEGATIVE, default=0.0)

    dates: ClassVar = ("expiry",)
