"""Stochastic-local volatility: Heston's variance times a leverage in the stock."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.equity.dynamics import EquityDynamics, VarianceFactor
from jaxsir.models.equity.heston import Heston
from jaxsir.models.equity.local_vol import SurfaceModel, as_rows
from jaxsir.models.equity.surface import VolSurface
from jaxsir.models.square_root import SquareRootProcess

VARIANCE_FIELDS = ("v0", "kappa", "theta", "xi", "rho")


def _as_in_heston(name: str) -> RealField:
    """Declare a field with the domain, the bounds and the guess that it has in `Heston`."""
    return eqx.field(kw_only=True, metadata=Heston.__dataclass_fields__[name].metadata)


class StochasticLocalVol(SurfaceModel):
    """A stock whose volatility is the root of Heston's variance v, times a leverage L in time and the stock's price.

        dS/S = (r - q) dt + L(t, S) sqrt(v) dW
        dv = kappa (theta - v) dt + xi sqrt(v) dW_v,      v(0) = v0,      corr(W, W_v) = rho

    A leverage of 1 gives `Heston`, and a constant variance gives `LocalVol`. On (`times[i-1]`, `times[i]`], L is
    `leverage[i]` at `levels[i]`. It is linear in ln S between them, and flat outside them and after the last time.

    Delta and gamma hold the leverage fixed in the stock's price. Vega is per unit of sqrt(`v0`), as under `Heston`.

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        rho_sr: the correlation of W with the rate's Brownian motion, which is independent of W_v. None makes the rate
            independent of both.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.
        times: the end of each row's period, increasing, in years from today.
        levels: increasing prices of the stock: a row for each time, or one that all share.
        v0: today's variance, per year.
        kappa: the speed of mean reversion, per year.
        theta: the variance to which it reverts.
        xi: the volatility of the variance.
        rho: the correlation of the variance with the stock.
        leverage: factors on the volatility, with a row for each time and a column for each level.

    Examples:
        >>> import jaxsir as js
        >>> variance = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.3, "rho": -0.7}
        >>> surface = {"times": [1.0], "levels": [80.0, 120.0], "leverage": [[1.0, 1.0]]}
        >>> model = js.StochasticLocalVol(spot=100.0, rates=0.05, **variance, **surface)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0)):.2f}")
        10.36
    """

    v0: RealField = _as_in_heston("v0")
    kappa: RealField = _as_in_heston("kappa")
    theta: RealField = _as_in_heston("theta")
    xi: RealField = _as_in_heston("xi")
    rho: RealField = _as_in_heston("rho")
    leverage: RealField = parameter(NONNEGATIVE, convert=as_rows, node_axes=2, guess=(1.0,))

    surface_field: ClassVar[str] = "leverage"
    joint_domains: ClassVar = SurfaceModel.joint_domains | Heston.joint_domains

    @property
    def equity_dynamics(self) -> EquityDynamics:
        variance = VarianceFactor(SquareRootProcess(self.v0, self.kappa, self.theta, self.xi), self.rho)
        return EquityDynamics(factors=(variance,), surface=VolSurface(self.times, self.levels, self.leverage))

    def with_vol_shift(self, shift: Real) -> Self:
        return eqx.tree_at(lambda model: model.v0, self, self.v0 + 2 * jnp.sqrt(self.v0) * shift)

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return 2 * jnp.sqrt(self.v0) * sensitivities.v0
