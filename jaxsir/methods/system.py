"""A model as the general engines see it: random factors, without its spot or its curves."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import Real
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.factors import Factor
from jaxsir.models.square_root import SquareRootProcess


class System(eqx.Module):
    """The fields that do not apply to a model are None. The short rate is `own_rate` plus a function of time."""

    rate: Factor | None
    variance: SquareRootProcess | None = None
    sigma: Real = None
    rho: Real = None
    rho_sr: Real = None
    beta: Real = None
    """The rate contains beta times the variance."""

    @classmethod
    def of(cls, model: Model, with_stock: bool = True) -> "System":
        if not isinstance(model, EquityModel):
            return cls(model.short_rate.dynamics.factor)
        rates = model.rates.dynamics
        beta = rates.variance_loading
        if not with_stock:
            return cls(rates.factor, None if beta is None else model.variance, beta=beta)
        rho_sr = model.rho_sr if model.is_correlated else None
        return cls(rates.factor, model.variance, model.constant_volatility, model.variance_correlation, rho_sr, beta)

    @property
    def has_stock(self) -> bool:
        return self.sigma is not None or self.rho is not None

    def own_rate(self, rate: Any, variance: Any) -> Real:
        """From the states of the two factors."""
        if self.beta is not None:
            return self.beta * self.variance.value(variance)  # type: ignore[union-attr]
        return 0.0 if self.rate is None else self.rate.value(rate)

    def own_log_bond(
        self, rate: Any, variance: Any, life: Real, wait: Real | None = None, horizon: Real = 0.0
    ) -> Array:
        """As `Factor.log_bond`, for `own_rate`."""
        if self.beta is not None and self.variance is not None:
            return self.variance.log_bond(variance, life, wait, horizon, self.beta)
        return jnp.zeros_like(life) if self.rate is None else self.rate.log_bond(rate, life, wait, horizon)

    def own_log_discount(self, t: Real) -> Array:
        rate, variance = (None if factor is None else factor.initial() for factor in (self.rate, self.variance))
        return jnp.vectorize(lambda t: self.own_log_bond(rate, variance, t))(t)


def dynamics_obstacle(model: Model) -> str | None:
    rates = model.short_rate.dynamics
    if rates.follows_variance and not isinstance(model, EquityModel):
        return "VarianceLinked rates need a Heston model around them"
    known = not rates.is_random or rates.follows_variance or rates.factor is not None
    return None if known else "the rate model does not give its drift and diffusion"
