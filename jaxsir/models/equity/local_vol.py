"""Local volatility (Dupire, 1994), with any short rate."""

from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from jaxsir.core.checks import NONNEGATIVE, POSITIVE, RISING, TIME, Domain, as_nodes
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, MaybeNone, Real, RealField, RealLike
from jaxsir.models.equity.affine import rate_correlation
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.equity.surface import VolSurface


def as_rows(value: object, name: str) -> Real:
    """Return `value` as a float array with at least two axes. A vector becomes a table of one row."""
    rows = as_nodes(value, name)
    return rows[None] if rows.ndim == 1 else rows


class SurfaceModel(EquityModel):
    """Base of the models whose volatility has a table over times and prices of the stock."""

    rho_sr: Converted[Array | MaybeNone, RealLike | None] = rate_correlation()  # type: ignore[misc]
    times: RealField = parameter(TIME, node_axes=1, guess=(1.0,))
    levels: RealField = parameter(POSITIVE, convert=as_rows, node_axes=2, guess=(1.0,))

    surface_field: ClassVar[str]
    """The name of the field that holds the table."""
    has_many_nodes: ClassVar[bool] = True
    formulas: ClassVar = ("equity_dynamics",)
    joint_domains: ClassVar = {
        ("times",): RISING,
        ("levels",): Domain(RISING.holds, "the levels in a row must increase, so sort them and drop repeats"),
    }

    def __check_init__(self) -> None:
        name, field = type(self).__name__, self.surface_field
        count = self.times.shape[-1]
        rows, width = self.levels.shape[-2:]
        shape = getattr(self, field).shape
        if shape[-2:] != (count, width) or rows not in (1, count):
            raise ValueError(
                f"{name} has {count} times, levels of shape {self.levels.shape} and {field} of shape {shape}: "
                f"give a row of {field} for each time, and levels in the same shape or as one row."
            )
        if self.rates.dynamics.follows_variance:
            raise ValueError(
                f"{name}.rates is VarianceLinked, which needs a stochastic variance without a surface. "
                "Use another rate model."
            )

    @property
    def has_custom_transform(self) -> bool:
        return bool(self.changes())

    @property
    def default_loss(self) -> str:
        return "spread"


class LocalVol(SurfaceModel):
    """A stock whose volatility is a function of time and of its price.

        dS/S = (r - q) dt + sigma(t, S) dW

    On (`times[i-1]`, `times[i]`], sigma is `vols[i]` at `levels[i]`. It is linear in ln S between them, and flat
    outside them and after the last time.

    The `levels` are stock prices, not shares of the spot. So delta and gamma hold the local volatility fixed in
    the stock price. Vega is for a parallel shift of `vols`.

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        rho_sr: the correlation of the stock with the rate's Brownian motion, or None for an independent rate.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.
        times: the end of each row's period, increasing, in years from today.
        levels: increasing prices of the stock: a row for each time, or one that all share.
        vols: the local volatilities as decimals, with a row for each time and a column for each level.

    Examples:
        >>> import jaxsir as js
        >>> model = js.LocalVol(spot=100.0, times=[1.0], levels=[80.0, 120.0], vols=[[0.2, 0.2]], rates=0.05)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0)):.3f}")
        10.451
    """

    vols: RealField = parameter(
        NONNEGATIVE, convert=as_rows, node_axes=2, guess=lambda market: [market.typical_variance**0.5]
    )

    surface_field: ClassVar[str] = "vols"

    @property
    def equity_dynamics(self) -> EquityDynamics:
        return EquityDynamics(surface=VolSurface(self.times, self.levels, self.vols))

    def with_vol_shift(self, shift: Real) -> Self:
        return eqx.tree_at(lambda model: model.vols, self, self.vols + shift)

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return sensitivities.vols.sum((-2, -1))
