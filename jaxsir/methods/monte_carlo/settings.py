"""What the engine is told by a `MonteCarlo` and by a product."""

from typing import NamedTuple

import equinox as eqx
from jax import Array

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.sampling import Sampler


class SimulationSettings(NamedTuple):
    """The settings of a `MonteCarlo`. They hold no arrays, so they are static under `jit`."""

    sampler: Sampler
    steps: int | None
    conditional: bool
    controls: bool
    euler: bool


class SimulationRun(eqx.Module):
    """The settings and the key of one pricing, with inputs that serve its derivatives."""

    settings: SimulationSettings = eqx.field(static=True)
    key: Array
    elapsed: Real = 0.0
    """The time that has passed. It moves all dates together, so theta takes one bump and not one for each date."""
    spot_variance: Real = 0.0
    """The variance of an error in the spot. The derivative in it is half of gamma, and comes from the bumps of delta.

    For several spots it is the covariance matrix of their errors.
    """
    widening: Real = 1.0
    """A factor on the widths of all differences. Doubling it shows their bias."""

    @property
    def reach(self) -> Real:
        """Return the width of a difference, relative to the usual one for 100,000 paths."""
        return self.widening * min(1e5 / self.settings.sampler.planned, 5.0) ** 0.2


class Request(NamedTuple):
    """What a product asks of a process."""

    is_option: bool = False
    """Whether the payoff is homogeneous in the stock, and only the last interval's return has to be drawn."""
    is_smooth: bool = False
    """Whether the derivatives in the dates may follow the paths wherever the steps are exact."""
    sees_ex_dates: bool = False
    """Whether the ex-dates of cash dividends are observed along with the product's own dates."""
    reads_rate: bool = True
    """Whether the short rate itself is observed. Its deterministic part is slow to compile."""
    least_jumps: float = 0.1
    """So many jumps of each kind are drawn on a path at least, so that rare ones show in the price and its error."""
