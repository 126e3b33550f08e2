"""Cumulant generating functions ln E[exp(z X)] as pytrees, and the few forms they take here."""

import abc
import enum
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Real
from jaxsir.numerics.elementary import abs2, exp, once
from jaxsir.numerics.riccati import carried_back, real_solution, riccati
from jaxsir.numerics.special import exp_remainders


class Decay(enum.IntEnum):
    """What is known of the size of a transform as z = 1/2 + iu leaves the real axis, from the most to the least."""

    STEADY = 0
    """The size falls steadily to zero."""
    ENVELOPED = 1
    """The size stays under an `envelope`, which never rises but need not reach zero."""
    UNKNOWN = 2


class JumpDistribution(Protocol):
    """Jumps Y at some intensity. Their exponent is the intensity times E[exp(z Y)] - 1 - z (E[exp(Y)] - 1)."""

    def exponent(self, z: Array, in_phase: bool = False) -> Array:
        """Return the exponent at z.

        With `in_phase`, its real part is raised to a bound that falls steadily as z leaves the real axis.
        """

    def exponent_bound(self, p: Array) -> Array:
        """Return an upper bound on the exponent at real p, or infinity if there is no moment."""


class Cumulant(eqx.Module):
    """The function ln E[exp(z X)] of a variable with E[exp(X)] = 1. Every leaf broadcasts against z."""

    @property
    def costly(self) -> bool:
        """Whether `prepare` costs so much that as many points as possible should share it."""
        return False

    @property
    def decay(self) -> Decay:
        """What is known of the transform's size at high frequencies, which decides where an inversion may stop."""
        return Decay.UNKNOWN

    def envelope(self, z: Array) -> Array:
        """Return a bound on the transform's size at z = 1/2 + iu and at all higher u. The `decay` must be known."""
        return jnp.sqrt(abs2(self.transform(z)))

    def transform(self, z: Array) -> Array:
        """Return E[exp(z X)]."""
        return exp(once(self(z)))

    def prepare(self) -> "Cumulant":
        """Return an equal cumulant with all the work done that does not depend on z. Leaves have shape (tiles, 1)."""
        return self

    def uncertainty(self) -> Real:
        """Return what the cumulant's own error may add to that of an inversion, in the units of its tolerance."""
        return 0.0

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array:
        """Return ln E[exp(z X)] at complex z whose real part has a moment."""

    def bound(self, p: Array) -> Array:
        """Return an upper bound on the cumulant at real p, or infinity if there is no moment.

        A tighter bound only makes an inversion faster.
        """
        return jnp.where((p >= 0) & (p <= 1), 0.0, jnp.inf)

    def spread(self) -> Real:
        """Return the variance of X to within a small factor. It is zero only if X is zero."""
        return -8 * self(jnp.array(0.5 + 0j)).real


class Normal(Cumulant):
    """The cumulant of a normal variable with the mean -variance/2, as in Black's model."""

    variance: Real

    @property
    def decay(self) -> Decay:
        return Decay.STEADY

    def __call__(self, z: Array) -> Array:
        return 0.5 * self.variance * z * (z - 1)

    def bound(self, p: Array) -> Array:
        return self(p)

    def spread(self) -> Real:
        return self.variance


class IndependentSum(Cumulant):
    """The cumulant of the sum of two independent variables."""

    first: Cumulant
    second: Cumulant

    @property
    def costly(self) -> bool:
        return self.first.costly or self.second.costly

    @property
    def decay(self) -> Decay:
        return max(self.first.decay, self.second.decay)

    def envelope(self, z: Array) -> Array:
        return self.first.envelope(z) * self.second.envelope(z)

    def transform(self, z: Array) -> Array:
        # A costly part is interpolated as a transform, and may have no logarithm.
        return self.first.transform(z) * self.second.transform(z) if self.costly else super().transform(z)

    def prepare(self) -> Cumulant:
        return IndependentSum(self.first.prepare(), self.second.prepare())

    def uncertainty(self) -> Real:
        return self.first.uncertainty() + self.second.uncertainty()

    def __call__(self, z: Array) -> Array:
        return self.first(z) + self.second(z)

    def bound(self, p: Array) -> Array:
        return self.first.bound(p) + self.second.bound(p)

    def spread(self) -> Real:
        return self.first.spread() + self.second.spread()


