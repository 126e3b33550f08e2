"""The base class of the distributions of jumps in ln S."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import NONNEGATIVE, Domain
from jaxsir.core.fields import Feature
from jaxsir.core.types import FieldSpecifier, Flag, Real
from jaxsir.models.component import Component, part

INTENSITY = Domain(NONNEGATIVE.holds, "it counts the jumps that are expected, so it must be finite, and zero or more")

# A range of integration that fitted only the diffusion would get the derivative in the intensity wrong at zero.
_LEAST_INTENSITY = 1e-3


class JumpClass(NamedTuple):
    """One component of the distribution of jumps, whose jumps a simulation counts together."""

    share: Real
    """The component's share of the total intensity."""
    mean: Real
    """The mean of one jump in ln S, which is negative for a fall."""
    variance: Real = 0.0
    """The variance of one jump, if jumps are normal."""
    exponential: bool = False
    """Whether the size of a jump is exponential, and not normal."""


class Jumps(Component):
    """Jumps Y that arrive at some intensity, with the drift that keeps the stock's mean unchanged."""

    intensity: Real

    formulas: ClassVar = ("psi", "exponent", "kinds")

    @abc.abstractmethod
    def psi(self, z: Array, in_phase: bool = False) -> Array:
        """Return E[exp(z Y)] - 1 - z (E[exp(Y)] - 1), for real or complex z that broadcasts against the fields.

        With `in_phase`, the real part is raised to a bound that falls steadily as z leaves the real axis.
        """

    @abc.abstractmethod
    def kinds(self) -> tuple[JumpClass, ...]:
        """Return the normal or exponential components of which the distribution of a jump is a mixture."""

    def has_moment(self, p: Array) -> Flag:
        """Return whether E[exp(p Y)] is finite, for real p."""
        return True

    def exponent(self, z: Array, in_phase: bool = False) -> Array:
        """Return the cumulant per year of the compensated jumps, which is the intensity times `psi`."""
        return self.intensity * self.psi(z, in_phase)

    def exponent_bound(self, p: Array) -> Array:
        """Return an upper bound on `exponent` at real p. The bound is infinite where the moment does not exist."""
        psi = self.psi(p)
        intensity = jnp.where(psi > 0, jnp.maximum(self.intensity, _LEAST_INTENSITY), self.intensity)
        return jnp.where(self.has_moment(p), intensity * psi, jnp.inf)


def jumps_field(**declared: object) -> FieldSpecifier:
    """Declare the optional field `jumps` of an equity model or of a variance factor."""
    example = "NormalJumps(...), ExponentialJumps(...) or None"
    return part(Jumps, example, optional=True, feature=Feature("jumps", {"intensity": 0.0}), **declared)
