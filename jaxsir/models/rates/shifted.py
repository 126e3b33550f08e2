"""Rate models made to reprice a given curve: Hull and White (1990), Brigo and Mercurio (2001)."""

from jax import Array

from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, Real, RealLike
from jaxsir.models.base import DeterministicShift, RateModel
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.models.rates.vasicek import Vasicek
from jaxsir.models.steps import Steps


class Shifted(DeterministicShift):
    """`rates` plus the deterministic shift that reprices `curve`, a `ZeroCurve` or a number, exactly.

    Fields of `rates` that only move its own curve, such as Vasicek's `r0` and `theta`, then have no effect.

    Args:
        rates: the model whose dynamics are kept.
        curve: a `ZeroCurve`, or a number for a flat one.

    Examples:
        >>> import jaxsir as js
        >>> cir = js.CIR(r0=0.03, kappa=0.5, theta=0.04, eta=0.06)
        >>> rates = js.Shifted(rates=cir, curve=js.ZeroCurve(times=[1.0, 10.0], rates=[0.02, 0.035]))
        >>> print(js.zero_rate(rates, [1.0, 10.0]).round(5))
        [0.02  0.035]
    """

    rates: Converted[RateModel, RateModel | RealLike] = parameter(None, convert=as_rates)
    curve: Converted[RateModel, RateModel | RealLike] = parameter(None, convert=as_curve)

    def log_discount(self, t: Real) -> Array:
        return self.curve.log_discount(t)

    @property
    def label(self) -> str:
        # A user's subclass of Vasicek keeps its own name.
        return "Hull-White" if type(self.dynamics) is Vasicek else self.rates.label


def HullWhite(*, curve: RateModel | RealLike, kappa: RealLike, eta: RealLike | Steps) -> Shifted:
    """dr = (theta(t) - kappa r) dt + eta dW, with theta(t) fitted to `curve`.

    Args:
        curve: a `ZeroCurve`, or a number for a flat one.
        kappa: the speed of mean reversion, per year. It may be negative.
        eta: the normal volatility of the rate: 0.01 is 100 basis points per square root of a year. It may be `Steps`.

    Returns:
        A `Shifted` `Vasicek`, which has `kappa` and `eta` in `.rates`.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
        >>> print(f"{js.zero_rate(rates, 30.0):.6f}")
        0.030000
    """
    return Shifted(rates=Vasicek(r0=0.0, kappa=kappa, theta=0.0, eta=eta), curve=curve)
