"""The derivatives in a clock with many nodes, from one bump for each interval between the dates.

Unless the stock is correlated with the rate, its distribution at the dates depends on the clock only through the
business time of each interval. The chain rule then gives the derivative in every node.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.monte_carlo.processes.factors import has_exact_factors
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.clock import Clock


class Stretches(NamedTuple):
    """Changes of the business time of each interval between dates, which carry the derivatives in a clock."""

    changes: Float[Array, " dates"] | Real
    """The relative change of each interval's business time. It is 0, and exists to be differentiated or bumped.

    For an interval in which the clock stands still, it is the absolute change of the clock's speed instead.
    """
    dates: Float[Array, " dates"] | bool
    runs: Bool[Array, " dates"] | bool
    """Whether any business time passes in each interval."""

    @classmethod
    def of(cls, system: FactorSystem, dates: Float[Array, " dates"]) -> "Stretches | None":
        """Return the stretches, or None if the clock needs no bumps or is bumped in its own times and speeds.

        The latter holds if the stock is correlated with the rate, or if those parameters are fewer than the dates.
        """
        clock = system.equity_dynamics.clock
        if clock is None or has_exact_factors(system) or system.rho_sr is not None or len(dates) > 2 * len(clock.times):
            return None
        business, calendar = jnp.diff(clock.elapsed(dates), prepend=0.0), jnp.diff(dates, prepend=0.0)
        held = lax.stop_gradient(business)
        scale = jnp.where(held > 0, held, jnp.where(calendar > 0, calendar, 1.0))
        return cls((business - held) / scale, dates, held > 0)

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether no change would make a clock that stands still run backwards."""
        return jnp.all(jnp.logical_or(self.runs, self.changes >= 0))

    def applied_to(self, clock: Clock | MaybeNone) -> Clock:
        """Return the clock with further nodes at the dates, and with its speeds changed."""
        changes, dates, runs = map(jnp.asarray, self)
        times = jnp.sort(jnp.append(clock.times, dates))
        speeds = jnp.append(clock.speeds, 1.0)[jnp.searchsorted(clock.times, times, method="compare_all")]
        interval = jnp.minimum(jnp.searchsorted(dates, times, method="compare_all"), len(dates) - 1)
        speeds += changes[interval] * jnp.where(runs[interval], speeds, 1.0)
        return eqx.tree_at(lambda clock: (clock.times, clock.speeds), clock, (times, speeds))
