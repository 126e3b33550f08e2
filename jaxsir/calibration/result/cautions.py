"""What a user should know before relying on a fit."""

import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.parametrisation.mapping import padded_nodes
from jaxsir.calibration.parametrisation.space import ParameterSpace
from jaxsir.calibration.result.advice import too_thin
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.spectral import Spectral
from jaxsir.models.base import Model, RateModel
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.shifted import Shifted
from jaxsir.models.steps import Steps
from jaxsir.numerics.batches import padded_call
from jaxsir.pricing.curves import zero_rate
from jaxsir.pricing.prices import estimate

NO_LEVERAGE = "No leverage was found that reprices the quotes."
LOWER_MIXING = (
    "A variance with a large xi is too often near zero for any leverage to make up for it, so lower the mixing "
    "(--mixing). If local-vol misses these quotes too, look for stale ones in plot_residuals."
)
NOT_CONVERGED = "The fit has not converged. Raise max_steps or starts, or fix some parameters."
SURFACE_NOT_CONVERGED = "The fit has not converged. Raise max_steps."

JUMP = "Prices by {} jump at rho_sr = 0, so a fit of rho_sr through it is unreliable. Use the default method."

_FAR_RATES = 0.01  # A fit warns if its zero rates are further than this from the market's.
_WILD_RATES = 0.025  # This limits the deviation of a year's average rate. A normal volatility of 1% gives 0.006.


def cautions(
    space: ParameterSpace,
    model: Model,
    residuals: pl.DataFrame,
    expiries: Float[np.ndarray, " quotes"],
    converged: bool,
    contracts: Contract,
    method: Method,
) -> list[str]:
    """Return the warnings about a parametric fit. `expiries` are those of the quotes that have any weight."""
    found = [] if converged else [NOT_CONVERGED]
    if not isinstance(model, EquityModel):
        return found + _rate_cautions(space, model, residuals)
    found += too_thin(space, expiries)
    rates = model.rates.dynamics
    if rates.has_transform and (spread := float(_average_rate_deviation(rates))) > _WILD_RATES:
        found.append(
            f"The fitted rates are far more volatile than any rate market: the average rate over the next year has "
            f"a standard deviation of {100 * spread:.1f} percentage points. They stand in for a second factor of "
            "the stock's variance, so use this fit for equity options only. For real rate dynamics, fit them to caps "
            "with `jaxsir calibrate-rates` and pass the result as --rates (rates=)."
        )
    smiles = residuals.group_by("expiry").agg(pl.col("implied_vol").max() - pl.col("implied_vol").min())
    if model.is_lognormal and (skew := float(np.median(smiles["implied_vol"].to_numpy()))) > 0.005:
        found.append(
            f"This model cannot make a smile: its volatility is the same at every strike, while the market's typically "
            f"varies by {100 * skew:.1f} points within an expiry. Use Heston."
        )
    times, discounts = residuals["expiry"].to_numpy(), residuals["discount"].to_numpy()
    gap = 0.0
    if _is_unanchored(model):
        gaps = padded_call(lambda t: zero_rate(padded_nodes(model), t), t=times) + np.log(discounts) / times
        median_gap = float(np.median(gaps))
        gap = median_gap if abs(median_gap) > _FAR_RATES else float(gaps[-1])
    if abs(gap) > _FAR_RATES:
        found.append(
            f"The model's zero rates are {100 * abs(gap):.1f} percentage points {'above' if gap > 0 else 'below'} "
            "the market's: the fit bends the curve to imitate something else. Use the anchor."
        )
    if not method.converges:
        found.append(f"The fit is that of {type(method).__name__}, an approximation. Reprice with the same method.")
    elif isinstance(method, Spectral):
        error = float(estimate(model, contracts, method).error.max())
        if not error < 1e-5 * float(model.spot):
            found.append(f"The model's prices may be off by {error:.2g} at these parameters. {method.remedy}")
    if tiny := (residuals["model_vol"] == 0).sum():
        found.append(f"{tiny} model prices have too little time value to resolve, so their model_vol is 0.")
    if missing := residuals["model_vol"].is_nan().sum():
        found.append(f"{missing} model prices lie outside the market's no-arbitrage bounds: their model_vol is NaN.")
    return found


def _rate_cautions(space: ParameterSpace, model: Model, residuals: pl.DataFrame) -> list[str]:
    """Return the warnings about a fit to caps and swaptions. A fit to a curve has none."""
    if "normal_vol" not in residuals.columns:
        return []
    found = []
    if len(space.free) > len(residuals):
        name = space.names[0]
        found.append(
            f"{len(residuals)} quotes cannot identify {len(space.free)} parameters. Other values fit as well, and "
            f"price a Bermudan differently. Hold {name} at its value in a fit to more quotes, "
            f"with --fix {name}=VALUE (fixed=)."
        )
    for name, steps in model.short_rate.dynamics.items():
        if not isinstance(steps, Steps):
            continue
        zero_steps = np.flatnonzero(steps.values < 1e-3 * steps.values.max())
        if not len(zero_steps):
            continue
        edges = np.r_[0.0, steps.changes_at, residuals["maturity"].to_numpy().max()]
        start, end = edges[zero_steps[0] : zero_steps[0] + 2]
        more = f", and in {len(zero_steps) - 1} more steps" if len(zero_steps) > 1 else ""
        found.append(
            f"{name} is zero from {start:.3g} to {end:.3g} years{more}. "
            "The quotes there ask for less variance than the earlier steps give. Check them, or fit fewer."
        )
    if missing := residuals["model_normal_vol"].null_count():
        found.append(f"{missing} model prices lie outside the market's no-arbitrage bounds, and have no volatility.")
    return found


def _is_unanchored(model: EquityModel) -> bool:
    """Return whether the model's rates make their own curve, instead of following a given one."""
    return not isinstance(model.rates, Shifted | ZeroCurve)


@program
def _average_rate_deviation(rates: RateModel) -> Float[Array, ""]:
    """Return the standard deviation of the average rate over the next year, as if that were Gaussian."""
    return jnp.sqrt(-8 * rates.cumulant(1.0)(jnp.array(0.5)))