class CompoundPoisson(Cumulant):
    """The cumulant of compensated jumps that arrive at a constant rate over [0, t]."""

    jumps: JumpDistribution
    t: Real

    @property
    def decay(self) -> Decay:
        return Decay.ENVELOPED

    def envelope(self, z: Array) -> Array:
        return jnp.exp(self.t * self.jumps.exponent(z, in_phase=True).real)

    def __call__(self, z: Array) -> Array:
        return self.t * self.jumps.exponent(z)

    def bound(self, p: Array) -> Array:
        return jnp.where(self.t > 0, self.t * self.jumps.exponent_bound(p), 0.0)

    def spread(self) -> Real:
        return self.t * _jump_spread(self.jumps)


def _jump_spread(jumps: JumpDistribution) -> Array:
    """Return the approximate variance that the jumps add in a year."""
    return jnp.maximum(-8 * jumps.exponent(jnp.array(0.5)), 0.0)


class SquareRoot(Cumulant):
    """The cumulant of a variable driven by dx = (pull - kappa x) dt + xi sqrt(x) dW from x0, over [0, t].

    The cumulant is pull J + x0 D + (z - 1) offset, where D and J solve the Riccati equation with
    q = (z - 1)(square z + linear) and p = kappa - tilt z. `offset` is what makes the value at 0 vanish.
    `jumps` arrive at their intensity times x, which adds their exponent to q.
    With a `start`, x0 is the state that long before the interval begins, and until then z is 1.
    """

    x0: Real
    pull: Real
    kappa: Real
    xi: Real
    t: Real
    square: float = eqx.field(static=True)
    linear: Real = 0.0
    tilt: Real = 0.0
    offset: Real = 0.0
    start: Real | None = None
    jumps: JumpDistribution | None = None

    @property
    def decay(self) -> Decay:
        return Decay.STEADY if self.jumps is None else Decay.ENVELOPED

    def envelope(self, z: Array) -> Array:
        return jnp.exp(self(z, in_phase=True).real)

    def __call__(self, z: Array, in_phase: bool = False) -> Array:
        q, p = self._coefficients(z)
        if self.jumps is not None:
            q = once(q + self.jumps.exponent(z, in_phase))
        # At z = 1, q is 0 and so is the solution, whatever p is. A very negative p would only overflow.
        d, j = riccati(q, jnp.where((q == 0) & (p.real * self.t < -30), 1.0, p), self.xi, self.t)
        if self.start is not None:
            d, earlier = carried_back(d, self.kappa - self.tilt, self.xi, self.start)
            j += earlier
        return self.pull * j + self.x0 * d + (z - 1) * self.offset

    def bound(self, p: Array) -> Array:
        # D is monotone, and convex where it is negative, which bounds its integral J.
        q, reversion = self._coefficients(p)
        d = real_solution(q if self.jumps is None else q + self.jumps.exponent_bound(p), reversion, self.xi, self.t)
        mean, memory = self._at_start()
        room = 1 - self.xi**2 * memory * d / 2
        value = (mean / room + self.pull * self.t * jnp.where(d < 0, 0.5, 1.0)) * d + (p - 1) * self.offset
        return jnp.where(room > 0, jnp.where(d < jnp.inf, value, jnp.inf), jnp.inf)

    def spread(self) -> Real:
        mean, earlier = self._at_start()
        memory = self.t / (1 + self.kappa * self.t)
        integral = (mean + self.pull * self.t) * memory
        loading_variance = (self.linear * self.xi * memory) ** 2
        per_unit = 2 * self.square + (0.0 if self.jumps is None else _jump_spread(self.jumps))
        return per_unit * integral + loading_variance * (integral / 3 + mean * earlier)

    def _at_start(self) -> tuple[Real, Real]:
        """Return the mean of x at the start, and the time over which its variance has built up, net of reversion."""
        if self.start is None:
            return self.x0, 0.0
        reversion = self.kappa - self.tilt
        memory = self.start * exp_remainders(reversion * self.start)[0]
        return self.x0 * jnp.exp(-reversion * self.start) + self.pull * memory, memory

    def _coefficients(self, z: Array) -> tuple[Array, Array]:
        """Return the coefficients q and p of the Riccati equation at z, without the jumps."""
        return (z - 1) * (self.square * z + self.linear), self.kappa - self.tilt * z
