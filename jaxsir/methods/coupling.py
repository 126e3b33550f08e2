"""A stock that is correlated with its rate is reduced here to the few numbers on which its transform depends.

The covariance of stock and rate is `strength` times the stock's volatility, and times sqrt(r) for a square-root
rate, or times the bond's volatility for a Gaussian one.
That is not linear in the state, so the transform is the independent one times a factor with no closed form.
"""

import equinox as eqx

from jaxsir.core.types import MaybeNone, Real
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import Cumulant, IndependentSum, Normal
from jaxsir.numerics.nodes import Restack, unstack


class Coupling(eqx.Module):
    """The numbers that determine the transform, over t years, of a stock that is correlated with its rate.

    The arrays broadcast. The fields that do not apply to a model are None.
    """

    t: Real
    start: Real | None
    """The t years begin at this time, or today if it is None."""
    strength: Real
    """This is rho_sr, times eta for a square-root rate, and times sigma for a constant volatility."""
    normal_variance: Real | None
    """The constant volatility or the Gaussian rate adds this much to the variance of the log stock."""
    variance: SquareRootProcess | None
    rho: Real | MaybeNone
    rate: SquareRootProcess | None
    rho_sr: Real
    numbers: list[Real] | None = None
    """These are the parameters of a Gaussian rate, taken apart so that every leaf broadcasts."""
    restack: Restack | None = eqx.field(default=None, static=True)

    @classmethod
    def of(cls, model: EquityModel, t: Real, start: Real | None = None) -> "Coupling":
        """Return the coupling over t years from any `start`. `unsupported_coupling(model)` must be None."""
        rate, gaussian = model.rates.dynamics.square_root, model.rates.dynamics.gaussian
        rho_sr = 0.0 if model.rho_sr is None else model.rho_sr
        variance, rho = model.equity_dynamics.variance, model.equity_dynamics.rho
        if gaussian is not None:
            normal = gaussian.integral_variance(t)
            return cls(t, start, rho_sr, normal, variance, rho, None, rho_sr, *unstack(gaussian.random_part()))
        assert rate is not None
        if (sigma := model.equity_dynamics.sigma) is not None:
            return cls(t, start, rho_sr * rate.xi * sigma, sigma**2 * t, None, None, rate, rho_sr)
        return cls(t, start, rho_sr * rate.xi, None, variance, rho, rate, rho_sr)

    @property
    def gaussian(self) -> GaussianFactors | None:
        """Return the Gaussian rate's factors, rebuilt from `numbers`, or None under a CIR rate."""
        return None if self.restack is None or self.numbers is None else self.restack(self.numbers)

    def independent(self) -> IndependentSum:
        """Return the cumulant function of the log stock if stock and rate were uncorrelated."""
        parts: list[Cumulant] = [] if self.normal_variance is None else [Normal(self.normal_variance)]
        if self.variance is not None:
            parts.append(self.variance.cumulant(self.t, rho=self.rho))
        if self.rate is not None:
            parts.append(self.rate.cumulant(self.t, rate=1.0, start=self.start))
        return IndependentSum(*parts)


def unsupported_coupling(model: EquityModel) -> str | None:
    """Return why the model cannot be reduced to a `Coupling`, or need not be. Return None if it can."""
    rates = model.rates.dynamics
    if model.is_lognormal:
        return "the stock is lognormal, so there is a closed form"
    if model.equity_dynamics.sigma is not None and rates.gaussian is not None:
        return "the characteristic function is known in closed form"
    if rates.square_root is None and rates.gaussian is None:
        return "it needs a Gaussian or CIR rate"
    return None
