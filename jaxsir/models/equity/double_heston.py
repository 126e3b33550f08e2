"""The two-factor variance model of Christoffersen, Heston and Jacobs (2009), with an independent short rate."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.fields import Feature
from jaxsir.core.types import Real
from jaxsir.models.component import part
from jaxsir.models.equity.affine import AffineModel
from jaxsir.models.equity.clock import Clock, clock_field
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.equity.jumps import Jumps, jumps_field
from jaxsir.models.equity.variance import Variance
from jaxsir.models.market_summary import MarketSummary

_EXAMPLE = "Variance(v0=..., kappa=..., theta=..., xi=..., rho=...)"


def _slow_guess(market: MarketSummary) -> dict[str, float]:
    """Return the values from which a fit starts the slowly reverting variance factor, by field name."""
    now, later, rho = market.short_variance, market.long_variance, 0.3 if market.rising_skew else -0.7
    return {"v0": 0.55 * now, "kappa": 0.6, "theta": later, "xi": 2 * later**0.5, "rho": rho}


def _fast_guess(market: MarketSummary) -> dict[str, float]:
    """Return the values from which a fit starts the quickly reverting variance factor, by field name."""
    now, later = market.short_variance, market.long_variance
    return _slow_guess(market) | {"v0": 0.45 * now, "kappa": 8.0, "theta": 0.3 * later, "xi": 6 * later**0.5}


class DoubleHeston(AffineModel):
    """A stock whose variance is the sum of two independent `Variance` factors:

        dS/S = (r - q) dt + sqrt(v_slow) dW_slow + sqrt(v_fast) dW_fast + jumps

    The names are a convention: either factor may have the higher `kappa`. `jumps` arrive at a constant rate, and those
    of a factor at a rate proportional to it. With a `clock`, all of this runs on it. The rate is independent.

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.
        slow: one `Variance` factor.
        fast: the other.
        jumps: `NormalJumps` or `ExponentialJumps`, at a constant rate.
        clock: a `Clock`, on which the stock's diffusion and jumps then run.

    Examples:
        >>> import jaxsir as js
        >>> slow = js.Variance(v0=0.01, kappa=0.6, theta=0.04, xi=0.4, rho=-0.75)
        >>> fast = js.Variance(v0=0.008, kappa=8.0, theta=0.012, xi=1.2, rho=-0.7)
        >>> model = js.DoubleHeston(spot=100.0, slow=slow, fast=fast, rates=0.03)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0)):.4f}")
        7.7808
    """

    slow: Variance = part(Variance, _EXAMPLE, guess=_slow_guess)
    fast: Variance = part(
        Variance, _EXAMPLE, guess=_fast_guess, feature=Feature("second factor", {"v0": 0.0, "theta": 0.0})
    )
    jumps: Jumps | None = jumps_field()
    clock: Clock | None = clock_field()

    has_variance: ClassVar[bool] = True

    @property
    def equity_dynamics(self) -> EquityDynamics:
        return EquityDynamics(factors=(self.slow.factor, self.fast.factor), jumps=self.jumps, clock=self.clock)

    def fields_at(self, *variances: Array) -> dict[str, Any]:
        return {"slow": self.slow.replace(v0=variances[0]), "fast": self.fast.replace(v0=variances[1])}

    def with_vol_shift(self, shift: Real) -> Self:
        total = self.slow.v0 + self.fast.v0
        growth = 1 + 2 * shift / jnp.sqrt(jnp.where(total > 0, total, 1.0))
        return eqx.tree_at(lambda m: (m.slow.v0, m.fast.v0), self, (growth * self.slow.v0, growth * self.fast.v0))

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        """Return the derivative of a price in sqrt(slow.v0 + fast.v0), with both factors keeping their shares."""
        total = self.slow.v0 + self.fast.v0
        scaled = self.slow.v0 * sensitivities.slow.v0 + self.fast.v0 * sensitivities.fast.v0
        return 2 * scaled / jnp.sqrt(jnp.where(total > 0, total, 1.0))
