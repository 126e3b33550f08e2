"""A stock with a constant volatility or square-root variances, with any jumps, clock and short rate. Or a rate alone.

A step of this process crosses one interval between dates. Only the factors take shorter steps within it. Given them,
the stock's own diffusion is normal and the number of its jumps is Poisson, so both are drawn once for each interval.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.limits import FEW_BURSTS, SamplingLimits
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.base import Chunk, Process, SimulationPlan
from jaxsir.methods.monte_carlo.processes.factors import FactorState, StepGrid
from jaxsir.methods.monte_carlo.processes.jumps import JumpIncrement, draw_jumps, jump_distributions
from jaxsir.methods.monte_carlo.processes.stretches import Stretches
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.settings import Request, SimulationSettings
from jaxsir.methods.monte_carlo.timeline import CurveValues, Timeline
from jaxsir.methods.system import FactorSystem
from jaxsir.numerics.special import safe_sqrt

DEFAULT_STEPS = 256


class _AffineState(NamedTuple):
    """The state of a chunk of paths at one date."""

    factors: FactorState
    own_diffusion: Float[Array, " paths"]
    """What the stock's own Brownian motion has added to its logarithm."""
    own_growth: Float[Array, " paths"]
    """What the stock's own Brownian motion and its jumps together have added to its logarithm."""
    jumps: JumpIncrement
    variance_left: Float[Array, " paths"]
    """The variance of the log stock over the last interval that was not drawn, and is left to Black's formula."""


