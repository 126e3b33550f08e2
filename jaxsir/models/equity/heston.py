"""Heston (1993), with any short rate."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxsir._fields import CORRELATION, NONNEGATIVE, Domain, Real, parameter
from jaxsir.models.equity.base import CORRELATION_BOUNDS, EquityModel
from jaxsir.models.rates.base import RateModel
from jaxsir.models.rates.variance_linked import VarianceLinked
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant, IndependentSum

_COEXIST = Domain(
    lambda rho, rho_sr: rho**2 + rho_sr**2 <= 1 + 1e-12,
    "the variance and the rate are independent, so rho^2 + rho_sr^2 must be at most 1; shrink one of them",
)


class Heston(EquityModel):
    """A stock with stochastic variance v, a short rate r from `rates` and a yield q from `dividend`.

        dS/S = (r - q) dt + sqrt(v) dW
        dv = kappa (theta - v) dt + xi sqrt(v) dW_v,      v(0) = v0,      corr(W, W_v) = rho

    `v0` and `theta` are variances. The Feller condition need not hold. `rho_sr` is the correlation of W with
    the noise of the rate, which is independent of W_v; `None` declares the rate independent of both.

    >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
    >>> print(f"{js.price(model, js.European(strike=100.0, expiry=0.02)):.6f}")
    1.177516
    """

    v0: Real = parameter(NONNEGATIVE, bounds=(1e-5, 9.0))
    kappa: Real = parameter(NONNEGATIVE, bounds=(1e-4, 100.0))
    theta: Real = parameter(NONNEGATIVE, bounds=(1e-5, 9.0))
    xi: Real = parameter(NONNEGATIVE, bounds=(0.0, 20.0))
    rho: Real = parameter(CORRELATION, bounds=CORRELATION_BOUNDS)

    joint_domains: ClassVar = {("rho", "rho_sr"): _COEXIST}

    def __check_init__(self) -> None:
        if self.rates.dynamics.follows_variance and self.rho_sr is not None:
            raise ValueError(
                "Heston.rho_sr is set, but VarianceLinked rates move with the variance, so rho already "
                "is their correlation with the stock. Leave rho_sr out."
            )

    @property
    def variance(self) -> SquareRootProcess:
        return SquareRootProcess(self.v0, self.kappa, self.theta, self.xi)

    @property
    def variance_correlation(self) -> Real:
        return self.rho

    @property
    def short_rate(self) -> RateModel:
        return self.rates.driven_by(self.variance)

    @property
    def has_transform(self) -> bool:
        rates = self.rates.dynamics
        return not rates.is_random or rates.follows_variance or (rates.has_transform and not self.is_correlated)

    def cumulant(self, t: Real) -> Cumulant:
        rates = self.rates.dynamics
        if isinstance(rates, VarianceLinked):
            return self.variance.cumulant(t, rho=self.rho, rate=rates.beta)
        own = self.variance.cumulant(t, rho=self.rho)
        return IndependentSum(own, rates.cumulant(t)) if rates.is_random else own

    def forward_law(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        rates = self.rates.dynamics
        if isinstance(rates, VarianceLinked):
            convexity = self.variance.convexity(rates.beta, start, t, self.rho * self.xi)
            return convexity, self.variance.cumulant(t, rho=self.rho, rate=rates.beta, start=start)
        own = self.variance.cumulant(t, rho=self.rho, start=start)
        if not rates.is_random:
            return 0.0, own
        convexity, cumulant = rates.forward_law(start, t)
        return convexity, IndependentSum(own, cumulant)

    def restarted(self, rate: Any, variance: Any, shift: Real, dividend: Real) -> Self:
        return super().restarted(rate, variance, shift, dividend).replace(v0=self.variance.value(variance))

    def vega(self, sensitivities: Self) -> Array:
        return 2 * jnp.sqrt(self.v0) * sensitivities.v0
