"""What so many paths can resolve under one model: how many steps they need, and which tails are too heavy for them.

All of it follows from the parameters. A sample cannot tell, for its trouble is the paths that it does not contain.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.processes.factors import StepGrid
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.system import FactorSystem
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.special import safe_sqrt

_MOST_STEPS = 2**14
_ROUGHEST = 32  # a variance near zero may ask for so many times the steps, before it takes `burst` steps instead
FEW_BURSTS = 500  # a control whose variance comes from fewer paths would be fitted to chance
_STEPS_PER_PACE = 6.1  # for 100,000 paths. The bias falls as the square of the step


class SamplingLimits(NamedTuple):
    system: FactorSystem
    sampler: Sampler

    @classmethod
    def of(cls, system: FactorSystem, sampler: Sampler) -> "SamplingLimits":
        return cls(lax.stop_gradient(system), sampler)

    def default_grid(self, start: Real, end: Real, least: Real, euler: bool) -> tuple[StepGrid, Array]:
        """Between two times, and whether its steps are too few.

        They are `least` times a power of 2, so that nearby parameters nearly always see the same random numbers.
        """
        system, (start, end) = self.system, lax.stop_gradient((start, end))
        before, after = system.equity_dynamics.business_time(start), system.equity_dynamics.business_time(end)
        # Near a correlation of 1 the stock's law has an edge, where the error is small and the bias is not.
        sharp = jnp.array(
            [(1.01 - (0.0 if f.rho is None else f.rho) ** 2) ** -0.25 for f in system.equity_dynamics.factors]
        )
        paces = sharp * jnp.array([(after - before) * v.pace(after, euler) for v in system.equity_dynamics.variances])
        pace = jnp.append(paces, 0.0 if system.rate is None else (end - start) * system.rate.pace(end, euler)).max()
        precision = self.sampler.precision**0.25
        most = _MOST_STEPS * max(precision, 1.0)
        precision *= max(precision, 1.0) if euler else 1.0  # a scheme of first order
        needed = precision * jnp.maximum(_STEPS_PER_PACE * pace, least)
        near_zero = precision * _STEPS_PER_PACE * sharp * self._roughness(start, end)
        bursting = near_zero > jnp.minimum(_ROUGHEST * jnp.maximum(needed, least), most)
        needed = jnp.maximum(needed, jnp.where(bursting, 0.0, near_zero).max(initial=0.0))
        count = least * 2 ** jnp.ceil(jnp.log2(jnp.fmax(needed / least, 1.0)))
        return StepGrid(jnp.minimum(count, most).astype(int), bursting), needed > 1.5 * most

    def bursting(self, start: Real, end: Real, steps: int) -> Array:
        """As in `StepGrid`, for a given number of steps."""
        return self._roughness(*lax.stop_gradient((start, end))) > 2 * steps

    def _roughness(self, start: Real, end: Real) -> Array:
        """Of each variance factor. A rate that follows the variance hardly feels it, so it is 0 without a stock."""
        equity = self.system.equity_dynamics
        span = equity.business_time(start), equity.business_time(end)
        return jnp.array([v.roughness(*span) for v in equity.variances], dtype=float) * self.system.has_stock

    def serves_as_control(self, fourth_moment: Array) -> Array:
        """Of a positive variable of mean 1, from the logarithm of that moment."""
        return fourth_moment < 0.6 * math.log(self.sampler.planned)

    def can_average(self, second_moment: Array) -> Array:
        """Whether a sample shows the mean and the standard error of such a variable."""
        return second_moment < 0.25 * math.log(self.sampler.planned)

    def stock_moment(self, power: float, t: Real) -> Array:
        """A bound on ln of a moment of the discounted stock over its value today. It is often infinite."""
        return self.system.equity_dynamics.cumulant(t).bound(jnp.asarray(power, dtype=float))

    def diffusion_moment(self, power: float, t: Real, shared_only: bool) -> Array:
        """The same without the jumps, and perhaps for its expectation given the factors."""
        equity, with_rate = self.system.equity_dynamics, 0.0 if self.system.rho_sr is None else self.system.rho_sr**2
        t, total = equity.business_time(t), jnp.zeros(())
        if equity.sigma is not None:
            total += power * (power - 1) / 2 * equity.sigma**2 * t * (with_rate if shared_only else 1.0)
        for factor in equity.factors:
            v, share = factor.process, factor.rho**2 + with_rate + 1e-12 if shared_only else 1.0
            scaled = SquareRootProcess(share * v.x0, v.kappa, share * v.theta, share**0.5 * v.xi)
            total += scaled.cumulant(t, rho=factor.rho / share**0.5).bound(jnp.asarray(power, dtype=float))
        return total

    def discount_moment(self, power: float, t: Real) -> Array:
        system = self.system
        if system.beta is not None:
            return jnp.stack([v.discount_moment(power, t, system.beta) for v in system.equity_dynamics.variances]).sum()
        return jnp.zeros(()) if system.rate is None else system.rate.discount_moment(power, t)

    def bursts(self, t: Real) -> Array:
        """For each of the system's factors, how many of the paths carry its variance."""
        system = self.system
        by_factor = [] if system.rate is None else [system.rate.burstiness(t)]
        by_factor += [
            process.burstiness(system.equity_dynamics.business_time(t)) for process in system.equity_dynamics.variances
        ]
        return self.sampler.planned / jnp.maximum(jnp.array(by_factor, dtype=float), 1e-9)

    def variance_bursts(self, t: Real) -> Array:
        """The fewest of those among the variance factors."""
        return self.bursts(t)[self.system.rate is not None :].min(initial=jnp.inf)

    def stock_deviation(self, t: Real) -> Array:
        """Roughly that of ln of the stock's forward, on the paths on which it is large."""
        equity = self.system.equity_dynamics
        in_bursts = sum((v.xi * v.memory(equity.business_time(t))) ** 2 / 2 for v in equity.variances)
        return safe_sqrt(equity.cumulant(t).spread() + in_bursts + self.discount_moment(2, t))

    def with_unseen(self, error: Array, rare: Array, size: Array, always: Real = False) -> Array:
        """An error that allows for paths that were not drawn, where a `rare` part of the price is that of a few paths.

        Args:
            size: what such a path pays.
        """
        one = size / self.sampler.planned
        return lax.stop_gradient(jnp.where(always | (rare < 10 * one), jnp.maximum(error, 2 * one), error))


class JointLimits(NamedTuple):
    """The limits of several assets under one rate. Each figure is that of the asset for which it is worst."""

    assets: tuple[SamplingLimits, ...]

    def can_average(self, second_moment: Array) -> Array:
        return self.assets[0].can_average(second_moment)

    def discount_moment(self, power: float, t: Real) -> Array:
        return self.assets[0].discount_moment(power, t)

    def stock_moment(self, power: float, t: Real) -> Array:
        return jnp.stack([asset.stock_moment(power, t) for asset in self.assets]).max()

    def stock_deviation(self, t: Real) -> Array:
        return jnp.stack([asset.stock_deviation(t) for asset in self.assets]).max()
