"""Business time."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.core.checks import NONNEGATIVE, RISING, TIME
from jaxsir.core.fields import Feature, parameter
from jaxsir.core.types import FieldSpecifier, Real, RealField
from jaxsir.models.component import Component, part
from jaxsir.numerics.special import safe_sqrt


class Clock(Component):
    """Business time tau, which runs at `speeds[i]` on (`times[i-1]`, `times[i]`], and at 1 after the last.

    The stock's diffusion, its variance and its jumps all run on business time, while rates and dividends keep the
    calendar. So a clock absorbs weekends and announcements without arbitrage. The last axis of both fields runs over
    the nodes.

    Args:
        times: increasing times, in years from today.
        speeds: years of business time per year.

    Examples:
        >>> import jaxsir as js
        >>> clock = js.Clock(times=[0.5, 1.0], speeds=[0.5, 1.5])
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05, clock=clock)
        >>> print(js.price(model, js.European(strike=100.0, expiry=[0.5, 1.0])).round(4))
        [ 5.2954 10.4506]
    """

    times: RealField = parameter(TIME, node_axes=1)
    speeds: RealField = parameter(NONNEGATIVE, node_axes=1, bounds=(0.01, 100.0), scale=0.5, prior_value=1.0)

    joint_domains: ClassVar = {("times",): RISING}
    formulas: ClassVar = ("elapsed",)

    def __check_init__(self) -> None:
        if self.times.shape[-1] != self.speeds.shape[-1]:
            raise ValueError(
                f"Clock has {self.times.shape[-1]} times and {self.speeds.shape[-1]} speeds: "
                "give one speed for each time."
            )

    def elapsed(self, t: Real, root: bool = False) -> Array:
        """Return the business time tau(t), which is the integral of the speed up to t.

        With `root`, the square root of the speed is integrated instead. `t` broadcasts against the batch.
        """
        ends, now = jnp.asarray(self.times), jnp.asarray(t)[..., None]
        starts = jnp.concatenate([jnp.zeros_like(ends[..., :1]), ends[..., :-1]], -1)
        # A node belongs to the stretch on its left, the one that an expiry enters as time passes.
        has_begun = (now > starts) | (np.arange(ends.shape[-1]) == 0)
        spans = jnp.where(has_begun, jnp.where(now > ends, ends, now) - starts, 0.0)
        speeds = safe_sqrt(self.speeds) if root else self.speeds
        last = ends[..., -1]
        return jnp.einsum("...i,...i->...", spans, speeds, precision="highest") + jnp.where(t > last, t - last, 0.0)

    def after(self, now: Array) -> Self:
        """Return the clock with time counted from `now`, which is traced. The times that have passed become zero."""
        return self.replace(times=jnp.maximum(self.times - now, 0.0))

    def with_more_nodes(self, count: int) -> Self:
        times = np.append(self.times, np.asarray(self.times)[-1] + 1 + np.arange(count))
        return self.replace(times=times, speeds=np.append(self.speeds, np.ones(count)))


def clock_field() -> FieldSpecifier:
    """Declare the optional field `clock` of an equity model."""
    return part(Clock, "Clock(times=..., speeds=...) or None", optional=True, feature=Feature("clock", {"speeds": 1.0}))
