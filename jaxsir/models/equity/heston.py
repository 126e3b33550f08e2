"""The stochastic variance model of Heston (1993), with any short rate."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import CORRELATION, NONNEGATIVE, Domain
from jaxsir.core.fields import Feature, parameter
from jaxsir.core.types import Converted, MaybeNone, Real, RealField, RealLike
from jaxsir.models.equity.affine import CORRELATION_BOUNDS, AffineModel, rate_correlation
from jaxsir.models.equity.clock import Clock, clock_field
from jaxsir.models.equity.dynamics import EquityDynamics, VarianceFactor
from jaxsir.models.equity.jumps import Jumps, jumps_field
from jaxsir.models.equity.variance import HIGHEST_VARIANCE, KAPPA_BOUNDS, XI_BOUNDS
from jaxsir.models.square_root import SquareRootProcess

_LEVEL_BOUNDS = (1e-5, HIGHEST_VARIANCE)
_RANDOM = Feature("random variance", 0.0)
_JOINT_CORRELATIONS = Domain(
    lambda rho, rho_sr: rho**2 + rho_sr**2 <= 1 + 1e-12,
    "the variance and the rate are independent, so rho^2 + rho_sr^2 must be at most 1; shrink one of them",
)


class Heston(AffineModel):
    """A stock with stochastic variance v, a short rate r from `rates` and a yield q from `dividend`.

        dS/S = (r - q) dt + sqrt(v) dW
        dv = kappa (theta - v) dt + xi sqrt(v) dW_v,      v(0) = v0,      corr(W, W_v) = rho

    The Feller condition need not hold. `jumps` gives the model of Bates (1996).

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        rho_sr: the correlation of W with the rate's Brownian motion, which is independent of W_v. None makes the rate
            independent of both.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.
        v0: today's variance, per year: 0.04 is a volatility of 20%.
        kappa: the speed of mean reversion, per year.
        theta: the variance to which it reverts.
        xi: the volatility of the variance.
        rho: the correlation of the variance with the stock.
        jumps: `NormalJumps` or `ExponentialJumps`, at a constant rate.
        clock: a `Clock`, on which the diffusion, the variance and the jumps then run.

    Examples:
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=0.02)):.6f}")
        1.177516
    """

    rho_sr: Converted[Array | MaybeNone, RealLike | None] = rate_correlation()  # type: ignore[misc]
    v0: RealField = parameter(NONNEGATIVE, bounds=_LEVEL_BOUNDS, guess=lambda market: market.short_variance)
    kappa: RealField = parameter(NONNEGATIVE, bounds=KAPPA_BOUNDS, guess=2.0, term_structure=True)
    theta: RealField = parameter(
        NONNEGATIVE, bounds=_LEVEL_BOUNDS, guess=lambda market: market.long_variance, term_structure=True
    )
    xi: RealField = parameter(
        NONNEGATIVE, bounds=XI_BOUNDS, guess=lambda market: 4 * market.long_variance**0.5, feature=_RANDOM
    )
    rho: RealField = parameter(
        CORRELATION,
        bounds=CORRELATION_BOUNDS,
        scale=0.5,
        guess=lambda market: 0.3 if market.rising_skew else -0.6,
        feature=_RANDOM._replace(switch=False),
        circle="rho_sr",
    )
    jumps: Jumps | None = jumps_field()
    clock: Clock | None = clock_field()

    has_variance: ClassVar[bool] = True
    joint_domains: ClassVar = {("rho", "rho_sr"): _JOINT_CORRELATIONS}

    @property
    def variance(self) -> SquareRootProcess:
        """Return the variance v as a square-root process."""
        return SquareRootProcess(self.v0, self.kappa, self.theta, self.xi)

    @property
    def equity_dynamics(self) -> EquityDynamics:
        return EquityDynamics(factors=(VarianceFactor(self.variance, self.rho),), jumps=self.jumps, clock=self.clock)

    @property
    def default_loss(self) -> str:
        return "price" if self.jumps is None else "smile"

    def fields_at(self, *variances: Array) -> dict[str, Any]:
        return {"v0": variances[0]}

    def with_vol_shift(self, shift: Real) -> Self:
        return eqx.tree_at(lambda model: model.v0, self, self.v0 + 2 * jnp.sqrt(self.v0) * shift)

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return 2 * jnp.sqrt(self.v0) * sensitivities.v0
