"""The operator of the pricing equation in the stock s and the factors y, with t the time to expiry:

u_t = L^2 variance s^2 u_ss/2 + growth s u_s - discount_rate u + factor_covariance u_y1y2
      + the sum over the factors of (variance u_yy/2 + drift u_y + L covariance s u_sy + L tilt u_y)
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir._types import MaybeNone, Real
from jaxsir.methods.finite_difference.gaussian_axis import HermiteAxis
from jaxsir.methods.finite_difference.mesh import Mesh, line_factor
from jaxsir.methods.system import System
from jaxsir.numerics.special import safe_sqrt

Coefficient: TypeAlias = Float[Array, "#steps #second_factor #first_factor #stock"] | MaybeNone
"""It may also be a number, or None for a term that is absent."""


class FactorTerms(NamedTuple):
    """The coefficients of one factor. A `HermiteAxis` has its own drift and variance."""

    drift: Coefficient
    variance: Coefficient
    covariance: Coefficient
    tilt: Coefficient = None


class Operator(NamedTuple):
    """The coefficients of the equation above, as means over each time step. L is the `leverage`."""

    variance: Coefficient
    growth: Coefficient = None
    discount_rate: Coefficient = 0.0
    leverage: Coefficient = None
    factors: tuple[FactorTerms, ...] = ()
    factor_covariance: Coefficient = None

    @classmethod
    def of(cls, system: System, mesh: Mesh) -> "Operator":
        """Return the risk-neutral operator without any rate or yield. A local volatility counts as 1 in it."""
        motion = system.motion
        volatility: Any = 1.0 if motion.sigma is None else motion.sigma
        if (factor := line_factor(system)) is None:
            return cls(volatility**2)
        y, correlation = mesh.factors[0].nodes, system.rho_sr
        drift, diffusion, variance = map(along_first_factor, factor.over_steps(y, mesh.dates))
        if motion.variance is not None:
            volatility, correlation = along_first_factor(safe_sqrt(y)), motion.rho
        covariance = None if correlation is None else correlation * diffusion * volatility
        if not isinstance(axis := mesh.factors[-1], HermiteAxis):
            return cls(volatility**2, factors=(FactorTerms(drift, variance, covariance),))
        first = FactorTerms(drift + axis.rate_drift, variance, covariance)
        second = FactorTerms(None, None, None if covariance is None else axis.loading * covariance)
        return cls(volatility**2, factors=(first, second), factor_covariance=axis.loading * variance)

    @property
    def local_variance(self) -> Array:
        return self.variance if self.leverage is None else self.variance * self.leverage**2

    def inverted(self, is_inverse: Array) -> "Operator":
        """Where `is_inverse`, return the operator for the inverse of the stock, with the stock as the numeraire."""
        sign = jnp.where(is_inverse, -1.0, 1.0)

        def changed(terms: FactorTerms) -> FactorTerms:
            if terms.covariance is None:
                return terms
            terms = terms._replace(covariance=sign * terms.covariance, tilt=is_inverse * terms.covariance)
            if self.leverage is None and terms.drift is not None:  # in the drift the tilt is taken implicitly
                return terms._replace(drift=terms.drift + terms.tilt, tilt=None)
            return terms

        return self._replace(
            growth=sign * self.growth,
            discount_rate=jnp.where(is_inverse, 0.0, self.discount_rate),
            factors=tuple(map(changed, self.factors)),
        )

    def under_forward_measure(self, loading: Coefficient) -> "Operator":
        """Return the operator for the forward, with a numeraire proportional to exp(-loading y) of the one factor."""
        ((drift, variance, covariance, _),) = self.factors
        covariance, pull = 0.0 if covariance is None else covariance, loading * variance
        terms = FactorTerms(drift - pull, variance, covariance + pull)
        return Operator(self.variance + loading * (2 * covariance + pull), factors=(terms,))


def along_first_factor(values: Float[Any, "*steps first_factor"]) -> Coefficient:
    return jnp.atleast_1d(values)[..., None, :, None]


def per_year(changes: Float[Array, " steps"], mesh: Mesh) -> Coefficient:
    """Return the rates at which something grows, from its change over each step."""
    lengths = jnp.diff(mesh.dates)
    return (changes / jnp.where(lengths > 0, lengths, 1.0))[:, None, None, None]


def short_rate(system: System, mesh: Mesh) -> Coefficient:
    """Return the random part of the short rate at the nodes."""
    if not system.has_random_rate:
        return 0.0
    y = mesh.factors[0].nodes
    return along_first_factor(system.unshifted_rate(y, (y,)))


def mean_rate(system: System, t: Array) -> Real:
    """Return the zero rate to t of that random part. Taking it out keeps the values on the grid near 1."""
    t = jnp.where(t > 0, t, 1e-6)
    return -system.unshifted_log_discount(t) / t if system.has_random_rate else 0.0
