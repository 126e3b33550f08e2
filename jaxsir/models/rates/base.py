"""The questions that a pricing method may ask a rate model.

I(t) is the integral of the short rate over [0, t], and P(t) = E[exp(-I(t))] is the zero-coupon bond.
"""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jax import Array

from jaxsir._fields import FINITE, Real, parameter
from jaxsir.models.base import Model
from jaxsir.models.factors import Factor
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant

if TYPE_CHECKING:
    from jaxsir.models.rates.gaussian import GaussianFactors

RATE_BOUNDS = (-0.5, 1.0)
SPEED_BOUNDS = (0.0, 50.0)
VOLATILITY_BOUNDS = (0.0, 3.0)


class RateModel(Model):
    """Base of the rate models. The defaults describe a model that can do nothing but discount."""

    is_random: ClassVar[bool] = True
    has_bond_formula: ClassVar[bool] = True
    has_transform: ClassVar[bool] = False
    has_forward_law: ClassVar[bool] = False
    follows_variance: ClassVar[bool] = False

    @property
    def dynamics(self) -> "RateModel":
        """The model without any deterministic shift. Ask it, not `self`, about anything but today's curve."""
        return self

    @property
    def short_rate(self) -> "RateModel":
        return self

    @property
    def gaussian(self) -> "GaussianFactors | None":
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
    def variance_loading(self) -> Real:
        """How much of the stock's variance the rate contains, or None."""
        return None

    def own_log_discount(self, t: Real) -> Array:
        """ln P(t) under the random part of the rate alone."""
        return self.log_discount(t)

    def restarted(self, state: Any) -> "RateModel":
        """The model with a state of its `factor` as today's."""
        assert self.factor is not None
        return eqx.tree_at(lambda rates: rates.r0, self, self.factor.value(state))

    def cumulant(self, t: Real) -> Cumulant:
        """The cumulant of I(t) + ln P(t) under the t-forward measure. Needs `has_transform`."""
        raise NotImplementedError

    def forward_law(self, start: Real, t: Real) -> tuple[Array, Cumulant]:
        """For the t years from `start`: ln of the bond's expected price over its forward price, and the cumulant
        of the integral of the rate, centred as in `cumulant`. Needs `has_forward_law`."""
        raise NotImplementedError

    def driven_by(self, variance: SquareRootProcess) -> "RateModel":
        """The model given the variance of the stock. Only one that `follows_variance` cares."""
        return self

    def bumped(self, shift: Real) -> "RateModel":
        return Bumped(rates=self, shift=shift)


class DeterministicShift(RateModel):
    """Another rate model plus a function of time. That changes today's curve and nothing else."""

    rates: RateModel

    @property
    def dynamics(self) -> RateModel:
        return self.rates.dynamics

    def driven_by(self, variance: SquareRootProcess) -> RateModel:
        return self.replace(rates=self.rates.driven_by(variance)) if self.dynamics.follows_variance else self

    @property
    def label(self) -> str:
        return self.rates.label


class Bumped(DeterministicShift):
    shift: Real = parameter(FINITE)

    def log_discount(self, t: Real) -> Array:
        return self.rates.log_discount(t) - self.shift * t
