"""What a user should know before relying on a fit."""

import jax
import jax.numpy as jnp
import polars as pl
from jax import Array

from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.spectral import Spectral
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates.base import RateModel
from jaxsir.pricing.prices import estimate

NOT_CONVERGED = "The fit has not converged. Raise max_steps or starts, or fix some parameters."

JUMP = "Prices by {} jump at rho_sr = 0, so a fit of rho_sr through it is unreliable. Use the default method."

_WILD_RATES = 0.025  # of the average rate over a year; a normal volatility of 1% gives 0.006


def cautions(model: Model, residuals: pl.DataFrame, converged: bool, contracts: Contract, method: Method) -> list[str]:
    found = [] if converged else [NOT_CONVERGED]
    if not isinstance(model, EquityModel):
        return found
    rates = model.rates.dynamics
    if rates.has_transform and (spread := float(_yearly_spread(rates))) > _WILD_RATES:
        found.append(
            f"The fitted rates are far more volatile than any rate market: the average rate over the next year has "
            f"a standard deviation of {100 * spread:.1f} percentage points. They stand in for a second factor of "
            "the stock's variance, so use this fit for equity options only. For real rate dynamics, fit them to caps "
            "with `jaxsir calibrate-rates` and pass the result as --rates (rates=)."
        )
    if not method.converges:
        found.append(f"The fit is that of {type(method).__name__}, an approximation. Reprice with the same method.")
    elif isinstance(method, Spectral):
        error = float(estimate(model, contracts, method).error.max())
        if not error < 1e-5 * float(model.spot):
            found.append(f"The model's prices may be off by {error:.2g} at these parameters. {method.remedy}")
    if missing := residuals["model_vol"].is_nan().sum():
        found.append(f"{missing} model prices lie outside the market's no-arbitrage bounds: their model_vol is NaN.")
    return found


@jax.jit
def _yearly_spread(rates: RateModel) -> Array:
    return jnp.sqrt(-8 * rates.cumulant(1.0)(jnp.array(0.5)))
