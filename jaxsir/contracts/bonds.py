"""Contracts on zero-coupon bonds."""

from typing import ClassVar

from jaxsir._fields import TIME, Real, parameter
from jaxsir.contracts.base import Contract


class ZeroBond(Contract):
    """Pays 1 at `maturity`."""

    maturity: Real = parameter(TIME)

    dates: ClassVar = ("maturity",)