class AffineProcess(Process):
    """The process that simulates every model without a surface: a rate alone, or one stock with its rate."""

    grids: StepGrid
    """The steps of each interval, along a first axis. `steps` is None if the number is the static `least_steps`."""
    stretches: Stretches | None
    """The changes of business time that carry the derivatives in the clock, or None if its own fields do."""
    has_light_stock: Bool[Array, ""]
    """Whether the discounted stock's tail is light enough for a control variate."""
    has_light_discount: Bool[Array, ""]
    """Whether the discount factor's tail is light enough for a control variate."""
    least_steps: int | None = eqx.field(static=True)
    """The least number of steps in an interval. It is None for an option's default steps, which grow with its life."""

    @classmethod
    def plan(
        cls,
        spot: Real | None,
        system: FactorSystem,
        timeline: Timeline,
        curves: CurveValues,
        settings: SimulationSettings,
        request: Request,
    ) -> SimulationPlan:
        """Return the process, with its steps and controls chosen from the parameters. A rate alone has no `spot`."""
        limits, ends = SamplingLimits.of(system, settings.sampler), lax.stop_gradient(timeline.dates)
        starts, end, clock = jnp.append(0.0, ends[:-1]), ends[-1], limits.system.equity_dynamics.business_time
        total_steps = settings.steps or (1 if factors.is_exact(system) else DEFAULT_STEPS)
        even: Any = -(-total_steps // len(ends))  # the steps in each interval, rounded up
        if settings.steps or factors.has_exact_factors(system):
            grids = StepGrid(None, jax.vmap(lambda a, b: limits.bursting(a, b, even))(starts, ends))
            too_few = jnp.array(False)
        else:
            least = jnp.full(len(ends), even)
            if request.is_option:
                lengths = jnp.maximum(ends - starts, clock(ends) - clock(starts))
                least, even = jnp.clip(jnp.round(80 * lengths**0.8), 32, 2048), None
            grids, too_few = jax.vmap(functools.partial(limits.default_grid, euler=settings.euler))(starts, ends, least)
        is_conditional = request.is_option and settings.conditional
        moments = limits.diffusion_moment(4, end, is_conditional) if system.has_stock else 0.0
        has_light_stock = limits.serves_as_control(jnp.asarray(moments))
        has_light_discount = limits.serves_as_control(limits.discount_moment(4, end))
        stretches = Stretches.of(system, ends)
        if stretches is not None:  # the stretches carry the derivatives, so the clock itself is held fixed
            system = eqx.tree_at(
                lambda system: system.equity_dynamics.clock, system, limits.system.equity_dynamics.clock
            )
        common = spot, system, timeline, curves, limits.bursts(end), settings, request
        process = cls(*common, grids, stretches, has_light_stock, has_light_discount, even)
        return SimulationPlan(process, limits, too_few.any())

    @property
    def _stepped(self) -> FactorSystem:
        """The factors that take short steps, as a system. An independent Gaussian rate takes one exact step instead."""
        system = self.system
        is_apart = (
            system.rate is not None
            and system.rate.is_exact
            and system.rho_sr is None
            and system.equity_dynamics.factors
        )
        return dataclasses.replace(system, rate=None) if is_apart else system

    def simulate(self, sampler: Sampler, key: Array) -> Chunk:
        """Return one chunk of paths, with any `stretches` applied to the clock first."""
        if self.stretches is None:
            return super().simulate(sampler, key)
        clock = self.stretches.applied_to(self.system.equity_dynamics.clock)
        return Process.simulate(eqx.tree_at(lambda p: p.system.equity_dynamics.clock, self, clock), sampler, key)

    def init(self, sampler: Sampler, key: Array) -> tuple[_AffineState, PyTree]:
        """Return today's state, and each interval's span, steps and random numbers along a first axis."""
        ends = self.timeline.dates
        sums_key, own_key, steps_key = jax.random.split(key, 3)
        draws_stock = self.system.has_stock and not (self.request.is_option and self.settings.conditional)
        count, rows = len(ends), draws_stock + factors.normals_per_step(self.system)
        once_each = rows - factors.normals_per_step(self._stepped)  # the rows that are drawn once for each interval
        sums = sampler.stretch_sums(sums_key, rows, count, self.least_steps)
        if sums is None:
            normals = sampler.normals(own_key, count * once_each).reshape(count, once_each, sampler.chunk)
        else:
            normals, sums = sums[:, :, :once_each].sum(1) / sums.shape[1] ** 0.5, sums[:, :, once_each:]
        # Before an option's start, the stock's own diffusion and jumps scale it and the strike alike, with mean 1.
        counts = 1.0 * (jnp.arange(count) >= (count - 1 if self.request.is_option else 0))
        zero = jnp.zeros(sampler.chunk)
        no_jumps = (
            JumpIncrement(zero, zero, zero, zero, zero + 1)
            if jump_distributions(self.system.equity_dynamics)
            else JumpIncrement()
        )
        start = _AffineState(factors.initial_state(self.system, sampler.chunk), zero, zero, no_jumps, zero)
        keys = jax.random.split(steps_key, count)
        stock_normals = normals[:, 0] if draws_stock else None
        rate_normals = normals[:, int(draws_stock) :]
        spans = jnp.append(0.0, ends[:-1]), ends
        return start, (spans, self.grids, counts, keys, stock_normals, rate_normals, sums)

    def step(self, sampler: Sampler, state: _AffineState, inputs: PyTree) -> _AffineState:
        """Return the state after one interval: step the factors, and then draw the jumps and the stock's diffusion."""
        span, grid, counts, key, z, rate_normals, sums = inputs
        before, system, stepped = state.factors, self.system, self._stepped
        if grid.steps is None:
            grid = grid._replace(steps=self.least_steps)
        stream = sampler.stream(
            key, factors.normals_per_step(stepped), len(system.equity_dynamics.factors), grid.steps, sums
        )
        if system.rate is None or stepped.rate is not None:
            after = factors.cross(system, before, span, grid, stream, self.settings.euler)
        else:
            without_rate = before._replace(rate=None, rate_integral=jnp.zeros(sampler.chunk))
            after = factors.cross(stepped, without_rate, span, grid, stream, self.settings.euler)
            move = system.rate.after(span[0]).advance(before.rate, span[1] - span[0], rate_normals, self.settings.euler)
            after = after._replace(rate=move.state, rate_integral=before.rate_integral + move.integral)

        least_jumps = self.request.least_jumps / (1 if self.request.is_option else len(self.timeline.shares))
        jumps = draw_jumps(
            system.equity_dynamics, jax.random.fold_in(key, 1), span, before, after, least_jumps, counts, z is not None
        )
        diffusion = counts * jnp.maximum(after.own_variance - before.own_variance, 0.0)
        variance, growth = diffusion + jumps.variance, state.own_growth + jumps.log_mean
        if z is None:
            return _AffineState(after, state.own_diffusion, growth, state.jumps.then(jumps), variance)
        own = safe_sqrt(diffusion) * z - diffusion / 2
        return _AffineState(
            after, state.own_diffusion + own, growth + own, state.jumps.then(jumps), state.variance_left
        )

    def observe(self, start: _AffineState, states: _AffineState) -> Chunk:
        """Return the paths at the product's dates, with their controls and jumps, from each interval's state."""
        path = self.observation(states.factors, states.factors.shared + states.own_growth)
        if jump_distributions(self.system.equity_dynamics):
            path = path._replace(jump=jnp.exp(jnp.diff(states.jumps.sizes, axis=0, prepend=0.0)))
        last = jax.tree.map(lambda x: x[-1], states)
        path = self.at_product_dates(path._replace(variance_left=states.variance_left))
        return Chunk(path, self._controls(last, self.timeline.dates[-1]), last.jumps)

    def _controls(self, state: _AffineState, t: Real) -> list[Float[Array, " paths"]]:
        """Return the control variates from the state at the last date t. Those whose tails are too heavy are zero."""
        system, last = self.system, state.factors
        controls = self.factor_controls(last, t)
        if not self.settings.controls or not system.has_stock:
            return controls
        bursts = self.bursts[system.rate is not None :].min(initial=jnp.inf)
        # The diffusion shared with the factors is a martingale, so its square less its variance has mean zero too.
        shared_variance = last.variance_integral - last.own_variance
        martingale = last.shared + shared_variance / 2
        stock = jnp.where(self.has_light_stock, jnp.expm1(last.shared + state.own_diffusion), martingale)
        controls.append(jnp.where(bursts > FEW_BURSTS, stock, 0.0))
        if self.request.is_option:
            controls.append(jnp.where(bursts > 4 * FEW_BURSTS, martingale**2 - shared_variance, 0.0))
        if self.request.is_option and system.rate is not None and len(self.timeline.times) == 1:
            over_bond = jnp.expm1(-last.rate_integral - system.unshifted_log_discount(t))
            controls.append(jnp.where(self.has_light_discount, over_bond, 0.0))
        return controls

    def bump_sizes(self) -> Self:
        """Return the bump sizes, which cover all that enters the steps of an inexact factor.

        A pathwise derivative through such a factor has no finite variance.
        """
        sizes, end = super().bump_sizes(), self.timeline.times[-1]
        is_exact = factors.has_exact_factors(self.system)
        if not is_exact:
            system = factors.bump_sizes(self._stepped, end)
            system = system if system.rate is not None else dataclasses.replace(system, rate=sizes.system.rate)
            stretches = None if self.stretches is None else Stretches(1.0, False, False)
            sizes = dataclasses.replace(sizes, system=system, stretches=stretches)
        if is_exact and self.request.is_smooth:
            return sizes
        life = jnp.where(end > 0, end, 0.25)
        return eqx.tree_at(lambda p: (p.timeline.times, p.timeline.ex_dates, p.timeline.elapsed), sizes, (life,) * 3)

    def allows(self, original: Self) -> Array:
        return super().allows(original) & (self.stretches is None or self.stretches.is_valid())
