"""Contracts on the stock."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxsir._fields import NONNEGATIVE, POSITIVE, TIME, Domain, Real, as_flag, parameter
from jaxsir.contracts.base import Contract


class Replica(NamedTuple):
    """`options` European options, `bonds` zero-coupon bonds and `shares` shares, all due at the contract's expiry."""

    strike: Real
    call: Any
    options: Real = 1.0
    bonds: Real = 0.0
    shares: Real = 0.0


class StockContract(Contract):
    """A contract that needs a model with a stock."""


class TerminalClaim(StockContract):
    """A payoff that depends on the stock at expiry only. Any method that prices a call prices it."""

    expiry: Real = parameter(TIME)

    dates: ClassVar = ("expiry",)

    @abc.abstractmethod
    def replica(self) -> Replica: ...

    def replica_in_cash(self) -> Replica:
        """One without shares, for a stock whose forward is not known."""
        return self.replica()


class European(TerminalClaim):
    """Pays max(S - strike, 0) at `expiry` where `call` is true, and max(strike - S, 0) elsewhere."""

    strike: Real = parameter(NONNEGATIVE)
    call: Any = parameter(None, default=True, convert=as_flag)

    def replica(self) -> Replica:
        return Replica(self.strike, self.call)


class Convertible(TerminalClaim):
    """Pays max(shares S, face) at `expiry`. It has no coupons and cannot be converted earlier."""

    face: Real = parameter(NONNEGATIVE)
    shares: Real = parameter(POSITIVE)

    def replica(self) -> Replica:
        return Replica(self.face / self.shares, True, options=self.shares, bonds=self.face)


class MertonDebt(TerminalClaim):
    """Pays min(S, face) at `expiry`: the debt of a firm whose value is the model's stock (Merton, 1974)."""

    face: Real = parameter(POSITIVE)

    def replica(self) -> Replica:
        return Replica(self.face, True, options=-1.0, shares=1.0)

    def replica_in_cash(self) -> Replica:
        return Replica(self.face, False, options=-1.0, bonds=self.face)


class ForwardStart(StockContract):
    """A European option whose strike is set at `start`, to `moneyness` times the stock's price then."""

    moneyness: Real = parameter(NONNEGATIVE)
    start: Real = parameter(TIME)
    expiry: Real = parameter(TIME)
    call: Any = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("start", "expiry")
    joint_domains: ClassVar = {
        ("start", "expiry"): Domain(lambda start, expiry: start <= expiry, "the start must not be after the expiry")
    }


class American(StockContract):
    """As `European`, but it may be exercised at any time up to `expiry`."""

    strike: Real = parameter(NONNEGATIVE)
    expiry: Real = parameter(TIME)
    call: Any = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry",)


class Barrier(StockContract):
    """A `European` that ends when the stock first touches `barrier`, or with `knock_in` only then begins.

    `up` says that the barrier is touched from below. The stock is watched at all times, and there is no rebate. A spot
    at the barrier or beyond it has touched it.

    >>> model = js.BlackScholes(spot=100.0, sigma=0.25, rates=0.08, dividend=0.04)
    >>> print(f"{js.price(model, js.Barrier(strike=100.0, expiry=0.5, barrier=95.0, up=False)):.4f}")
    4.5126
    """

    strike: Real = parameter(NONNEGATIVE)
    expiry: Real = parameter(TIME)
    barrier: Real = parameter(POSITIVE)
    up: Any = parameter(None, convert=as_flag)
    knock_in: Any = parameter(None, default=False, convert=as_flag)
    call: Any = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry",)
