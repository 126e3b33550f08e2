"""Contracts on zero-coupon bonds of unit face value."""

import itertools
from typing import Any, ClassVar

from jaxsir._fields import NONNEGATIVE, TIME, Domain, Real, as_flag, parameter
from jaxsir.contracts.base import Contract


def _in_order(*names: str) -> dict[tuple[str, ...], Domain]:
    return {
        (early, late): Domain(lambda a, b: a <= b, f"the {early} is after the {late}; it must be at or before it")
        for early, late in itertools.pairwise(names)
    }


class ZeroBond(Contract):
    """Pays 1 at `maturity`."""

    maturity: Real = parameter(TIME)

    dates: ClassVar = ("maturity",)


class _Delivered(Contract):
    delivery: Real = parameter(TIME)
    maturity: Real = parameter(TIME)

    dates: ClassVar = ("delivery", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class BondForward(_Delivered):
    """Its price is the quoted forward price of the bond due at `maturity`, for delivery at `delivery`."""


class BondFutures(_Delivered):
    """Its price is the quoted futures price of the same, with margin settled continuously."""


class BondOption(Contract):
    """Pays max(bond - strike, 0), or the reverse for a put, at `expiry`, on the bond due at `maturity`."""

    strike: Real = parameter(NONNEGATIVE)
    expiry: Real = parameter(TIME)
    maturity: Real = parameter(TIME)
    call: Any = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class _OptionOnDelivered(Contract):
    strike: Real = parameter(NONNEGATIVE)
    expiry: Real = parameter(TIME)
    delivery: Real = parameter(TIME)
    maturity: Real = parameter(TIME)
    call: Any = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry", "delivery", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class BondForwardOption(_OptionOnDelivered):
    """An option on the forward price at `expiry`. Its payoff is paid at `delivery` (Mellios, 2001)."""


class BondFuturesOption(_OptionOnDelivered):
    """An option on the futures price at `expiry`. Its payoff is paid then, and its premium today."""
