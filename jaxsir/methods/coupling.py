"""A stock that is correlated with its rate, reduced to the few numbers on which its transform depends.

The covariance of stock and rate is `strength` times the stock's volatility, and times sqrt(r) for a square-root
rate. That is not linear in the state, so the transform is the independent one times a factor with no closed form.
"""

import equinox as eqx

from jaxsir._fields import Real
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant, IndependentSum, Normal


class Coupling(eqx.Module):
    """The fields that do not apply to a model are None."""

    t: Real
    start: Real | None
    strength: Real
    """rho_sr eta, and times sigma for a constant volatility."""
    normal_variance: Real | None
    """What the constant volatility or the Gaussian rate adds to the variance of the stock."""
    variance: SquareRootProcess | None
    rho: Real | None
    rate: SquareRootProcess | None
    speed: Real | None
    """Of a Gaussian rate."""
    rho_sr: Real

    @classmethod
    def of(cls, model: EquityModel, t: Real, start: Real | None = None) -> "Coupling":
        """Needs `coupling_obstacle(model)` to be None. With a `start`, `t` is the time from then on."""
        rate, gaussian = model.rates.dynamics.square_root, model.rates.dynamics.gaussian
        rho_sr = 0.0 if model.rho_sr is None else model.rho_sr
        variance, rho = model.motion.variance, model.motion.rho
        if gaussian is not None:
            normal = gaussian.integral_variance(t)
            return cls(t, start, rho_sr * gaussian.eta, normal, variance, rho, None, gaussian.a, rho_sr)
        assert rate is not None
        if (sigma := model.motion.sigma) is not None:
            return cls(t, start, rho_sr * rate.xi * sigma, sigma**2 * t, None, None, rate, None, rho_sr)
        return cls(t, start, rho_sr * rate.xi, None, variance, rho, rate, None, rho_sr)

    def independent(self) -> IndependentSum:
        """The cumulant at zero correlation."""
        parts: list[Cumulant] = [] if self.normal_variance is None else [Normal(self.normal_variance)]
        if self.variance is not None:
            parts.append(self.variance.cumulant(self.t, rho=self.rho))
        if self.rate is not None:
            parts.append(self.rate.cumulant(self.t, rate=1.0, start=self.start))
        return IndependentSum(*parts)


def coupling_obstacle(model: EquityModel) -> str | None:
    rates = model.rates.dynamics
    if model.is_lognormal:
        return "the stock is lognormal, so there is a closed form"
    if model.motion.sigma is not None and rates.gaussian is not None:
        return "the characteristic function is known in closed form"
    if rates.square_root is None and rates.gaussian is None:
        return "it needs a Gaussian or CIR rate"
    return None
