"""The square-root process, which serves as CIR's short rate and as Heston's variance."""

import equinox as eqx
from jax import Array

from jaxsir._fields import Real
from jaxsir.numerics.cumulant import SquareRoot
from jaxsir.numerics.riccati import riccati


class SquareRootProcess(eqx.Module):
    """dx = kappa (theta - x) dt + xi sqrt(x) dW from x0."""

    x0: Real
    kappa: Real
    theta: Real
    xi: Real

    def log_laplace(self, weight: Real, t: Real) -> Array:
        """ln E[exp(-weight times the integral of x over [0, t])], for weight >= 0."""
        d, j = riccati(-weight, self.kappa, self.xi, t)
        return self.kappa * self.theta * j + self.x0 * d

    def cumulant(self, t: Real, *, rate: Real | None = None, rho: Real | None = None) -> SquareRoot:
        """What x contributes to the cumulant of ln(S_t/F) under the t-forward measure.

        Args:
            rate: the short rate contains `rate` times x.
            rho: x is the variance of the stock, and has this correlation with it.
        """
        return SquareRoot(
            x0=self.x0,
            pull=self.kappa * self.theta,
            kappa=self.kappa,
            xi=self.xi,
            t=t,
            square=0.0 if rho is None else 0.5,
            tilt=0.0 if rho is None else rho * self.xi,
            linear=0.0 if rate is None else rate,
            offset=0.0 if rate is None else self.log_laplace(rate, t),
        )
