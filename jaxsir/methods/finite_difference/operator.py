"""The operator of the pricing equation in the stock s and the factors y, with t the time to expiry:

u_t = L^2 variance s^2 u_ss/2 + growth s u_s - discount_rate u + factor_covariance u_y1y2
      + the sum over the factors of (variance u_yy/2 + drift u_y + L covariance s u_sy + L tilt u_y)
      + the sum over the jump terms of intensity (E[u(s exp(Y))] - u - compensator s u_s)
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxsir.core.types import MaybeNone, NumpyOrJaxArray, Real
from jaxsir.methods.finite_difference.gaussian_axis import HermiteAxis
from jaxsir.methods.finite_difference.mesh import Mesh, Nodes, axis_factors, factor_states
from jaxsir.methods.system import FactorSystem
from jaxsir.numerics.grids import along
from jaxsir.numerics.special import safe_sqrt

Coefficient: TypeAlias = Float[Array, "#steps #second_factor #first_factor #stock"] | MaybeNone
"""A coefficient may also be a number, or None for a term that is absent."""


class FactorTerms(NamedTuple):
    """The coefficients of one factor. A `HermiteAxis` has its own drift and variance."""

    drift: Coefficient
    variance: Coefficient
    covariance: Coefficient
    tilt: Coefficient = None


class JumpTerm(NamedTuple):
    """One distribution of the jumps Y on the stock's axis. It is the same in all steps."""

    transition: Float[Array, "stock stock"]
    """Row i holds the weights of the nodes in E[u(s exp(Y))] at node i."""
    compensator: Nodes


class Operator(NamedTuple):
    """The coefficients of the pricing equation in this module's docstring, as means over each time step.

    L in that equation is the `leverage`.
    """

    variance: Coefficient
    growth: Coefficient = None
    discount_rate: Coefficient = 0.0
    leverage: Coefficient = None
    factors: tuple[FactorTerms, ...] = ()
    factor_covariance: Coefficient = None
    intensities: tuple[Coefficient, ...] = ()
    jump_distributions: tuple[JumpTerm, ...] = ()
    """There is one distribution for each of the `intensities`."""

    @classmethod
    def of(cls, system: FactorSystem, mesh: Mesh) -> "Operator":
        """Return the risk-neutral operator without any rate, yield or jumps. A local volatility counts as 1 in it."""
        equity, speed = system.equity_dynamics, clock_speed(system, mesh)
        variance: Real = 0.0 if equity.factors else 1.0 if equity.sigma is None else equity.sigma**2
        factors: list[FactorTerms] = []
        for place, factor in enumerate(axis_factors(system)):
            y = mesh.factors[place].nodes
            drift, diffusion, own_variance = (along_factor(c, place) for c in factor.over_steps(y, mesh.dates))
            if place < len(equity.factors):
                rho, variance = equity.factors[place].rho, variance + along_factor(y, place)
                covariance = None if rho is None else speed * rho * diffusion * along_factor(safe_sqrt(y), place)
                factors.append(FactorTerms(speed * drift, speed * own_variance, covariance))
            elif system.rho_sr is None:
                factors.append(FactorTerms(drift, own_variance, None))
            else:
                volatility = safe_sqrt(variance) if equity.sigma is None else equity.sigma
                volatility *= clock_speed(system, mesh, root=True)
                factors.append(FactorTerms(drift, own_variance, system.rho_sr * diffusion * volatility))
        axis = mesh.factors[-1] if mesh.factors else None
        if not isinstance(axis, HermiteAxis):
            return cls(speed * variance, factors=tuple(factors))
        (rate,) = factors
        second = FactorTerms(None, None, None if rate.covariance is None else axis.loading * rate.covariance)
        both = rate._replace(drift=rate.drift + axis.rate_drift), second
        return cls(speed * variance, factors=both, factor_covariance=axis.loading * rate.variance)

    @property
    def local_variance(self) -> Array:
        """Return the stock's variance, times the squared leverage if there is one."""
        return self.variance if self.leverage is None else self.variance * self.leverage**2

    def inverted(self, is_inverse: Bool[Array, ""]) -> "Operator":
        """Where `is_inverse`, return the operator for the stock's inverse, with the stock as the numeraire.

        Jumps are added after this.
        """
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

    def under_forward_measure(self, loadings: Sequence[Coefficient]) -> "Operator":
        """Return the operator for the forward, in a numeraire that is exp(-loading y) in each independent factor."""
        variance, factors = self.variance, list(self.factors)
        for place, loading in enumerate(loadings):
            if loading is not None:
                drift, own_variance, covariance, _ = factors[place]
                covariance, drift_change = 0.0 if covariance is None else covariance, loading * own_variance
                factors[place] = FactorTerms(drift - drift_change, own_variance, covariance + drift_change)
                variance = variance + loading * (2 * covariance + drift_change)
        return Operator(variance, factors=tuple(factors))


def along_factor(values: Float[NumpyOrJaxArray, "*steps factor"], place: int) -> Coefficient:
    """Return values at the nodes of the first factor (0) or the second (1) as a coefficient."""
    values = jnp.atleast_1d(values)
    return along(values, -3) if place else values[..., None, :, None]


def per_year(changes: Float[Array, " steps"], mesh: Mesh) -> Coefficient:
    """Return the rates at which something grows, from its change over each step."""
    lengths = jnp.diff(mesh.dates)
    return (changes / jnp.where(lengths > 0, lengths, 1.0))[:, None, None, None]


def clock_speed(system: FactorSystem, mesh: Mesh, root: bool = False) -> Coefficient:
    """Return the mean over each step of the speed of business time, or of its square root."""
    clock = system.equity_dynamics.clock
    return 1.0 if clock is None else per_year(jnp.diff(clock.elapsed(mesh.dates, root)), mesh)


def short_rate(system: FactorSystem, mesh: Mesh) -> Coefficient:
    """Return the random part of the short rate at the nodes."""
    if not system.has_random_rate:
        return 0.0
    nodes = [along_factor(axis.nodes, place) for place, axis in enumerate(mesh.factors)]
    return system.unshifted_rate(*factor_states(system, nodes))


def mean_rate(system: FactorSystem, t: Float[Array, ""]) -> Real:
    """Return the zero rate to t of the short rate's random part. Taking it out keeps the grid's values near 1."""
    t = jnp.where(t > 0, t, 1e-6)
    return -system.unshifted_log_discount(t) / t if system.has_random_rate else 0.0
