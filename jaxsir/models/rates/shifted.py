"""Rate models made to reprice a given curve: Hull and White (1990), Brigo and Mercurio (2001)."""

from jax import Array

from jaxsir._fields import Real, parameter
from jaxsir.models.base import DeterministicShift, RateModel
from jaxsir.models.rates.flat import as_curve, as_rates
from jaxsir.models.rates.vasicek import Vasicek


class Shifted(DeterministicShift):
    """`rates` plus the deterministic shift that reprices `curve`, a `ZeroCurve` or a number, exactly.

    Fields of `rates` that only move its own curve, such as Vasicek's `r0` and `theta`, then have no effect.
    """

    rates: RateModel = parameter(None, convert=as_rates)
    curve: RateModel = parameter(None, convert=as_curve)

    def log_discount(self, t: Real) -> Array:
        return self.curve.log_discount(t)


def HullWhite(*, curve: RateModel | Real, kappa: Real, eta: Real) -> Shifted:
    """dr = (theta(t) - kappa r) dt + eta dW, with theta(t) fitted to `curve`: a `Shifted` `Vasicek`.

    `kappa` may be negative, and `eta` may be `Steps`.

    >>> rates = js.HullWhite(curve=0.03, kappa=0.1, eta=0.01)
    >>> print(f"{js.zero_rate(rates, 30.0):.6f}")
    0.030000
    """
    return Shifted(rates=Vasicek(r0=0.0, kappa=kappa, theta=0.0, eta=eta), curve=curve)
