"""Constant volatility, with any short rate."""

from typing import Self

import equinox as eqx
from jax import Array

from jaxsir.core.checks import NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, MaybeNone, Real, RealField, RealLike
from jaxsir.models.equity.affine import AffineModel, rate_correlation
from jaxsir.models.equity.clock import Clock, clock_field
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.equity.jumps import Jumps, jumps_field
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.numerics.cumulant import Cumulant, Normal


class BlackScholes(AffineModel):
    """A stock of constant volatility, with a short rate r from `rates` and a yield q from `dividend`.

        dS/S = (r - q) dt + sigma dW

    `jumps` gives the models of Merton (1976) and Kou (2002).

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        rho_sr: the correlation of W with the rate's Brownian motion. None declares independence and selects the affine
            formulas; any number, 0.0 included, selects the correlated ones.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.
        sigma: the volatility, as a decimal per square root of a year.
        jumps: `NormalJumps` or `ExponentialJumps`, at a constant rate.
        clock: a `Clock`, on which the stock's diffusion and jumps then run.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=0.3)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=5.0)):.4f}")
        26.1100
    """

    rho_sr: Converted[Array | MaybeNone, RealLike | None] = rate_correlation()  # type: ignore[misc]
    sigma: RealField = parameter(NONNEGATIVE, bounds=(0.0, 5.0), guess=lambda market: market.typical_variance**0.5)
    jumps: Jumps | None = jumps_field()
    clock: Clock | None = clock_field()

    @property
    def equity_dynamics(self) -> EquityDynamics:
        return EquityDynamics(sigma=self.sigma, jumps=self.jumps, clock=self.clock)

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
        """Return whether the diffusions of the stock and the rate add up to a normal variable of known variance."""
        rates = self.rates.dynamics
        if self.has_custom_transform or (self.is_correlated and self.clock is not None):
            return False
        return not rates.is_random or rates.gaussian is not None

    @property
    def _correlated_factors(self) -> GaussianFactors | None:
        """Return the rate's Gaussian parameters if the stock is correlated with a Gaussian rate, and else None."""
        return self.rates.dynamics.gaussian if self.is_correlated else None

    def cumulant(self, t: Real) -> Cumulant:
        if not self._has_normal_diffusion:
            return super().cumulant(t)
        rates = self.rates.dynamics
        rate_variance = rates.cumulant(t).spread() if rates.is_random else 0.0
        return self._return_cumulant(rate_variance, self._correlated_factors, t, self.equity_dynamics.business_time(t))

    def forward_distribution(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        if not self._has_normal_diffusion or (factors := self._correlated_factors) is None:
            return super().forward_distribution(start, t)
        convexity, cumulant = self.rates.dynamics.forward_distribution(start, t)
        convexity -= self.rho_sr * self.sigma * factors.brownian_covariance(start, *factors.loadings(t))
        return convexity, self._return_cumulant(cumulant.spread(), factors.after(start), t, t)

    def _return_cumulant(
        self, rate_variance: Real, factors: GaussianFactors | None, t: Real, business: Real
    ) -> Cumulant:
        """Return the cumulant of the stock's return over t years, which are `business` years on the clock.

        `rate_variance` is what the rate's integral adds to the variance. `factors` is the Gaussian rate with which the
        stock is correlated, or None.
        """
        variance = self.sigma**2 * business
        if factors is not None:
            variance += 2 * self.rho_sr * self.sigma * factors.integral_covariance(t)
        return self.equity_dynamics.with_jumps(Normal(variance + rate_variance), business)

    def with_vol_shift(self, shift: Real) -> Self:
        return eqx.tree_at(lambda model: model.sigma, self, self.sigma + shift)

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return sensitivities.sigma
