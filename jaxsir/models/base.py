"""The questions that a pricing method may ask any model, and those for a rate model.

I(t) is the integral of the short rate over [0, t], and P(t) = E[exp(-I(t))] is the zero-coupon bond.
"""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.fields import FINITE, parameter
from jaxsir.core.types import MaybeNone, Real, RealField
from jaxsir.models.component import Component, Part
from jaxsir.models.factors import Factor
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant


class Model(Component):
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

    def aged(self, elapsed: Real) -> Self:
        """With its ex-dates that much nearer. Nothing else in a model is tied to the calendar."""
        return self

    @property
    def stocks(self) -> tuple[Any, ...]:
        """The equity models that it is or holds. A rate model has none."""
        return ()

    @property
    def parts(self) -> frozenset[Part]:
        """What a method must represent in order to price under this model."""
        return frozenset([Part.CHANGED] if any(each.changes() for each in (self, *self.nested())) else [])

    @property
    def default_loss(self) -> str:
        """What `calibrate` makes small unless it is told."""
        return "price"

    def distribution_index(self) -> Array:
        """A number for each member of a batch. Members that differ only in spot or curves share one."""
        return jnp.arange(math.prod(self.distribution_shape)).reshape(self.distribution_shape)

    @property
    def label(self) -> str:
        """The model in a few words, for messages."""
        return type(self).__name__


class RateModel(Model):
    """Base of the rate models. The defaults describe a model that can do nothing but discount."""

    is_random: ClassVar[bool] = True
    has_bond_formula: ClassVar[bool] = True
    has_transform: ClassVar[bool] = False
    has_forward_distribution: ClassVar[bool] = False
    follows_variance: ClassVar[bool] = False
    short_rate_field: ClassVar[str] = "r0"
    """The field that sets today's short rate."""

    @property
    def dynamics(self) -> "RateModel":
        """The model without any deterministic shift. Ask it, not `self`, about anything but today's curve."""
        return self

    @property
    def short_rate(self) -> "RateModel":
        return self

    @property
    def distribution_shape(self) -> tuple[int, ...]:
        return self.dynamics.shape if self.dynamics.is_random else ()

    @property
    def is_constant(self) -> bool:
        return False

    @property
    def gaussian(self) -> GaussianFactors | None:
        """The Gaussian form of the dynamics, if there is one."""
        return None

    @property
    def square_root(self) -> SquareRootProcess | None:
        """The rate as a square-root process, if it is one."""
        return None

    @property
    def factor(self) -> Factor | None:
        """The rate as something that can be simulated, and if it is a `LineFactor` also put on a grid."""
        return None

    @property
    def variance_loading(self) -> Real | MaybeNone:
        """How much of the stock's variance the rate contains, or None."""
        return None

    def unshifted_log_discount(self, t: Real) -> Array:
        """ln P(t) under the random part of the rate alone."""
        return self.log_discount(t)

    def restarted(self, state: Any, now: Real) -> "RateModel":
        """The model as it is at that time, in that state of its `factor`."""
        assert self.factor is not None
        return eqx.tree_at(lambda rates: rates.r0, self, self.factor.value(state))

    def cumulant(self, t: Real) -> Cumulant:
        """The cumulant of I(t) + ln P(t) under the t-forward measure. Needs `has_transform`."""
        raise NotImplementedError

    def forward_distribution(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        """For the t years from `start`: ln of the bond's expected price over its forward price, and the cumulant
        of the integral of the rate, centred as in `cumulant`. Needs `has_forward_distribution`."""
        raise NotImplementedError

    def driven_by(self, variances: tuple[SquareRootProcess, ...]) -> "RateModel":
        """The model given the factors of the stock's variance. Only one that `follows_variance` cares."""
        return self

    def bumped(self, shift: Real) -> "RateModel":
        return Bumped(rates=self, shift=shift)


class DeterministicShift(RateModel):
    """Another rate model plus a function of time. That changes today's curve and nothing else."""

    rates: RateModel

    @property
    def dynamics(self) -> RateModel:
        return self.rates.dynamics

    def driven_by(self, variances: tuple[SquareRootProcess, ...]) -> RateModel:
        return self.replace(rates=self.rates.driven_by(variances)) if self.dynamics.follows_variance else self

    @property
    def label(self) -> str:
        return self.rates.label


class Bumped(DeterministicShift):
    shift: RealField = parameter(FINITE)

    @property
    def is_constant(self) -> bool:
        return self.rates.is_constant

    def log_discount(self, t: Real) -> Array:
        return self.rates.log_discount(t) - self.shift * t
