"""Random factors, such as a short rate or a variance, in the form that simulation and finite differences use."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxsir.core.types import Real


class Move(NamedTuple):
    """The outcome of one time step of a factor, on many paths."""

    state: PyTree[Array]
    """The factor's state at the end of the step: an array over paths, or a tuple of such arrays."""
    integral: Float[Array, " paths"]
    """The integral of the factor's value over the step."""
    brownian: Float[Array, " paths"]
    """The part of the increment of the factor's Brownian motion that the step's draws determine."""
    revealed: Real
    """The variance of `brownian`, as a share of the step's length."""


class Factor(eqx.Module):
    """A random process that can be simulated. Its parameters are scalars here, and its states are arrays over paths."""

    normals: ClassVar[int] = 1
    """The number of standard normal draws that one step takes on each path."""

    @property
    def is_exact(self) -> bool:
        """Return whether one step of any length has no bias."""
        return False

    @abc.abstractmethod
    def initial(self) -> PyTree[Array]:
        """Return today's state, which is a scalar or a tuple of scalars."""

    @abc.abstractmethod
    def value(self, state: PyTree[Array]) -> Array:
        """Return the short rate or the variance in each state."""

    def after(self, now: Real) -> Self:
        """Return the factor with time counted from `now`, which matters only if its parameters depend on time."""
        return self

    @abc.abstractmethod
    def advance(self, state: PyTree[Array], h: Float[Array, ""], z: Float[Array, "normals paths"], euler: bool) -> Move:
        """Take one step of `h` years from `state`, with the standard normal draws `z`.

        `euler` asks a square-root factor for Euler's scheme with full truncation.
        """

    @abc.abstractmethod
    def integral_deviation(self, t: Real) -> Array:
        """Return the approximate standard deviation of the integral of the value over [0, t]."""

    def expected_integral(self, t: Real) -> Array | None:
        """Return the mean of the integral of the value over [0, t], or None if it is not known exactly."""
        return None

    def pace(self, t: Real, euler: bool) -> Real:
        """Return a rate per year that sets the step size over t years: a step is accurate if h times it is small.

        The rate measures how fast the factor changes in the ways that a step gets wrong.
        """
        return 0.0

    def burstiness(self, t: Real) -> Real:
        """Return how heavy the tail of the integral over [0, t] is. About one path in this many carries its variance.

        The result is 0 for tails as thin as normal ones.
        """
        return 0.0

    def discount_moment(self, power: float, t: Real) -> Array:
        """Return ln(E[D^power]/E[D]^power), where D is the discount factor to t at the short rate `value`.

        This default takes the integral of the rate to be normal.
        """
        return power * (power - 1) * self.integral_deviation(t) ** 2 / 2

    def is_valid(self) -> Array:
        """Return whether the factor can be simulated, which may hold a little outside the domain of its model."""
        return jnp.array(True)

    @abc.abstractmethod
    def log_bond(self, state: PyTree[Array], life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        """Return, for each state, ln of the price of a bond of `life` years under the short rate `value`.

        With `wait`, the price is that of the bond's futures for delivery in `wait` years. The states are those at
        `horizon` years from today.
        """


class LineFactor(Factor):
    """A factor whose state is one number, so that it can be an axis of a finite-difference grid."""

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        """Return the drift and the diffusion at each state, for a factor in which they do not depend on time."""
        raise NotImplementedError

    def over_steps(self, state: Float[Array, " points"], dates: Float[Array, " dates"]) -> tuple[Array, Array, Array]:
        """Return the time averages of the drift, the diffusion and the squared diffusion between consecutive dates.

        All three broadcast to the shape (dates - 1, points).
        """
        drift, diffusion = self.coefficients(state)
        return drift, diffusion, diffusion**2

    @abc.abstractmethod
    def grid(self, points: int, t: Real) -> Float[Array, " points"]:
        """Return increasing states that cover the range which the factor is likely to visit up to t."""
