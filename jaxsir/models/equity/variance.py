"""One factor of the stock's variance, as a part of a model."""

from typing import ClassVar

from jaxsir.core.checks import CORRELATION, NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import RealField
from jaxsir.models.component import Component
from jaxsir.models.equity.affine import CORRELATION_BOUNDS
from jaxsir.models.equity.dynamics import VarianceFactor
from jaxsir.models.equity.jumps import Jumps, jumps_field
from jaxsir.models.square_root import SquareRootProcess

KAPPA_BOUNDS = (1e-4, 100.0)
XI_BOUNDS = (0.0, 20.0)
HIGHEST_VARIANCE = 9.0


class Variance(Component):
    """One factor of the variance of `DoubleHeston`.

        dv = kappa (theta - v) dt + xi sqrt(v) dW_v,      v(0) = v0

    Args:
        v0: today's variance, per year: 0.04 is a volatility of 20%.
        kappa: the speed of mean reversion, per year.
        theta: the variance to which it reverts.
        xi: the volatility of the variance.
        rho: the correlation of W_v with the Brownian motion that this factor drives in the stock.
        jumps: `NormalJumps` or `ExponentialJumps`, which arrive at the rate `intensity` times v.

    Examples:
        >>> import jaxsir as js
        >>> half = js.Variance(v0=0.02, kappa=1.5, theta=0.02, xi=0.3, rho=-0.7)
        >>> model = js.DoubleHeston(spot=100.0, slow=half, fast=half, rates=0.05)  # a Heston model in two halves
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=0.02)):.6f}")
        1.177516
    """

    v0: RealField = parameter(NONNEGATIVE, bounds=(0.0, HIGHEST_VARIANCE))
    kappa: RealField = parameter(NONNEGATIVE, bounds=KAPPA_BOUNDS, term_structure=True)
    theta: RealField = parameter(NONNEGATIVE, bounds=(0.0, HIGHEST_VARIANCE), term_structure=True)
    xi: RealField = parameter(NONNEGATIVE, bounds=XI_BOUNDS)
    rho: RealField = parameter(CORRELATION, bounds=CORRELATION_BOUNDS, scale=0.5)
    jumps: Jumps | None = jumps_field(
        guess={"intensity": 8.0, "up_probability": 0.4, "up_mean": 0.04, "down_mean": 0.17}
    )

    formulas: ClassVar = ("factor",)

    @property
    def factor(self) -> VarianceFactor:
        """Return the factor in the form that the pricing methods use."""
        return VarianceFactor(SquareRootProcess(self.v0, self.kappa, self.theta, self.xi), self.rho, self.jumps)
