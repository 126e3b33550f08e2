"""Constant volatility, with any short rate."""

from typing import Self

from jax import Array

from jaxsir._fields import NONNEGATIVE, Real, parameter
from jaxsir.models.equity.affine import AffineModel, rate_correlation
from jaxsir.models.equity.clock import Clock, clock_field
from jaxsir.models.equity.jumps import Jumps, jumps_field
from jaxsir.models.equity.motion import Motion
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.numerics.cumulant import Cumulant, Normal


class BlackScholes(AffineModel):
    """dS/S = (r - q) dt + sigma dW, with r from `rates` and q from `dividend` (a yield or a `ZeroCurve`).

    `dividend` may be `CashDividends` instead, in this model and in all others.

    `rho_sr` is the correlation of W with the noise of the rate. `None` declares independence and selects
    the affine formulas; any number, 0.0 included, selects the correlated ones.

    `jumps` gives the models of Merton (1976) and Kou (2002). With a `clock`, the noise and the jumps run on it.

    >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=0.3)
    >>> print(f"{js.price(model, js.European(strike=100.0, expiry=5.0)):.4f}")
    26.1100
    """

    rho_sr: Real = rate_correlation()  # type: ignore[misc]
    sigma: Real = parameter(NONNEGATIVE, bounds=(0.0, 5.0), guess=lambda market: market.typical_variance**0.5)
    jumps: Jumps | None = jumps_field()
    clock: Clock | None = clock_field()

    @property
    def motion(self) -> Motion:
        return Motion(sigma=self.sigma, jumps=self.jumps, clock=self.clock)

    @property
    def default_loss(self) -> str:
        return "price" if self.jumps is None else "smile"

    @property
    def is_lognormal(self) -> bool:
        return self._has_normal_diffusion and self.jumps is None

    @property
    def has_transform(self) -> bool:
        return self._has_normal_diffusion or super().has_transform

    @property
    def _has_normal_diffusion(self) -> bool:
        """Whether the stock's and the rate's noise add up to a normal variable whose variance is known here."""
        rates = self.rates.dynamics
        if self.has_own_law or (self.is_correlated and self.clock is not None):
            return False
        return not rates.is_random or rates.gaussian is not None

    @property
    def _correlated_factors(self) -> GaussianFactors | None:
        return self.rates.dynamics.gaussian if self.is_correlated else None

    def cumulant(self, t: Real) -> Cumulant:
        if not self._has_normal_diffusion:
            return super().cumulant(t)
        rates = self.rates.dynamics
        rate_variance = rates.cumulant(t).spread() if rates.is_random else 0.0
        return self._with_stock(rate_variance, self._correlated_factors, t, self.motion.business_time(t))

    def forward_law(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        if not self._has_normal_diffusion or (factors := self._correlated_factors) is None:
            return super().forward_law(start, t)
        convexity, cumulant = self.rates.dynamics.forward_law(start, t)
        convexity -= self.rho_sr * self.sigma * factors.noise_covariance(start, *factors.loadings(t))
        return convexity, self._with_stock(cumulant.spread(), factors.after(start), t, t)

    def _with_stock(self, rate_variance: Real, factors: GaussianFactors | None, t: Real, business: Real) -> Cumulant:
        variance = self.sigma**2 * business
        if factors is not None:
            variance += 2 * self.rho_sr * self.sigma * factors.integral_covariance(t)
        return self.motion.with_jumps(Normal(variance + rate_variance), business)

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return sensitivities.sigma
