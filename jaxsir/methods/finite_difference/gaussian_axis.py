"""Under a stock, a rate's second Gaussian factor b gets an axis of only a few nodes.

The first factor is the short rate r. What a regression on it leaves of the second, e = b - gamma r, moves prices so
smoothly that a polynomial through a few nodes holds them. These are the Gauss-Hermite nodes of e's distribution,
which keeps the scheme stable at any correlation. Each time step lies between two exact half steps of e.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import NumpyOrJaxArray, Real
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.models.factors import LineFactor
from jaxsir.models.rates.gaussian_steps import GaussianFactor
from jaxsir.numerics.grids import spread_grid
from jaxsir.numerics.special import exp_remainders


class HermiteAxis(NamedTuple):
    """The axis of the residual factor e, scaled so that its nodes are Gauss-Hermite nodes.

    The factor follows de = (push - mean_reversion e) dt + sqrt(variance) dZ.
    """

    nodes: NumpyOrJaxArray
    weights: Float[Array, " second_factor"]
    rate_drift: Float[Array, "second_factor first_factor 1"]
    """The second factor b adds this to the rate's drift."""
    push: Float[Array, " first_factor"]
    mean_reversion: Float[Array, ""]
    variance: Float[Array, ""]
    loading: Float[Array, ""]
    """The covariance of e with the rate or the stock is this multiple of the rate's own covariance with it."""

    def slope(self, values: Array) -> Array:
        """Return the derivative in e of values whose last axes are (second factor, first factor, stock)."""
        powers = np.vander(self.nodes, increasing=True)
        matrix = powers[:, :-1] * np.arange(1, len(powers)) @ np.linalg.inv(powers)[1:]
        return _apply(matrix[..., None], values)

    def expectation(self, values: Array, length: Array) -> Array:
        """Return the expectation of the values after e alone has moved for `length` years.

        The last axes of the values are (second factor, first factor, stock).
        """
        memory, square_memory = (length * exp_remainders(n * self.mean_reversion * length)[0] for n in (1, 2))
        mean = self.nodes[:, None] * jnp.exp(-self.mean_reversion * length) + self.push * memory
        moments = [jnp.ones_like(mean), mean]
        for n in range(1, len(self.nodes) - 1):
            moments.append(mean * moments[n] + n * self.variance * square_memory * moments[n - 1])
        to_powers = np.linalg.inv(np.vander(self.nodes, increasing=True))
        return _apply(jnp.einsum("nir,nj->ijr", jnp.stack(moments), to_powers, precision="highest"), values)


def _apply(matrix: Float[Array | np.ndarray, "second_factor second_factor #first_factor"], values: Array) -> Array:
    """Return the matrix applied along the second factor of values whose last axes are (second, first, stock)."""
    return sum((matrix[:, j, :, None] * values[..., j, None, :, :] for j in range(len(matrix))), jnp.zeros(()))


class LeadingRate(GaussianFactor, LineFactor):
    """The short rate of a two-factor Gaussian model, less its mean."""

    @property
    def _variance(self) -> Array:
        """Return the instantaneous variance of the short rate."""
        f = self.factors
        return f.eta**2 + (0.0 if f.mean.mu is None else f.mean.mu**2)

    def initial(self) -> Float[Array, ""]:
        return jnp.zeros(())

    def value(self, state: Array) -> Array:
        return state

    def log_bond(self, state: Array, life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        """Return the log price of the bond at the rates `state`, where the second factor b is zero."""
        return super().log_bond((state, 0.0), life, wait, horizon)

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        """Return the drift and the diffusion where b is zero."""
        f = self.factors
        return -f.a * state, (f.eta if f.mean.mu is None else jnp.sqrt(self._variance + 1e-60)) + 0 * state

    def grid(self, points: int, t: Real) -> Array:
        """Return `points` rising rates that cover the rate at t, under the risk-neutral and the forward measure."""
        f = self.factors
        forward_shift = jnp.maximum(f.state_covariance(t, 1.0, 0.0), 0.0)
        return spread_grid(-forward_shift, 0.0, 5 * jnp.sqrt(f.state_moments(t)[0]), points)

    def second_axis(self, y: Float[Array, " first_factor"], t: Real) -> HermiteAxis:
        """Return the axis of the residual factor up to t. The more nodes y the rate has, the more this axis gets."""
        f, m = self.factors, self.factors.mean
        rr, rb, bb = lax.stop_gradient(f.state_moments(t / 2))
        gamma, covariance = rb / (rr + 1e-12), 0.0 if m.mu is None else m.mu * m.lam
        unit = jnp.sqrt(abs(bb - gamma * rb) + 1e-4 * bb + 1e-8)
        nodes = np.polynomial.hermite_e.hermegauss(2 * max(round((len(y) / 10) ** 0.5), 1) + 1)[0]
        return HermiteAxis(
            nodes=nodes,
            weights=jnp.eye(len(nodes))[len(nodes) // 2],  # today e is zero
            rate_drift=f.w * (unit * nodes[:, None] + gamma * y)[..., None],
            push=gamma * (f.a - m.k - gamma * f.w) * y / unit,
            mean_reversion=m.k + gamma * f.w,
            variance=(m.lam**2 - 2 * gamma * covariance + gamma**2 * self._variance) / unit**2,
            loading=(covariance / (self._variance + 1e-60) - gamma) / unit,
        )


def grid_system(model: Model) -> FactorSystem:
    """Return `FactorSystem.of(model)`, with a two-factor rate in the form that the mesh holds."""
    system = FactorSystem.of(model)
    if system.rate is None or isinstance(system.rate, LineFactor):
        return system
    assert isinstance(system.rate, GaussianFactor)
    centred = eqx.tree_at(lambda f: (f.r0, f.b0, f.c_r, f.mean.c_b), system.rate.factors, (0.0,) * 4)
    return dataclasses.replace(system, rate=LeadingRate(centred))
