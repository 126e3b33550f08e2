"""The general engines see a model as its random factors, without its spot or its curves."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.checks import TIME
from jaxsir.core.fields import Checked
from jaxsir.core.types import MaybeNone, Real
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dynamics import EquityDynamics, VarianceFactor
from jaxsir.models.equity.jumps import Jumps
from jaxsir.models.factors import Factor


class FactorSystem(eqx.Module):
    """A model's random factors and their correlations. The short rate is `unshifted_rate` plus a function of time.

    The fields that do not apply to a model are None.
    """

    rate: Factor | None
    equity_dynamics: EquityDynamics = eqx.field(default_factory=EquityDynamics)
    """Without a stock, these dynamics hold only the variance factors that the rate follows."""
    has_stock: bool = eqx.field(default=False, static=True)
    rho_sr: Real | MaybeNone = None
    beta: Real | MaybeNone = None
    """The rate contains beta times the variance."""

    @classmethod
    def of(cls, model: Model, with_stock: bool = True) -> "FactorSystem":
        """Return the model's factors. If `with_stock` is False, keep only those that move the short rate."""
        if not isinstance(model, EquityModel):
            return cls(model.short_rate.dynamics.factor)
        rates, equity = model.rates.dynamics, model.equity_dynamics
        beta = rates.variance_loading
        if not with_stock:
            followed = () if beta is None else tuple(VarianceFactor(process, None) for process in equity.variances)
            return cls(rates.factor, EquityDynamics(factors=followed), beta=beta)
        return cls(rates.factor, equity, True, model.rho_sr if model.is_correlated else None, beta)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Return the rate's factor, if there is one, and then the variance factors."""
        return (*(() if self.rate is None else (self.rate,)), *self.equity_dynamics.variances)

    @property
    def has_random_rate(self) -> bool:
        return self.rate is not None or self.beta is not None

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether every part can be stepped, the correlations are consistent, and beta is not negative."""
        equity = self.equity_dynamics
        parts = [*self.factors, equity.jumps, equity.clock, *(factor.jumps for factor in equity.factors)]
        flags: list[Array | bool] = [part.is_valid() for part in parts if part is not None]
        with_rate = 0.0 if self.rho_sr is None else self.rho_sr**2
        flags += [rho**2 + with_rate <= 1 + 1e-12 for rho in (0.0, *(f.rho for f in equity.factors)) if rho is not None]
        return jnp.stack([*flags, jnp.array(True) if self.beta is None else self.beta >= 0]).all()

    def initial(self) -> tuple[PyTree[Array], tuple[Array, ...]]:
        """Return today's state of the rate, or None, and today's states of the variance factors."""
        rate = None if self.rate is None else self.rate.initial()
        return rate, tuple(v.initial() for v in self.equity_dynamics.variances)

    def total_variance(self, variances: tuple[Array, ...]) -> Real:
        """Return the stock's instantaneous variance, given the states of the variance factors, which broadcast."""
        if self.equity_dynamics.sigma is not None:
            return self.equity_dynamics.sigma**2
        return sum(v.value(state) for v, state in zip(self.equity_dynamics.variances, variances, strict=True))

    def unshifted_rate(self, rate: PyTree[Array], variances: tuple[Array, ...]) -> Real:
        """Return the short rate without its deterministic shift, given the factors' states, which broadcast."""
        if self.beta is not None:
            return self.beta * self.total_variance(variances)
        return 0.0 if self.rate is None else self.rate.value(rate)

    def unshifted_log_bond(
        self,
        rate: PyTree[Array],
        variances: tuple[PyTree[Array], ...],
        life: Real,
        wait: Real | None = None,
        horizon: Real = 0.0,
    ) -> Real:
        """Return the log price of a bond of `life` years under `unshifted_rate`, given the factors' states.

        With `wait` it is the futures price for delivery in that many years. The states are those of `horizon` years
        from today, as in `Factor.log_bond`.
        """
        if self.beta is not None:
            pairs = zip(self.equity_dynamics.variances, variances, strict=True)
            return sum(v.log_bond(state, life, wait, horizon, self.beta) for v, state in pairs)
        return jnp.zeros_like(life) if self.rate is None else self.rate.log_bond(rate, life, wait, horizon)

    def unshifted_log_discount(self, t: Real) -> Array:
        """Return today's log discount factors under `unshifted_rate`, in the shape of t."""
        return jnp.vectorize(lambda t: self.unshifted_log_bond(*self.initial(), t))(t)


def expected_jumps(system: FactorSystem, t: Real) -> list[tuple[Jumps, Real]]:
    """Return each source of jumps, with the number of its jumps that is expected by t."""
    equity, life = system.equity_dynamics, system.equity_dynamics.business_time(t)
    exposures = [(equity.jumps, life), *((f.jumps, f.process.integral_mean(life)) for f in equity.factors)]
    return [(jumps, jumps.intensity * exposure) for jumps, exposure in exposures if jumps is not None]


def unsupported_dynamics(model: Model) -> str | None:
    """Return why the model cannot be written as a `FactorSystem`, or None if it can."""
    rates = model.short_rate.dynamics
    if rates.follows_variance and not isinstance(model, EquityModel):
        return "VarianceLinked rates need a Heston model around them"
    equities = [stock.equity_dynamics for stock in model.stocks]
    if any(equity.surface is not None and (equity.sigma is not None or len(equity.parts) > 1) for equity in equities):
        return "it represents a local volatility only by itself or on one variance factor, without jumps or a clock"
    known = not rates.is_random or rates.follows_variance or rates.factor is not None
    return None if known else "the rate model does not give its drift and diffusion"


def time_nodes(model: Checked) -> Float[Array, " times"]:
    """Return the times of all the curves and of the clock of one model, unsorted."""
    found = [time_nodes(child) for child in model.children()]
    found += [jnp.ravel(value) for name, value in model.items() if model.declared(name).domain is TIME]
    return jnp.concatenate([jnp.zeros(0), *found])
