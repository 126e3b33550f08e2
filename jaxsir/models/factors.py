"""Random factors, as the general engines see them: something that takes a step, and perhaps a line for a grid."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Real


class Move(NamedTuple):
    """One time step of a factor, on many paths."""

    state: Any
    integral: Array
    """Of the factor's value over the step."""
    noise: Array
    """The part of the increment of its Brownian motion that the step has revealed."""
    revealed: Real
    """The variance of `noise`, as a share of the step's length."""


class Factor(eqx.Module):
    """Here every leaf is a scalar, and states are arrays over paths."""

    normals: ClassVar[int] = 1
    """How many normal numbers one step takes."""

    @property
    def is_exact(self) -> bool:
        """Whether one step of any length has no bias."""
        return False

    @abc.abstractmethod
    def initial(self) -> Any: ...

    @abc.abstractmethod
    def value(self, state: Any) -> Array:
        """The rate, or the variance."""

    def after(self, now: Real) -> Self:
        """The factor whose steps start at that time."""
        return self

    @abc.abstractmethod
    def advance(self, state: Any, h: Array, z: Array, euler: bool) -> Move:
        """`z` has one row per normal number. `euler` asks a square-root factor for full truncation."""

    @abc.abstractmethod
    def integral_deviation(self, t: Real) -> Array:
        """Roughly the standard deviation of the integral of the value."""

    def expected_integral(self, t: Real) -> Array | None:
        return None

    def pace(self, t: Real, euler: bool) -> Real:
        """Per year, how fast it changes over t years in ways that a step gets wrong. Steps must be short against it."""
        return 0.0

    def burstiness(self, t: Real) -> Real:
        """Roughly, one path in so many carries the integral's variance. It is 0 for tails as thin as normal ones."""
        return 0.0

    def discount_moment(self, power: float, t: Real) -> Array:
        """ln E[D^power]/E[D]^power, where D discounts at the short rate `value`."""
        return power * (power - 1) * self.integral_deviation(t) ** 2 / 2

    def is_valid(self) -> Array:
        """Whether its steps make sense. They may do so a little outside the domain of its model."""
        return jnp.array(True)

    @abc.abstractmethod
    def log_bond(self, state: Any, life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        """ln of a bond of `life` years under the short rate `value`, or of its futures for delivery in `wait` years.

        The states are those of `horizon` years from today.
        """


class LineFactor(Factor):
    """A factor whose state is one number."""

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        """The drift and the diffusion of the state, if they do not depend on time."""
        raise NotImplementedError

    def over_steps(self, state: Array, dates: Array) -> tuple[Array, Array, Array]:
        """The means of the drift, the diffusion and its square between the dates. They broadcast to (step, state)."""
        drift, diffusion = self.coefficients(state)
        return drift, diffusion, diffusion**2

    @abc.abstractmethod
    def grid(self, points: int, t: Real) -> Array:
        """Increasing states that cover all that matters up to t."""
