"""The base classes of all models and of rate models, which define what a pricing method may ask of them.

I(t) is the integral of the short rate over [0, t], and P(t) = E[exp(-I(t))] is the zero-coupon bond.
"""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxsir.core.checks import FINITE
from jaxsir.core.fields import parameter
from jaxsir.core.types import MaybeNone, Real, RealField
from jaxsir.models.component import Component, Part
from jaxsir.models.factors import Factor
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant


class Model(Component):
    """Base of all models. The fields broadcast against each other and against times, so one object can be a batch."""

    @property
    @abc.abstractmethod
    def short_rate(self) -> "RateModel":
        """Return the rate model on its own, with all that it needs to price bonds."""

    @abc.abstractmethod
    def log_discount(self, t: Real) -> Array:
        """Return ln P(t), the logarithm of the zero-coupon bond. `t` broadcasts against the model's batch."""

    @abc.abstractmethod
    def bumped(self, shift: Real) -> "Self | RateModel":
        """Return a model with the same dynamics, and with `shift` added to every zero rate."""

    def aged(self, elapsed: Real) -> Self:
        """Return the model with its ex-dividend dates `elapsed` years nearer. No other field has calendar dates."""
        return self

    @property
    def stocks(self) -> tuple[Any, ...]:
        """Return the equity models that this model is or holds. A rate model has none."""
        return ()

    @property
    def parts(self) -> frozenset[Part]:
        """Return the features that a method must represent in order to price under this model."""
        return frozenset([Part.CHANGED] if any(each.changes() for each in (self, *self.nested())) else [])

    @property
    def default_loss(self) -> str:
        """Return the name of the loss that `calibrate` minimises unless it is given another."""
        return "price"

    def distribution_index(self) -> Int[Array, "*batch"]:
        """Return an index for each member of a batch. Members that differ only in spot or curves share an index."""
        return jnp.arange(math.prod(self.distribution_shape)).reshape(self.distribution_shape)

    @property
    def label(self) -> str:
        """Return the model's name in a few words, for messages."""
        return type(self).__name__


class RateModel(Model):
    """Base of the rate models. The defaults describe a model that can do nothing but discount."""

    is_random: ClassVar[bool] = True
    has_bond_formula: ClassVar[bool] = True
    """Whether `log_discount` is a closed form, and not a numerical solve."""
    has_transform: ClassVar[bool] = False
    """Whether `cumulant` is available."""
    has_forward_distribution: ClassVar[bool] = False
    """Whether `forward_distribution` is available."""
    follows_variance: ClassVar[bool] = False
    """Whether the rate is a function of the stock's variance."""
    short_rate_field: ClassVar[str] = "r0"
    """The name of the field that sets today's short rate."""

    @property
    def dynamics(self) -> "RateModel":
        """Return the model without any deterministic shift. Ask that model about anything but today's curve."""
        return self

    @property
    def short_rate(self) -> "RateModel":
        return self

    @property
    def distribution_shape(self) -> tuple[int, ...]:
        return self.dynamics.shape if self.dynamics.is_random else ()

    @property
    def is_constant(self) -> bool:
        """Return whether the short rate is known to be the same at all times."""
        return False

    @property
    def gaussian(self) -> GaussianFactors | None:
        """Return the parameters of the dynamics in the common Gaussian form, or None if the rate is not Gaussian."""
        return None

    @property
    def square_root(self) -> SquareRootProcess | None:
        """Return the rate as a square-root process, or None if it is not one."""
        return None

    @property
    def factor(self) -> Factor | None:
        """Return the rate as a factor that can be simulated, or None. A `LineFactor` can also be put on a grid."""
        return None

    @property
    def variance_loading(self) -> Real | MaybeNone:
        """Return the multiple of the stock's variance that the rate contains, or None if it does not follow it."""
        return None

    def unshifted_log_discount(self, t: Real) -> Array:
        """Return ln P(t) under the random part of the rate alone."""
        return self.log_discount(t)

    def restarted(self, state: Any, now: Real) -> "RateModel":
        """Return the model as seen from the time `now`, when its `factor` is in `state`."""
        assert self.factor is not None
        return eqx.tree_at(lambda rates: rates.r0, self, self.factor.value(state))

    def cumulant(self, t: Real) -> Cumulant:
        """Return the cumulant of I(t) + ln P(t) under the t-forward measure. This needs `has_transform`."""
        raise NotImplementedError

    def forward_distribution(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        """Return the convexity and the cumulant for the t years from `start`.

        The convexity is ln of the expected price at `start` of a bond of t years, over its forward price. The cumulant
        is that of the rate's integral over those years, centred as in `cumulant`. This needs
        `has_forward_distribution`.
        """
        raise NotImplementedError

    def driven_by(self, variances: tuple[SquareRootProcess, ...]) -> "RateModel":
        """Return the model tied to the stock's variance factors. It is unchanged unless it `follows_variance`."""
        return self

    def bumped(self, shift: Real) -> "RateModel":
        return Bumped(rates=self, shift=shift)


class DeterministicShift(RateModel):
    """Another rate model plus a function of time, which changes today's curve and nothing else."""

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
    """Another rate model with the constant `shift` added to every zero rate."""

    shift: RealField = parameter(FINITE)

    @property
    def is_constant(self) -> bool:
        return self.rates.is_constant

    def log_discount(self, t: Real) -> Array:
        return self.rates.log_discount(t) - self.shift * t
