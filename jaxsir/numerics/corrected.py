"""A transform that is an exact one plus a costly correction, sampled at a few frequencies and interpolated.

Without the exact transform's phase and part of its decay, the correction changes slowly with the frequency u. So
Chebyshev interpolation in asinh(u/scale) needs few samples, however many nodes the inversion then takes for far
strikes or a slowly decaying transform. Its logarithm would be smoother still in most cases, but at a strongly
negative correlation the transform has zeros near the line of integration.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxsir.core.types import Real
from jaxsir.numerics.cumulant import Cumulant, Decay
from jaxsir.numerics.elementary import exp, matmul

_RUNGS = 2 ** (np.arange(40) / 2)  # frequencies, in units of the scale, at which the decay is checked


class Band(eqx.Module):
    """The frequencies from 0 to `top`, spaced evenly up to about `scale` and geometrically beyond."""

    scale: Array
    top: Array

    def at(self, x: Real | np.ndarray) -> Array:
        """Return the frequency at a position x in [0, 1] of the band."""
        return self.scale * jnp.sinh(x * jnp.arcsinh(self.top / self.scale))

    def position(self, u: Array) -> Array:
        """Return the position in the band of the frequency u. This is the inverse of `at`."""
        return jnp.arcsinh(u / self.scale) / jnp.arcsinh(self.top / self.scale)

    def samples(self, count: int) -> Complex[Array, " count"]:
        """Return the points z at which `Interpolated.through` needs the correction, from the highest frequency down."""
        return 0.5 + 1j * self.at(np.cos(_angles(count)))


def _angles(count: int) -> Float[np.ndarray, " count"]:
    """Return the angles of the positive half of 2 `count` Chebyshev nodes."""
    return (np.arange(count) + 0.5) * np.pi / (2 * count)


def band_of(spread: Real, log_size: Callable[[Array], Array], tolerance: float) -> Band:
    """Return the band beyond which a transform f no longer matters, or beyond which an approximate one grows again.

    The band moves continuously with the parameters, so prices do too, but it is not differentiated.

    Args:
        spread: the approximate variance of one distribution.
        log_size: ln |f| as a function of z.
    """
    scale = 1 / jnp.sqrt(jnp.maximum(lax.stop_gradient(spread), 1e-20))
    excess = lax.stop_gradient(log_size(0.5 + 1j * scale * _RUNGS)) - jnp.log(tolerance * scale * _RUNGS)
    rung = jnp.minimum(_first_zero(excess), _first_zero(-jnp.diff(excess)) + 0.5)
    return Band(0.7 * scale, scale * 2 ** (rung / 2))


def _first_zero(values: Float[Array, " rungs"]) -> Float[Array, ""]:
    """Return the fractional index at which a sequence first falls to zero, by linear interpolation."""
    crossed = ~(values > 0)
    after = jnp.where(crossed.any(), jnp.argmax(crossed), len(values) - 1)
    before = values[jnp.maximum(after - 1, 0)]
    share = jnp.nan_to_num(before / (before - values[after]))
    return jnp.maximum(after - 1 + jnp.clip(share, 0.0, 1.0), 0.0)


class Corrected(Cumulant):
    """The base of the cumulants that are an exact one plus a costly correction."""

    @property
    def costly(self) -> bool:
        return True

    @property
    def decay(self) -> Decay:
        return Decay.STEADY


class Interpolated(Corrected):
    """The transform of `exact` plus an interpolated correction, which is zero beyond the band."""

    exact: Cumulant
    band: Band
    damping: Real
    """The power of the exact transform's size that is divided out of the correction, which must decay as fast."""
    coefficients: Complex[Array, "*batch degree"]
    error: Real
    """An approximate error of the samples and of the interpolation, which rings at far strikes.

    `checked_against` gives a safer one.
    """

    @classmethod
    def through(
        cls, exact: Cumulant, band: Band, damping: Real, log_ratio: Complex[Array, " samples"], slack: Real = 0.0
    ) -> "Interpolated":
        """Return the interpolant through the values of ln(f/exact) at `band.samples`, which are accurate to `slack`.

        Their conjugates at -u double the degree of the polynomial.
        """
        count, damping = len(log_ratio), lax.stop_gradient(damping)
        z = band.samples(count)
        size = (1 - damping) * exact(z).real
        values = (jnp.exp(size + log_ratio) - jnp.exp(size)) / (z * (z - 1))  # f = exact at z = 0 and 1
        degree = np.arange(2 * count)
        basis = np.cos(np.outer(degree, _angles(count))) * np.where(degree, 2.0, 1.0)[:, None] / count
        coefficients = jnp.where(degree % 2, 1j * matmul(basis, values.imag), matmul(basis, values.real))
        # The last coefficients show what the interpolation misses, and the highest sample what lies beyond the band.
        u, weight = z.imag, jnp.exp(damping * exact(z).real)
        missed = jnp.abs(coefficients[-4:]).sum() * jnp.sum(weight * -jnp.diff(u, append=0.0))
        missed += 2 * jnp.sum(slack * jnp.exp((exact(z) + log_ratio).real) * -jnp.diff(jnp.arctan(2 * u), append=0.0))
        error = (missed + jnp.abs(values[0]) * weight[0] * u[0]) / jnp.pi
        return cls(exact, band, damping, coefficients, lax.stop_gradient(error))

    def transform(self, z: Array) -> Array:
        position = lax.stop_gradient(self.band).position(z.imag)
        basis = jnp.cos(jnp.arccos(jnp.clip(position, -1.0, 1.0))[..., None] * np.arange(self.coefficients.shape[-1]))
        correction = jnp.where(jnp.abs(position) > 1, 0.0, z * (z - 1) * (basis * self.coefficients).sum(-1))
        log = self.exact(z)
        return exp(log) + correction * exp(lax.complex(self.damping * log.real, log.imag))

    def __call__(self, z: Array) -> Array:
        return jnp.log(self.transform(z))

    def bound(self, p: Array) -> Array:
        # Whatever two variables' correlation is, Cauchy-Schwarz bounds a moment of their sum by ones twice as far out.
        return jnp.maximum(self.exact.bound(2 * p - 0.5) / 2, 0.0)

    def spread(self) -> Real:
        return self.exact.spread()

    def uncertainty(self) -> Real:
        return self.error

    def checked_against(self, finer: "Interpolated") -> "Interpolated":
        """Return a copy whose error covers the integral of its absolute distance from the transform of `finer`."""
        edges = Band(self.band.scale, 2 * jnp.maximum(self.band.top, finer.band.top)).at(np.linspace(0, 1, 129))
        u = (edges[1:] + edges[:-1]) / 2
        this, other = self.transform(0.5 + 1j * u), finer.transform(0.5 + 1j * u)
        distance = jnp.sum(jnp.abs(this - other) / (u**2 + 0.25) * jnp.diff(edges)) / jnp.pi
        # The finer one errs too. Doubling covers that as long as it is at least twice as good.
        error = jnp.maximum(self.error, 2 * lax.stop_gradient(distance))
        return Interpolated(self.exact, self.band, self.damping, self.coefficients, error)


class Sampled(Corrected):
    """The base of the cumulants that become an `Interpolated` one when prepared."""

    @abc.abstractmethod
    def sample(self) -> Interpolated:
        """Return the interpolant for one distribution. Every leaf is a scalar here."""

    def prepare(self) -> Cumulant:
        each = jax.vmap(lambda one: one.sample())(jax.tree.map(lambda leaf: leaf[:, 0], self))
        return jax.tree.map(lambda leaf: leaf[:, None], each)

    def __call__(self, z: Array) -> Array:
        return self.sample()(z)
