"""What every process offers, and the one loop that drives them all."""

import abc
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.monte_carlo.limits import FEW_BURSTS
from jaxsir.methods.monte_carlo.processes.factors import FactorState, bump_sizes
from jaxsir.methods.monte_carlo.processes.jumps import JumpIncrement
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline
from jaxsir.methods.system import FactorSystem

OnPaths: TypeAlias = Float[Array, "dates paths"]
BY_ASSET = ("stock", "variance", "stock_before", "step_variance", "log_stock", "log_growth")
"""The fields of an `Observation` that, under several assets, hold a tuple with an array for each."""


class Observation(NamedTuple):
    """A chunk of paths at a product's dates. The first five fields are those of `Paths`, with the dates first."""

    times: Float[Array, " dates"]
    stock: OnPaths | MaybeNone
    rate: OnPaths
    variance: OnPaths | MaybeNone
    discount: OnPaths
    stock_before: OnPaths | MaybeNone
    """The stock just before any cash dividend of that date."""
    step_variance: OnPaths | MaybeNone
    """The variance of the stock's diffusion since the date before."""
    factors: FactorState
    log_discount: OnPaths
    log_stock: OnPaths | MaybeNone
    """The logarithm of the discounted stock, before any cash dividends are taken off."""
    log_growth: OnPaths | MaybeNone = None
    """The logarithm of the discounted stock with all its dividends, over its value today. The ratio is a martingale."""
    jump: OnPaths | MaybeNone = None
    """The factor by which the stock has jumped since the date before."""
    variance_left: OnPaths | MaybeNone = None
    """For an option, the variance of `log_stock` that was not drawn, and that Black's formula has to integrate."""


class Chunk(NamedTuple):
    """A chunk of paths, with their control variates, whose means are zero, and their jumps, which carry any weights."""

    path: Observation
    controls: list[Float[Array, " paths"]]
    jumps: JumpIncrement = JumpIncrement()


class Process(eqx.Module):
    """The dynamics of one model without batch axes, on a timeline. Derivatives hold its steps and controls fixed."""

    spot: Real | MaybeNone
    system: FactorSystem
    timeline: Timeline
    curves: CurveValues
    bursts: Float[Array, " factors"]
    """For each factor, the number of paths that carry its variance."""
    settings: SimulationSettings = eqx.field(static=True)
    request: Request = eqx.field(static=True)

    @abc.abstractmethod
    def init(self, sampler: Sampler, key: Array) -> tuple[PyTree, PyTree]:
        """Return today's state of a chunk, and the inputs of all steps, which have the steps as their first axis."""

    @abc.abstractmethod
    def step(self, sampler: Sampler, state: PyTree, inputs: PyTree) -> PyTree:
        """Return the state after one step."""

    @abc.abstractmethod
    def observe(self, start: PyTree, states: PyTree) -> Chunk:
        """Return the chunk from today's state and those after each step."""

    def simulate(self, sampler: Sampler, key: Array) -> Chunk:
        """Return one chunk of paths."""

        def step(state: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
            state = self.step(sampler, state, inputs)
            return state, state

        start, inputs = self.init(sampler, key)
        return self.observe(start, lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs)[1])

    def bump_sizes(self) -> Self:
        """Return this tree with the typical size of each input whose derivative is a bump, and with False elsewhere.

        The spot is bumped, because a second derivative along a path misses every kink.
        """
        sizes = jax.tree.map(lambda _: False, self)
        if self.spot is not None:
            sizes = eqx.tree_at(lambda p: p.spot, sizes, self.spot)
        if self.system.rate is not None and not self.system.rate.is_exact:
            rate = bump_sizes(self.system.rate, self.timeline.times[-1])
            sizes = eqx.tree_at(lambda p: p.system.rate, sizes, rate)
        return sizes

    def allows(self, original: Self) -> Bool[Array, ""]:
        """Return whether this bumped process is valid, and on the same side of all kinks as the original one."""
        has_positive_spot = True if self.spot is None else jnp.all(self.spot > 0)
        return has_positive_spot & self.system.is_valid() & self.timeline.allows(original.timeline)

    def observation(self, factors: FactorState, log_growth: OnPaths) -> Observation:
        """Return what is seen at all dates, from the logarithm of the discounted stock over its value today.

        With X a stock that has the same returns but pays no cash, S = X max(1 - sum of D/X at the ex-dates so far, 0).
        """
        system, curves, zero = self.system, self.curves, jnp.zeros_like(log_growth)
        log_discount = curves.log_shift[:, None] - factors.rate_integral
        rate = system.unshifted_rate(factors.rate, factors.variances) - curves.shift_rate[:, None] + zero
        discount = jnp.exp(log_discount)
        if self.spot is None:
            return Observation(curves.times, None, rate, None, discount, None, None, factors, log_discount, None)
        # A lognormal rate can discount a path to nothing. The floor keeps discount times stock right there.
        tiny = jnp.finfo(discount.dtype).tiny
        discount = jnp.maximum(discount, tiny**0.5)
        stock = before = self.spot * jnp.exp(curves.log_carry[:, None] + log_growth) / discount
        if curves.dividends is not None:
            paid_share = curves.dividends[:, None] / jnp.maximum(stock, tiny**0.25)
            share_left = 1 - jnp.cumsum(paid_share, 0)
            shares = share_left, share_left + paid_share  # just after and just before each date's dividend
            stock, before = (stock * jnp.where(share > 0, share, 0.0) for share in shares)
        variance = system.total_variance(factors.variances) + zero
        step_variance = jnp.diff(factors.variance_integral, axis=0, prepend=0.0)
        log_stock = jnp.log(self.spot) + curves.log_carry[:, None] + log_growth
        fields = stock, rate, variance, discount, before, step_variance, factors, log_discount, log_stock, log_growth
        return Observation(curves.times, *fields)

    def at_product_dates(self, path: Observation) -> Observation:
        """Return the observation without the ex-dates of cash dividends, unless the product asked to see them."""
        if self.request.sees_ex_dates or not len(self.timeline.ex_dates):
            return path
        return jax.tree.map(lambda x: x[self.timeline.places[len(self.timeline.ex_dates) :]], path)

    def factor_controls(self, last: FactorState, t: Real) -> list[Float[Array, " paths"]]:
        """Return controls from the state `last` at time t: each factor's integral less its mean.

        Euler's scheme does not keep those means, so it gets none. A control is zero if few paths carry its variance.
        """
        if not self.settings.controls or self.settings.euler:
            return []
        system = self.system
        means = [] if system.rate is None else [(last.rate_integral, system.rate.expected_integral(t))]
        for process, integral in zip(system.equity_dynamics.variances, last.factor_integrals, strict=True):
            means.append((integral, process.expected_integral(system.equity_dynamics.business_time(t))))
        pairs = zip(means, self.bursts, strict=True)
        return [jnp.where(count > FEW_BURSTS, value - mean, 0.0) for (value, mean), count in pairs if mean is not None]


class SimulationPlan(NamedTuple):
    """A process, what its number of paths can resolve, and whether its default steps are too few."""

    process: Any
    limits: Any
    """A `SamplingLimits`, or for several assets a `JointLimits`."""
    has_too_few_steps: Array
