"""Contracts on the stock."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxsir._fields import NONNEGATIVE, POSITIVE, TIME, Real, as_flag, parameter
from jaxsir.contracts.base import Contract


class Replica(NamedTuple):
    """`options` European options plus `bonds` zero-coupon bonds, all due at the contract's expiry."""

    strike: Real
    call: Any
    options: Real = 1.0
    bonds: Real = 0.0


class TerminalClaim(Contract):
    """A payoff that depends on the stock at expiry only. Any method that prices a call prices it."""

    expiry: Real = parameter(TIME)

    dates: ClassVar = ("expiry",)

    @abc.abstractmethod
    def replica(self) -> Replica: ...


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
