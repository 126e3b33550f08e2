"""Whole paths at given dates, for one model without batch axes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.contracts.paths import Paths
from jaxsir.methods.monte_carlo import steps as stepping
from jaxsir.methods.monte_carlo.jumps import Leap, leap, sources
from jaxsir.methods.monte_carlo.limits import Limits
from jaxsir.methods.monte_carlo.settings import Settings
from jaxsir.methods.monte_carlo.steps import Grid, State
from jaxsir.methods.system import System
from jaxsir.numerics.special import safe_sqrt

_DEFAULT_STEPS = 256


def even_steps(settings: Settings, system: System, intervals: int) -> int:
    """The steps in each interval between dates, if the total is shared out evenly."""
    return -(-(settings.steps or (1 if stepping.is_exact(system) else _DEFAULT_STEPS)) // intervals)


def even_grids(settings: Settings, limits: Limits, times: Array) -> Grid:
    """For each interval, with None for its `even_steps`."""
    steps = even_steps(settings, limits.system, len(times))
    return Grid(None, jax.vmap(lambda a, b: limits.bursting(a, b, steps))(_starts(times), times))


def planned_grids(settings: Settings, limits: Limits, times: Array) -> tuple[Grid, Array]:
    """The same, or the default ones if they depend on the parameters; and whether their steps are too few."""
    if settings.steps or stepping.is_exact(limits.system):
        return even_grids(settings, limits, times), jnp.array(False)
    least = even_steps(settings, limits.system, len(times))
    grids, too_few = jax.vmap(lambda a, b: limits.default_grid(a, b, least, settings.euler))(_starts(times), times)
    return grids, too_few.any()


def _starts(times: Array) -> Array:
    return jnp.append(0.0, times[:-1])


@dataclasses.dataclass
class Simulation:
    """The curves are those of `model` at `times`."""

    model: Any
    system: System
    times: Array
    settings: Settings
    grids: Any
    ends: Array | None = None
    """The same as `times`, for the factors, if their derivatives are taken apart from those of the curves."""

    def __post_init__(self) -> None:
        self.sampler, self.each = self.settings.sampler, even_steps(self.settings, self.system, len(self.times))
        self.log_shift, self.shift_rate = jax.jvp(self.log_shift_at, (self.times,), (jnp.ones_like(self.times),))

    def log_shift_at(self, t: Real) -> Array:
        """What the deterministic part of the rate adds to ln of a discount factor."""
        rates = self.model.short_rate
        if rates.factor is not None:  # no shift
            return jnp.zeros_like(t)
        return rates.log_discount(t) - System.of(self.model, with_stock=False).unshifted_log_discount(t)

    def draw(self, key: Array) -> tuple[State, Array]:
        """One chunk: the factors, and the discounted stock over its value today, with the dates as first axis."""
        return self.draw_weighted(key, 0.0)[:2]

    def draw_weighted(self, key: Array, least_jumps: float) -> tuple[State, Array, Leap, Array]:
        """The same with at least so many jumps expected on a path; then all its jumps, and its last stock without."""
        count, intervals = stepping.normals_per_step(self.system), len(self.times)
        sums_key, stock_key, steps_key = jax.random.split(key, 3)
        sums = self.sampler.stretch_sums(sums_key, count + 1, intervals, self.each)
        stock_normals = (
            self.sampler.normals(stock_key, intervals) if sums is None else sums[:, :, 0].sum(1) / sums.shape[1] ** 0.5
        )

        def interval(carry: tuple[State, Array, Array, Leap], inputs: Any) -> tuple[Any, Any]:
            (before, log_independent, log_diffusion, jumps), (span, key, z, sums, grid) = carry, inputs
            grid = grid._replace(steps=self.each) if grid.steps is None else grid
            stream = self.sampler.stream(key, self.system, grid.steps, None if sums is None else sums[:, 1:])
            after = stepping.run(self.system, before, span, grid, stream, self.settings.euler)
            variance = jnp.maximum(after.independent_variance - before.independent_variance, 0.0)
            jump_key, least = jax.random.fold_in(key, grid.steps), least_jumps / intervals
            new = leap(self.system.motion, jump_key, span, before, after, least)
            log_diffusion += safe_sqrt(variance) * z - variance / 2
            variance += new.variance
            log_independent += new.log_mean + safe_sqrt(variance) * z - variance / 2
            return (after, log_independent, log_diffusion, jumps.then(new)), (
                after,
                jnp.exp(after.shared + log_independent),
            )

        zero = jnp.zeros(self.sampler.chunk)
        none = Leap(zero, zero, zero, zero + 1) if sources(self.system.motion) else Leap()
        start = stepping.initial_state(self.system, self.sampler.chunk), zero, zero, none
        ends = self.times if self.ends is None else self.ends
        inputs = (_starts(ends), ends), jax.random.split(steps_key, intervals), stock_normals, sums, self.grids
        (last, _, log_diffusion, jumps), (states, stock) = lax.scan(interval, start, inputs)
        return states, stock, jumps, jnp.exp(last.shared + log_diffusion)

    def observe(self, states: State, discounted_stock: Array) -> Paths:
        """What a user sees of a chunk, with the paths as first axis."""
        system, zero = self.system, jnp.zeros_like(states.shared.T)
        discount = jnp.exp(self.log_shift - states.rate_integral.T)
        rate = jnp.transpose(system.unshifted_rate(states.rate, states.variances)) - self.shift_rate + zero
        if not system.has_stock:
            return Paths(self.times, None, rate, None, discount)
        # A lognormal rate can discount a path to nothing. The floor keeps discount times stock right there.
        discount = jnp.maximum(discount, jnp.finfo(discount.dtype).tiny ** 0.5)
        stock = self.model.prepaid_forward(self.times) * discounted_stock.T / discount
        return Paths(self.times, stock, rate, self.variance(states, stock) + zero, discount)

    def variance(self, states: State, stock: Array) -> Array:
        return jnp.transpose(self.system.total_variance(states.variances))

    def bond(self, states: State, date: Any, maturity: Real, delivery: Real | None = None) -> Array:
        """On each path at the date with that index: the bond, or its futures price for `delivery`."""
        now = self.times[date]
        rate, variance = jax.tree.map(lambda x: x[date], (states.rate, states.variances))
        start, wait = (now, None) if delivery is None else (delivery, delivery - now)
        unshifted = self.system.unshifted_log_bond(rate, variance, maturity - start, wait, horizon=now)
        return jnp.exp(unshifted + self.log_shift_at(maturity) - self.log_shift_at(start)) + jnp.zeros(
            self.sampler.chunk
        )
