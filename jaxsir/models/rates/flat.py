"""A constant rate."""

from typing import ClassVar

from jax import Array

from jaxsir.core.checks import FINITE, as_real, require
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import (
    curve_rate,
    short_rate,
)


class FlatRate(RateModel):
    """A constant, continuously compounded rate. A plain number stands for it wherever rates are expected.

    Args:
        rate: the continuously compounded rate, as a decimal per year.

    Examples:
        >>> import jaxsir as js
        >>> print(f"{js.discount(js.FlatRate(rate=0.05), 2.0):.6f}")
        0.904837
    """

    rate: RealField = curve_rate(short_rate, role="r0")

    is_random: ClassVar[bool] = False
    short_rate_field: ClassVar[str] = "rate"

    @property
    def is_constant(self) -> bool:
        return type(self).log_discount is FlatRate.log_discount

    def log_discount(self, t: Real) -> Array:
        return -self.rate * t


def as_rates(value: object, name: str) -> RateModel:
    """Return a rate model unchanged, or a number as a `FlatRate`. Errors name the argument `name`."""
    if isinstance(value, RateModel):
        return value
    try:
        rate = as_real(value, name)
    except ValueError:
        raise ValueError(
            f"{name} is of type {type(value).__name__}: it must be a number, or a model such as "
            "ZeroCurve(...) or Vasicek(...)."
        ) from None
    require(FINITE, **{name: rate})
    return FlatRate(rate=rate)


def as_curve(value: object, name: str) -> RateModel:
    """Return a deterministic rate model unchanged, or a number as a `FlatRate`. A random model is an error."""
    curve = as_rates(value, name)
    if curve.dynamics.is_random:
        raise ValueError(f"{name} is the stochastic model {curve.label}: it must be a number or a ZeroCurve.")
    return curve
