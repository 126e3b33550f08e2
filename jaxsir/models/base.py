"""What every model offers, whether or not it has a stock."""

import abc
from typing import TYPE_CHECKING, Self

from jax import Array

from jaxsir._fields import Checked, Real

if TYPE_CHECKING:
    from jaxsir.models.rates.base import RateModel


class Model(Checked):
    @property
    @abc.abstractmethod
    def short_rate(self) -> "RateModel":
        """The rate model on its own, with all it needs to price bonds."""

    @abc.abstractmethod
    def log_discount(self, t: Real) -> Array:
        """ln P(t), the logarithm of the zero-coupon bond."""

    @abc.abstractmethod
    def bumped(self, shift: Real) -> "Self | RateModel":
        """The same dynamics with `shift` added to every zero rate."""

    @property
    def label(self) -> str:
        """The model in a few words, for messages."""
        return type(self).__name__
