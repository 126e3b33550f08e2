"""Estimates the leverage that gives a stochastic variance the prices of a local volatility.

By Gyongy (1986), the two models agree if L^2 E[v | S] is the local variance. The search therefore moves a local
volatility, and the model's leverage is that over the root of an estimate of E[v | S]. The search corrects whatever
the estimate misses, so it need not be exact.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.compiled.programs import program
from jaxsir.methods.finite_difference.forward import conditional_variances
from jaxsir.methods.finite_difference.mesh import Resolution
from jaxsir.models.equity.local_vol import SurfaceModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.numerics.batches import padded_call
from jaxsir.pricing.curves import zero_rate

_GRID = Resolution(60, 48, 24)
_LEAST_WEIGHT = 1e-6  # the probability below which a node takes its neighbour's estimate
_RANGE = 30.0  # the largest factor by which an estimate may differ from the mean variance


def log_scales(model: Any) -> Float[np.ndarray, "times levels"]:
    """Return ln of the model's leverage over its local volatility at each node, which is -ln E[v | S] / 2."""
    times = np.asarray(model.times)
    curve = padded_call(lambda t: zero_rate(model.short_rate, t), t=times)
    # The rate's volatility hardly changes the estimate, and would add an axis to the grid.
    with_deterministic_rates = model.replace(rates=ZeroCurve(times=times, rates=curve), rho_sr=None)
    variances, weights = np.asarray(_estimates(with_deterministic_rates))
    means = np.asarray(model.equity_dynamics.variance.mean(times))[:, None] + 1e-8
    is_usable = (variances > 0) & (weights > 0)
    log_variances = np.log(np.clip(np.where(is_usable, variances, means), means / _RANGE, means * _RANGE))
    trust = np.where(is_usable, weights / (abs(weights) + _LEAST_WEIGHT), 0.0)
    # Going outwards from a row's most trusted node, each estimate is blended with its inner neighbour's.
    for row, shares in zip(log_variances, trust, strict=True):
        centre = int(shares.argmax())
        upwards, downwards = range(centre + 1, len(row)), range(centre - 1, -1, -1)
        for inwards, places in ((-1, upwards), (1, downwards)):
            share = 1.0
            for place in places:
                share = min(share, shares[place])
                row[place] = share * row[place] + (1 - share) * row[place + inwards]
    return -log_variances / 2


@program
@jax.numpy_rank_promotion("allow")
def _estimates(model: SurfaceModel) -> Float[Array, "2 times levels"]:
    """Return E[v | S] at each node of the model's leverage, stacked on the probability behind each estimate."""
    return conditional_variances(model, _GRID)
