"""`model_vol`: the implied volatility of a model's own prices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.compiled.programs import program
from jaxsir.contracts.stock import European
from jaxsir.core.caller import warn_caller
from jaxsir.core.checks import POSITIVE, as_real, nan_unless, require
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import check_types
from jaxsir.models.equity.base import EquityModel
from jaxsir.pricing.curves import discount, forward, with_stock
from jaxsir.pricing.implied_vol import implied_vol
from jaxsir.pricing.padding import call_padded
from jaxsir.pricing.prices import estimate_program

_MOST_ERROR = 0.02  # the largest error that is accepted, as a share of the volatility


def model_vol(model: EquityModel, strike: RealLike, expiry: RealLike, method: Method | None = None) -> Array:
    """Return Black's implied volatility of the model's European prices.

    It is taken from the option that is out of the money, on the model's own forward and discount factor. Far in the
    wings a price is smaller than the method's error. Where that error is worth more than 2% of the volatility, the
    result is NaN, with a warning.

    Args:
        model: an equity model, or a batch of them.
        strike: the strike price, in the currency of the spot.
        expiry: the time to expiry, in years from today.
        method: how to price. The default is the fastest deterministic method that converges.

    Returns:
        Volatilities as decimals, in the shape to which the model's fields, `strike` and `expiry` broadcast.

    Examples:
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
        >>> print(js.model_vol(model, [90.0, 100.0, 110.0], 1.0).round(3))
        [0.215 0.198 0.182]
    """
    model = with_stock(model, "model_vol")
    strike, expiry = as_real(strike, "strike"), as_real(expiry, "expiry")
    require(POSITIVE, strike=strike)
    require(POSITIVE, expiry=expiry)
    options = European(strike=strike, expiry=expiry)
    check_types(options, method)
    vols, unresolved = call_padded(model_vol_program, model, options, method)
    if not isinstance(unresolved, jax.core.Tracer) and (flags := np.asarray(unresolved)).any():
        warn_caller(
            f"{flags.sum()} of {flags.size} volatilities are NaN, because the method's error is too large a part of "
            "their prices. Use strikes nearer the money, or a finer method.",
            RuntimeWarning,
        )
    return vols


@program
@on_any_mesh
@jax.numpy_rank_promotion("allow")
def model_vol_program(model: EquityModel, options: European, method: Method | None) -> CheckedResult:
    """Return the volatilities at the options' strikes and expiries, with flags on those that are NaN."""
    forwards = forward(model, options.expiry)
    terms: dict[str, Any] = {"strike": options.strike, "expiry": options.expiry, "call": options.strike >= forwards}
    (value, error), unreliable = estimate_program(model, European(**terms), method)
    terms |= {"forward": forwards, "discount": discount(model, options.expiry)}
    vols, higher = implied_vol(jnp.stack([value, value + error]), **terms)
    # Two volatilities of zero agree also where a price has merely underflowed.
    resolved = (higher <= (1 + _MOST_ERROR) * vols) & (vols > 0) & (True if unreliable is None else ~unreliable)
    return CheckedResult(nan_unless(resolved, vols), ~resolved)
