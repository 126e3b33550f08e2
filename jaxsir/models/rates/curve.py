"""Deterministic rates given by a zero curve."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.core.checks import FINITE, RISING, TIME
from jaxsir.core.fields import parameter
from jaxsir.core.types import Real, RealField
from jaxsir.models.base import RateModel
from jaxsir.numerics.piecewise import piecewise_linear


class ZeroCurve(RateModel):
    """Continuously compounded zero rates, linear in time between the nodes and constant outside them.

    The last axis of `times` and `rates` runs over the nodes; any axes before it hold a batch of curves.

    Args:
        times: increasing times, in years from today.
        rates: the zero rate at each, as a decimal.

    Examples:
        >>> import jaxsir as js
        >>> curve = js.ZeroCurve(times=[1.0, 3.0], rates=[0.02, 0.04])
        >>> print(f"{js.zero_rate(curve, 2.0):.3f}")
        0.030
    """

    times: RealField = parameter(TIME, node_axes=1)
    rates: RealField = parameter(FINITE, node_axes=1)

    is_random: ClassVar[bool] = False
    joint_domains: ClassVar = {("times",): RISING}

    def __check_init__(self) -> None:
        if self.times.shape[-1] != self.rates.shape[-1]:
            raise ValueError(
                f"ZeroCurve has {self.times.shape[-1]} times and {self.rates.shape[-1]} rates: "
                "give one rate for each time."
            )

    def with_more_nodes(self, count: int) -> Self:
        times = np.append(self.times, np.asarray(self.times)[-1] + 1 + np.arange(count))
        return self.replace(times=times, rates=np.pad(self.rates, (0, count), mode="edge"))

    def log_discount(self, t: Real) -> Array:
        return -t * jnp.vectorize(piecewise_linear, signature="(),(n),(n)->()")(t, self.times, self.rates)
