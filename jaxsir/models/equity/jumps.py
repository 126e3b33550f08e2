"""The base of the laws of jumps in ln S."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.core.fields import NONNEGATIVE, Domain, Feature
from jaxsir.core.types import Real
from jaxsir.models.component import Component, part

INTENSITY = Domain(NONNEGATIVE.holds, "it counts the jumps that are expected, so it must be finite, and zero or more")

# A range of integration that fitted only the diffusion would get the derivative in the intensity wrong at zero.
_LEAST_INTENSITY = 1e-3


class JumpClass(NamedTuple):
    """Jumps that are counted together in a simulation."""

    share: Real
    """Of the intensity."""
    mean: Real
    """Of one jump."""
    variance: Real = 0.0
    """Of one jump, if it is normal."""
    exponential: bool = False


class Jumps(Component):
    """Jumps Y that arrive at some intensity, with the drift that keeps the stock's mean unchanged."""

    intensity: Real

    formulas: ClassVar = ("psi", "exponent", "kinds")

    @abc.abstractmethod
    def psi(self, z: Array, in_phase: bool = False) -> Array:
        """E[exp(z Y)] - 1 - z (E[exp(Y)] - 1), for real or complex z. `in_phase` is that of `JumpLaw.exponent`."""

    @abc.abstractmethod
    def kinds(self) -> tuple[JumpClass, ...]: ...

    def has_moment(self, p: Array) -> Any:
        return True

    def exponent(self, z: Array, in_phase: bool = False) -> Array:
        return self.intensity * self.psi(z, in_phase)

    def exponent_bound(self, p: Array) -> Array:
        psi = self.psi(p)
        intensity = jnp.where(psi > 0, jnp.maximum(self.intensity, _LEAST_INTENSITY), self.intensity)
        return jnp.where(self.has_moment(p), intensity * psi, jnp.inf)


def jumps_field(**declared: Any) -> Any:
    example = "NormalJumps(...), ExponentialJumps(...) or None"
    return part(Jumps, example, optional=True, feature=Feature("jumps", {"intensity": 0.0}), **declared)
