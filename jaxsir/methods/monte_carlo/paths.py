"""Whole paths at given dates, for one model without batch axes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._fields import Real
from jaxsir.contracts.paths import Paths
from jaxsir.methods.monte_carlo import steps as stepping
from jaxsir.methods.monte_carlo.jumps import Leap, leap, sources
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.steps import State
from jaxsir.methods.system import System
from jaxsir.numerics.special import safe_sqrt

DEFAULT_STEPS = 256


@dataclasses.dataclass
class Simulation:
    """`steps` is the total, shared out evenly among the intervals between the dates."""

    model: Any
    system: System
    times: Array
    sampler: Sampler
    steps: int | None
    euler: bool

    def __post_init__(self) -> None:
        total = self.steps or (1 if stepping.is_exact(self.system) else DEFAULT_STEPS)
        self.each = -(-total // len(self.times))
        self.log_shift, self.shift_rate = jax.jvp(self.log_shift_at, (self.times,), (jnp.ones_like(self.times),))

    def log_shift_at(self, t: Real) -> Array:
        """What the deterministic part of the rate adds to ln of a discount factor."""
        rates = self.model.short_rate
        if rates.factor is not None:  # no shift
            return jnp.zeros_like(t)
        return rates.log_discount(t) - self.system.own_log_discount(t)

    def draw(self, key: Array) -> tuple[State, Array]:
        """One chunk: the factors, and the discounted stock over its value today, with the dates as first axis."""
        return self.draw_weighted(key, 0.0)[:2]

    def draw_weighted(self, key: Array, least_jumps: float) -> tuple[State, Array, Leap, Array]:
        """The same with at least so many jumps expected on a path; then all its jumps, and its last stock without."""
        count, intervals = stepping.normals_per_step(self.system), len(self.times)
        sums_key, own_key, steps_key = jax.random.split(key, 3)
        sums = self.sampler.stretch_sums(sums_key, count + 1, intervals, self.each)
        own = self.sampler.normals(own_key, intervals) if sums is None else sums[:, :, 0].sum(1) / sums.shape[1] ** 0.5

        def interval(carry: tuple[State, Array, Array, Leap], inputs: Any) -> tuple[Any, Any]:
            (before, log_own, log_diffusion, jumps), (span, key, z, sums) = carry, inputs
            stream = self.sampler.stream(key, count, self.each, None if sums is None else sums[:, 1:])
            after = stepping.run(self.system, before, span, self.each, *stream, self.euler)
            variance = jnp.maximum(after.own_variance - before.own_variance, 0.0)
            jump_key, least = jax.random.fold_in(key, self.each), least_jumps / intervals
            new = leap(self.system.motion, jump_key, span, before, after, least)
            log_diffusion += safe_sqrt(variance) * z - variance / 2
            variance += new.variance
            log_own += new.log_mean + safe_sqrt(variance) * z - variance / 2
            return (after, log_own, log_diffusion, jumps.then(new)), (after, jnp.exp(after.shared + log_own))

        zero = jnp.zeros(self.sampler.chunk)
        none = Leap(zero, zero, zero, zero + 1) if sources(self.system.motion) else Leap()
        start = stepping.initial_state(self.system, self.sampler.chunk), zero, zero, none
        spans = jnp.append(0.0, self.times[:-1]), self.times
        inputs = spans, jax.random.split(steps_key, intervals), own, sums
        (last, _, log_diffusion, jumps), (states, stock) = lax.scan(interval, start, inputs)
        return states, stock, jumps, jnp.exp(last.shared + log_diffusion)

    def observe(self, states: State, discounted_stock: Array) -> Paths:
        """What a user sees of a chunk, with the paths as first axis."""
        system, zero = self.system, jnp.zeros_like(states.shared.T)
        discount = jnp.exp(self.log_shift - states.rate_integral.T)
        rate = jnp.transpose(system.own_rate(states.rate, states.variances)) - self.shift_rate + zero
        if not system.has_stock:
            return Paths(self.times, None, rate, None, discount)
        variance = jnp.transpose(system.total_variance(states.variances)) + zero
        # A lognormal rate can discount a path to nothing. The floor keeps discount times stock right there.
        discount = jnp.maximum(discount, jnp.finfo(discount.dtype).tiny ** 0.5)
        return Paths(
            self.times, self.model.prepaid_forward(self.times) * discounted_stock.T / discount, rate, variance, discount
        )

    def bond(self, states: State, date: Any, maturity: Real, delivery: Real | None = None) -> Array:
        """On each path at the date with that index: the bond, or its futures price for `delivery`."""
        now = self.times[date]
        rate, variance = jax.tree.map(lambda x: x[date], (states.rate, states.variances))
        start, wait = (now, None) if delivery is None else (delivery, delivery - now)
        own = self.system.own_log_bond(rate, variance, maturity - start, wait, horizon=now)
        return jnp.exp(own + self.log_shift_at(maturity) - self.log_shift_at(start)) + jnp.zeros(self.sampler.chunk)
