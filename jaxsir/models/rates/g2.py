"""The two-factor Gaussian model G2++ of Brigo and Mercurio (2006)."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxsir.core.checks import CORRELATION, FINITE
from jaxsir.core.fields import Feature, parameter
from jaxsir.core.types import FieldSpecifier, Real, RealField, RealLike
from jaxsir.models.base import RateModel
from jaxsir.models.rates.fields import RANDOM_RATE, gaussian_mean_reversion, volatility
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean
from jaxsir.models.rates.shifted import Shifted

_SECOND = Feature("second factor", 0.0, needs=RANDOM_RATE.name)
"""The feature without which the rate is Hull and White's."""


def _initial_value() -> FieldSpecifier:
    """Declare a field for today's value of one of the two factors."""
    return parameter(FINITE, default=0.0, bounds=(-0.5, 1.0), curve_only=True)


class G2Factors(GaussianRates):
    """The rate x + y of `G2` before it is shifted to a curve."""

    kappa1: RealField = gaussian_mean_reversion(0.5, RANDOM_RATE, second_guess=5.0)  # a hump at the short end
    eta1: RealField = volatility(0.01, RANDOM_RATE, second_guess=0.02)
    kappa2: RealField = gaussian_mean_reversion(0.05, _SECOND)
    eta2: RealField = volatility(0.01, _SECOND)
    rho: RealField = parameter(
        CORRELATION,
        bounds=(-1.0, 1.0),
        scale=0.5,
        guess=-0.7,
        second_guess=-0.9,
        feature=_SECOND._replace(switch=False),
    )
    x0: RealField = _initial_value()
    y0: RealField = _initial_value()

    short_rate_field: ClassVar[str] = "x0"

    @property
    def label(self) -> str:
        return "G2"

    @classmethod
    def _label(cls, name: str) -> str:
        return f"G2.{name}"

    def restarted(self, state: PyTree[Array], now: Real) -> RateModel:
        return eqx.tree_at(lambda rates: (rates.x0, rates.y0), self, (state[0] - state[1], state[1]))

    @property
    def gaussian(self) -> GaussianFactors:
        # The tiny terms keep the derivative of unshared^2 in rho correct at rho = 1.
        unshared = self.eta1 * jnp.sqrt(jnp.maximum(1 - self.rho**2, -1e-31) + 1e-30)
        shared = self.eta2 + self.rho * self.eta1
        mean = MovingMean(k=self.kappa2, c_b=0.0, lam=self.eta2, w=self.kappa1 - self.kappa2, mu=shared)
        return GaussianFactors(r0=self.x0 + self.y0, a=self.kappa1, eta=unshared, b0=self.y0, mean=mean)


def G2(
    *, curve: RateModel | RealLike, kappa1: RealLike, eta1: RealLike, kappa2: RealLike, eta2: RealLike, rho: RealLike
) -> Shifted:
    """r = x + y + phi(t), with phi fitted to `curve`. Like `HullWhite` it is a `Shifted` model, with these in `.rates`.

        dx = -kappa1 x dt + eta1 dW_1,      dy = -kappa2 y dt + eta2 dW_2,      corr(W_1, W_2) = rho

    The mean reversions may be equal, zero or negative. A stock's `rho_sr` is its correlation with eta1 W_1 + eta2 W_2,
    which drives r itself. The stock is uncorrelated with the part of W_1 and W_2 that is independent of that sum.

    Args:
        curve: a `ZeroCurve`, or a number for a flat one.
        kappa1: the mean reversion of x, per year.
        eta1: the normal volatility of x: 0.01 is 100 basis points per square root of a year.
        kappa2: the mean reversion of y.
        eta2: the normal volatility of y.
        rho: the correlation of the two.

    Returns:
        A `Shifted` model.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.G2(curve=0.03, kappa1=0.5, eta1=0.01, kappa2=0.05, eta2=0.012, rho=-0.7)
        >>> swaption = js.Swaption(strike=0.03, expiry=[1.0, 10.0], tenor=5.0, period=1.0)
        >>> print((1e4 * js.normal_vol(js.price(rates, swaption), rates, swaption)).round())
        [88. 82.]
    """
    return Shifted(rates=G2Factors(kappa1=kappa1, eta1=eta1, kappa2=kappa2, eta2=eta2, rho=rho), curve=curve)
