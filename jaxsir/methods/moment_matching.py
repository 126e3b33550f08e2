"""This is the moment matching of Antonelli, Ramponi and Scarlatti (2021), with its formulas corrected."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.methods.base import PROXY_REMEDY, Claims, Estimate, VanillaMethod, check_sqrt_mean, exact
from jaxsir.methods.black import log_ratio
from jaxsir.methods.short_maturity import implied_variance
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.quadrature import time_integral
from jaxsir.numerics.riccati import carried_back
from jaxsir.numerics.special import normal_cdf, safe_sqrt


class MomentMatching(VanillaMethod):
    """An approximation for `BlackScholes` with CIR rates, at about the cost of Black's formula.

    Given the path of the rate's Brownian motion Z, the price is Black's, with arguments linear in rho sigma Z_T + R,
    where R is the integral of the rate. That variable is replaced by E R + h Z_T, with h matching its variance:

        call = S N(d1) - K P N(d2),      D^2 = sigma^2 (1 - rho^2) T + h^2 T
        d1 = (ln(S/K) + E R + sigma^2 T (1/2 - rho^2) + rho sigma h T)/D
        d2 = (ln(S/K) + E R - sigma^2 T/2 + eps h)/D,      eps the forward-measure mean of Z_T

    h has the sign of rho_sr, so **the price jumps at rho_sr = 0**: by 0.13 on a typical five-year call worth 20.
    Do not fit rho_sr, or take its Greek, across zero. Far out of the money the price can be slightly negative.

    Under `Heston` with CIR rates, sigma is the implied volatility of Forde, Jacquier and Lee (2012), which is for
    short maturities only. The price is NaN where that expansion gives no positive variance.

    Args:
        sqrt_mean: "exact" for E sqrt(r), or "proxy" for the paper's fit of a + b exp(-c t), which may not exist.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.001, kappa=0.6, theta=0.02, eta=0.1)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=-0.9)
        >>> call = js.European(strike=100.0, expiry=5.0)
        >>> print(f"{js.price(model, call, js.MomentMatching()):.3f} for {js.price(model, call):.3f}")
        19.786 for 19.811
    """

    sqrt_mean: str = eqx.field(default="exact", static=True, kw_only=True)

    converges: ClassVar[bool] = False
    smooth_in_correlation: ClassVar[bool] = False
    remedy: ClassVar[str] = f"Under Heston the expansion holds for short maturities only. {PROXY_REMEDY}"

    def __check_init__(self) -> None:
        check_sqrt_mean(self)

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        if model.rates.dynamics.square_root is None:
            return "it needs CIR rates"
        if starts_later and model.equity_dynamics.variance:
            return "it prices a ForwardStart under BlackScholes only"
        return None

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Return the price by the formula in the class's docstring, with an error of zero."""
        today, t = model.rates.dynamics.square_root, claims.life
        assert today is not None
        rho, sigma = 0.0 if model.rho_sr is None else model.rho_sr, model.equity_dynamics.sigma
        x = log_ratio(claims.asset, claims.strike)
        if (factor := model.equity_dynamics.variance) is not None:
            sigma = jnp.sqrt(implied_variance(factor, model.equity_dynamics.rho, -x, t))
        if claims.start is None:
            rate, strike, log_bond = today, claims.strike, today.log_laplace(1.0, t)
        else:
            # The rate at the start is replaced by its mean, except in today's value of the strike. For that value, the
            # rate's extra drift under the share measure is frozen at today's rate.
            rate = dataclasses.replace(today, x0=today.mean(claims.start))
            log_bond = today.log_laplace(1.0, t, claims.start)
            loading = -today.bond_loading(t)
            extra_drift = rho * sigma * today.xi * safe_sqrt(today.x0)
            strike = claims.strike * jnp.exp(
                extra_drift * carried_back(loading, today.kappa, today.xi, claims.start)[1]
            )

        variance, covariance, eps = self._moments(rate, t)
        is_live = t > 0
        side = jnp.where(rho >= 0, 1.0, -1.0)
        h = side * safe_sqrt(
            (rho * sigma) ** 2 + (2 * rho * sigma * covariance + variance) / jnp.where(is_live, t, 1.0)
        )
        total_variance = (sigma**2 * (1 - rho**2) + h**2) * t
        per_deviation = 1 / jnp.sqrt(jnp.where(total_variance <= 0, 1.0, total_variance))
        centre = x + (rate.integral_mean(t) + log_bond)
        d1 = (centre + (sigma**2 * t * (0.5 - rho**2) + rho * sigma * h * t)) * per_deviation
        d2 = (centre + (eps * h - sigma**2 * t / 2)) * per_deviation
        sign = jnp.where(claims.call, 1.0, -1.0)
        value = sign * (claims.asset * normal_cdf(sign * d1) - strike * normal_cdf(sign * d2))
        intrinsic = jnp.heaviside(sign * (claims.asset - strike), 0.5) * sign * (claims.asset - strike)
        return exact(jnp.where(total_variance <= 0, intrinsic, value))

    def _moments(self, rate: SquareRootProcess, t: Real) -> Float[Array, "3 ..."]:
        """Return Var R, Cov(Z_T, R) and the forward-measure mean of Z_T, stacked along a first axis.

        R is the integral of the rate up to T = t, and Z is the rate's Brownian motion. The moments are computed by
        quadrature, since their closed forms cancel under slow mean reversion.
        """

        def integrands(s: Array) -> Array:
            memory, root = rate.memory(t - s), rate.xi * rate.sqrt_mean(s, self.sqrt_mean == "proxy")
            loading = -rate.bond_loading(t - s)
            return jnp.stack(jnp.broadcast_arrays(2 * rate.variance(s) * memory, memory * root, loading * root))

        return time_integral(integrands, t)
