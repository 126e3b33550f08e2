"""A rate model whose curve has been moved, for the risk to that curve and to the passing of time."""

import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import FINITE
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import DeterministicShift, RateModel
from jaxsir.models.rates.flat import as_curve


class MovedCurve(DeterministicShift):
    """The model `rates` after `elapsed` years in which each date kept its zero rate, plus the curve `shifts`."""

    elapsed: RealField = parameter(FINITE, in_distribution=False)
    shifts: RateModel = parameter(None, convert=as_curve, in_distribution=False)

    def log_discount(self, t: Real) -> Array:
        from_today = t + self.elapsed
        share_left = 1 - self.elapsed / jnp.where(from_today > 0, from_today, 1.0)
        kept = jnp.where(t > 0, share_left * self.rates.log_discount(from_today), self.rates.log_discount(t))
        return kept + self.shifts.log_discount(t)
