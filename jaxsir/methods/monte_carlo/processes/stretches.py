"""The derivatives in a clock with many nodes, from one bump for each interval between the dates.

Unless the stock is correlated with the rate, its law at the dates depends on the clock only through the business time
of each interval. The chain rule then gives the derivative in every node.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.processes.factors import has_exact_factors
from jaxsir.methods.system import FactorSystem


class Stretches(NamedTuple):
    changes: Float[Array, " dates"] | Real
    """The relative change of each interval's business time. It is 0, and exists to be differentiated or bumped.

    For an interval in which the clock stands still, it is the absolute change of the clock's speed instead.
    """
    dates: Float[Array, " dates"] | bool
    runs: Bool[Array, " dates"] | bool

    @classmethod
    def of(cls, system: FactorSystem, dates: Array) -> "Stretches | None":
        """Return None if the clock needs no bumps, or if its own times and speeds are fewer than the dates."""
        clock = system.equity_dynamics.clock
        if clock is None or has_exact_factors(system) or system.rho_sr is not None or len(dates) > 2 * len(clock.times):
            return None
        business, calendar = jnp.diff(clock.elapsed(dates), prepend=0.0), jnp.diff(dates, prepend=0.0)
        held = lax.stop_gradient(business)
        return cls(
            (business - held) / jnp.where(held > 0, held, jnp.where(calendar > 0, calendar, 1.0)), dates, held > 0
        )

    def is_valid(self) -> Array:
        return jnp.all(jnp.logical_or(self.runs, self.changes >= 0))

    def applied_to(self, clock: Any) -> Any:
        """Return the clock with further nodes at the dates, and with its speeds changed."""
        changes, dates, runs = map(jnp.asarray, self)
        times = jnp.sort(jnp.append(clock.times, dates))
        speeds = jnp.append(clock.speeds, 1.0)[jnp.searchsorted(clock.times, times, method="compare_all")]
        interval = jnp.minimum(jnp.searchsorted(dates, times, method="compare_all"), len(dates) - 1)
        speeds += changes[interval] * jnp.where(runs[interval], speeds, 1.0)
        return eqx.tree_at(lambda clock: (clock.times, clock.speeds), clock, (times, speeds))
