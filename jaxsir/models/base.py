"""What every model offers, whether or not it has a stock."""

import abc
import math
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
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

    def law_index(self) -> Array:
        """A number for each member of a batch. Members that differ only in spot or curves share one."""
        rates = self.short_rate.dynamics
        own = [x for name, x in self.items() if name not in ("spot", "dividend") and not isinstance(x, Checked | None)]
        shape = jnp.broadcast_shapes(
            *(jnp.shape(x) for x in own if self.short_rate is not self), rates.shape if rates.is_random else ()
        )
        return jnp.arange(math.prod(shape)).reshape(shape)

    @property
    def label(self) -> str:
        """The model in a few words, for messages."""
        return type(self).__name__
