"""A second Gaussian factor of the rate, under a stock.

The grid holds the short rate r. What a regression on it leaves of the second factor, e = b - gamma r, moves prices
so smoothly that a polynomial through a few nodes holds them. These are the Gauss-Hermite nodes of its own law, which
keeps the scheme stable at any correlation. Each time step lies between two exact half steps of e.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.models.factors import LineFactor
from jaxsir.models.rates.gaussian_steps import GaussianFactor
from jaxsir.numerics.grids import spread_grid
from jaxsir.numerics.special import exp_remainders


class Second(NamedTuple):
    """de = (push - speed e) dt + sqrt(variance) dZ, in units in which its nodes are those of Gauss and Hermite."""

    drifts: Array
    """By its own node and the rate's, what b adds to the rate's drift."""
    push: Array
    """By the rate's node."""
    speed: Array
    variance: Array
    shared: Array
    """Its covariance with the rate or the stock, over that of the rate."""

    def slope(self, u: Array) -> Array:
        """The derivative in e, times `shared`."""
        powers = np.vander(_nodes(len(u)), increasing=True)
        matrix = powers[:, :-1] * np.arange(1, len(u)) @ np.linalg.inv(powers)[1:]
        return self.shared * jnp.tensordot(matrix, u, 1, precision="highest")

    def stepped(self, u: Array, length: Array) -> Array:
        """The expectation after that time, of values of shape (node, x, rate)."""
        nodes = _nodes(len(u))
        mean = nodes[:, None] * jnp.exp(-self.speed * length) + self.push * self._memory(length)
        moments = [jnp.ones_like(mean), mean]
        for n in range(1, len(u) - 1):
            moments.append(mean * moments[n] + n * self.variance * self._memory(2 * length) / 2 * moments[n - 1])
        to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
        matrix = jnp.einsum("nir,nj->ijr", jnp.stack(moments), to_powers, precision="highest")
        return sum((matrix[:, j, None] * u[j] for j in range(len(u))), jnp.zeros(()))

    def _memory(self, t: Array) -> Array:
        return t * exp_remainders(self.speed * t)[0]


class LeadingRate(GaussianFactor, LineFactor):
    """The short rate less its mean."""

    @property
    def _variance(self) -> Array:
        f = self.factors
        return f.eta**2 + (0.0 if f.mean.mu is None else f.mean.mu**2)

    def initial(self) -> Any:
        return jnp.zeros(())

    def value(self, state: Array) -> Array:
        return state

    def log_bond(self, state: Array, life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        return super().log_bond((state, 0.0), life, wait, horizon)

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        """Where b is zero."""
        f = self.factors
        return -f.a * state, (f.eta if f.mean.mu is None else jnp.sqrt(self._variance + 1e-60)) + 0 * state

    def grid(self, points: int, t: Real) -> Array:
        f = self.factors
        lean = jnp.maximum(f.state_covariance(t, 1.0, 0.0), 0.0)
        return spread_grid(-lean, 0.0, 5 * jnp.sqrt(f.state_moments(t)[0]), points)

    def second(self, y: Array, t: Real) -> Second:
        """For the rate's grid y, whose size sets the number of nodes."""
        f, m = self.factors, self.factors.mean
        rr, rb, bb = lax.stop_gradient(f.state_moments(t / 2))
        gamma, covariance = rb / (rr + 1e-12), 0.0 if m.mu is None else m.mu * m.lam
        unit = jnp.sqrt(abs(bb - gamma * rb) + 1e-4 * bb + 1e-8)
        nodes = _nodes(2 * max(round((len(y) / 10) ** 0.5), 1) + 1)
        return Second(
            drifts=f.w * (unit * nodes[:, None] + gamma * y),
            push=gamma * (f.a - m.k - gamma * f.w) * y / unit,
            speed=m.k + gamma * f.w,
            variance=(m.lam**2 - 2 * gamma * covariance + gamma**2 * self._variance) / unit**2,
            shared=(covariance / (self._variance + 1e-60) - gamma) / unit,
        )


def _nodes(count: int) -> np.ndarray:
    return np.polynomial.hermite_e.hermegauss(count)[0]


def grid_system(model: Model) -> System:
    """`System.of`, with a two-factor rate in the form that the grid holds."""
    system = System.of(model)
    if system.rate is None or isinstance(system.rate, LineFactor):
        return system
    assert isinstance(system.rate, GaussianFactor)
    centred = eqx.tree_at(lambda f: (f.r0, f.b0, f.c_r, f.mean.c_b), system.rate.factors, (0.0,) * 4)
    return dataclasses.replace(system, rate=LeadingRate(centred))
