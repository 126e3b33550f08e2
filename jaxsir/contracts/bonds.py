"""Contracts on zero-coupon bonds of unit face value."""

import itertools
from typing import ClassVar

from jaxsir.contracts.base import Contract
from jaxsir.core.checks import NONNEGATIVE, TIME, Domain, as_flag
from jaxsir.core.fields import parameter
from jaxsir.core.types import FlagField, RealField


def _in_order(*names: str) -> dict[tuple[str, ...], Domain]:
    """Return the joint domains that require each of the named dates to be no later than the next."""
    return {
        (early, late): Domain(lambda a, b: a <= b, f"the {early} is after the {late}; it must be at or before it")
        for early, late in itertools.pairwise(names)
    }


class ZeroBond(Contract):
    """Pays 1 at `maturity`.

    Args:
        maturity: when the bond pays 1, in years from today.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(f"{js.price(rates, js.ZeroBond(maturity=5.0)):.6f}")
        0.834287
    """

    maturity: RealField = parameter(TIME)

    dates: ClassVar = ("maturity",)


class _Delivered(Contract):
    """Base of the forward and the futures on a zero-coupon bond."""

    delivery: RealField = parameter(TIME)
    maturity: RealField = parameter(TIME)

    dates: ClassVar = ("delivery", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class BondForward(_Delivered):
    """A forward on the bond due at `maturity`, for delivery at `delivery`. Its price is the quoted forward price.

    Args:
        delivery: when the bond changes hands, in years from today.
        maturity: when the bond pays 1, in years from today.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(f"{js.price(rates, js.BondForward(delivery=2.0, maturity=5.0)):.6f}")
        0.892359
    """


class BondFutures(_Delivered):
    """A futures on a zero-coupon bond, with margin settled continuously. Its price is the quoted futures price.

    Args:
        delivery: when the bond changes hands, in years from today.
        maturity: when the bond pays 1, in years from today.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(f"{js.price(rates, js.BondFutures(delivery=2.0, maturity=5.0)):.6f}")
        0.892248
    """


class BondOption(Contract):
    """Pays max(bond - strike, 0), or the reverse for a put, at `expiry`, on the bond due at `maturity`.

    Args:
        strike: the strike price, per unit of the bond's face value.
        expiry: the time to expiry, in years from today.
        maturity: when the bond pays 1, in years from today.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> print(f"{js.price(rates, js.BondOption(strike=0.87, expiry=1.0, maturity=5.0)):.6f}")
        0.001612
    """

    strike: RealField = parameter(NONNEGATIVE)
    expiry: RealField = parameter(TIME)
    maturity: RealField = parameter(TIME)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class _OptionOnDelivered(Contract):
    """Base of the options on a bond's forward price and on its futures price."""

    strike: RealField = parameter(NONNEGATIVE)
    expiry: RealField = parameter(TIME)
    delivery: RealField = parameter(TIME)
    maturity: RealField = parameter(TIME)
    call: FlagField = parameter(None, default=True, convert=as_flag)

    dates: ClassVar = ("expiry", "delivery", "maturity")
    joint_domains: ClassVar = _in_order(*dates)


class BondForwardOption(_OptionOnDelivered):
    """An option on the forward price at `expiry`. Its payoff is paid at `delivery` (Mellios, 2001).

    Args:
        strike: the strike price, per unit of the bond's face value.
        expiry: the time to expiry, in years from today.
        delivery: when the bond changes hands, in years from today.
        maturity: when the bond pays 1, in years from today.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> option = js.BondForwardOption(strike=0.89, expiry=1.0, delivery=2.0, maturity=5.0)
        >>> print(f"{js.price(rates, option):.6f}")
        0.003747
    """


class BondFuturesOption(_OptionOnDelivered):
    """An option on the futures price at `expiry`. Its payoff is paid then, and its premium today.

    Args:
        strike: the strike price, per unit of the bond's face value.
        expiry: the time to expiry, in years from today.
        delivery: when the bond changes hands, in years from today.
        maturity: when the bond pays 1, in years from today.
        call: true for a call and false for a put. Like every field, it may be an array.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> option = js.BondFuturesOption(strike=0.89, expiry=1.0, delivery=2.0, maturity=5.0)
        >>> print(f"{js.price(rates, option):.6f}")
        0.003829
    """
