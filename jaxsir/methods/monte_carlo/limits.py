"""What a given number of paths can resolve under one model: the steps they need, and which tails are too heavy.

Rare large paths can be missing from a sample, so these limits come from the model's parameters instead.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.processes.factors import StepGrid
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.system import FactorSystem
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.special import safe_sqrt

_MOST_STEPS = 2**14
_MOST_REFINEMENT = 32  # a variance near zero may multiply the steps by this, and beyond that takes `burst` steps
FEW_BURSTS = 500  # a control whose variance comes from fewer paths would be fitted to chance
_STEPS_PER_PACE = 6.1  # for 100,000 paths. The bias falls as the square of the step


class SamplingLimits(NamedTuple):
    """The default steps and the tests for heavy tails of one model, for the sampler's number of paths."""

    system: FactorSystem
    sampler: Sampler

    @classmethod
    def of(cls, system: FactorSystem, sampler: Sampler) -> "SamplingLimits":
        """Return the limits of a system, with its parameters held constant under differentiation."""
        return cls(lax.stop_gradient(system), sampler)

    def default_grid(self, start: Real, end: Real, least: Real, euler: bool) -> tuple[StepGrid, Bool[Array, ""]]:
        """Return the default steps between two times, and whether the cap on their number leaves them too few.

        Their number is `least` times a power of 2, so that nearby parameters nearly always see the same random numbers.
        """
        start, end = lax.stop_gradient((start, end))
        equity, rate = self.system.equity_dynamics, self.system.rate
        before, after = equity.business_time(start), equity.business_time(end)
        # Near a correlation of 1 the stock's distribution has an edge, where the error is small and the bias is not.
        sharpness = jnp.array([(1.01 - (0.0 if f.rho is None else f.rho) ** 2) ** -0.25 for f in equity.factors])
        paces = sharpness * jnp.array([(after - before) * v.pace(after, euler) for v in equity.variances])
        pace = jnp.append(paces, 0.0 if rate is None else (end - start) * rate.pace(end, euler)).max()
        precision = self.sampler.precision**0.25
        most = _MOST_STEPS * max(precision, 1.0)
        precision *= max(precision, 1.0) if euler else 1.0  # Euler's scheme is only of first order
        needed = precision * jnp.maximum(_STEPS_PER_PACE * pace, least)
        near_zero = precision * _STEPS_PER_PACE * sharpness * self._steps_near_zero(start, end)
        bursting = near_zero > jnp.minimum(_MOST_REFINEMENT * jnp.maximum(needed, least), most)
        needed = jnp.maximum(needed, jnp.where(bursting, 0.0, near_zero).max(initial=0.0))
        count = least * 2 ** jnp.ceil(jnp.log2(jnp.fmax(needed / least, 1.0)))
        return StepGrid(jnp.minimum(count, most).astype(int), bursting), needed > 1.5 * most

    def bursting(self, start: Real, end: Real, steps: int) -> Bool[Array, " factors"]:
        """Return whether each variance factor needs `burst` steps near zero, if the interval has only `steps` steps."""
        return self._steps_near_zero(*lax.stop_gradient((start, end))) > 2 * steps

    def _steps_near_zero(self, start: Real, end: Real) -> Float[Array, " factors"]:
        """Return about how many steps each variance factor needs between two times, to resolve its moves near zero.

        The result is 0 without a stock, because a rate that follows the variance hardly feels those moves.
        """
        equity = self.system.equity_dynamics
        span = equity.business_time(start), equity.business_time(end)
        return jnp.array([v.steps_near_zero(*span) for v in equity.variances], dtype=float) * self.system.has_stock

    def serves_as_control(self, fourth_moment: Array) -> Array:
        """Return whether a positive variable of mean 1 has tails light enough for a control variate.

        `fourth_moment` is the logarithm of its fourth moment, and may have any shape.
        """
        return fourth_moment < 0.6 * math.log(self.sampler.planned)

    def can_average(self, second_moment: Array) -> Array:
        """Return whether a sample shows the mean and the standard error of a positive variable of mean 1.

        `second_moment` is the logarithm of its second moment, and may have any shape.
        """
        return second_moment < 0.25 * math.log(self.sampler.planned)

    def stock_moment(self, power: float, t: Real) -> Float[Array, ""]:
        """Return a bound on ln E[X^power], where X is the discounted stock at t over its value today.

        The bound is often infinite.
        """
        return self.system.equity_dynamics.cumulant(t).bound(jnp.asarray(power, dtype=float))

    def diffusion_moment(self, power: float, t: Real, shared_only: bool) -> Float[Array, ""]:
        """Return a bound on ln E[X^power], where X is the discounted stock at t over its value today, without jumps.

        With `shared_only`, X is replaced by its expectation given the paths of the factors.
        """
        equity = self.system.equity_dynamics
        with_rate = 0.0 if self.system.rho_sr is None else self.system.rho_sr**2
        t, total = equity.business_time(t), jnp.zeros(())
        if equity.sigma is not None:
            total += power * (power - 1) / 2 * equity.sigma**2 * t * (with_rate if shared_only else 1.0)
        for factor in equity.factors:
            v = factor.process
            share = factor.rho**2 + with_rate + 1e-12 if shared_only else 1.0
            scaled = SquareRootProcess(share * v.x0, v.kappa, share * v.theta, share**0.5 * v.xi)
            total += scaled.cumulant(t, rho=factor.rho / share**0.5).bound(jnp.asarray(power, dtype=float))
        return total

    def discount_moment(self, power: float, t: Real) -> Float[Array, ""]:
        """Return ln(E[D^power] / E[D]^power), where D is a path's discount factor up to t."""
        system = self.system
        if system.beta is not None:
            return jnp.stack([v.discount_moment(power, t, system.beta) for v in system.equity_dynamics.variances]).sum()
        return jnp.zeros(()) if system.rate is None else system.rate.discount_moment(power, t)

    def bursts(self, t: Real) -> Float[Array, " factors"]:
        """Return, for each of the system's factors, about how many paths carry the variance of its integral up to t."""
        system = self.system
        by_factor = [] if system.rate is None else [system.rate.burstiness(t)]
        by_factor += [
            process.burstiness(system.equity_dynamics.business_time(t)) for process in system.equity_dynamics.variances
        ]
        return self.sampler.planned / jnp.maximum(jnp.array(by_factor, dtype=float), 1e-9)

    def variance_bursts(self, t: Real) -> Float[Array, ""]:
        """Return the smallest of `bursts` among the variance factors, or infinity if there are none."""
        return self.bursts(t)[self.system.rate is not None :].min(initial=jnp.inf)

    def stock_deviation(self, t: Real) -> Float[Array, ""]:
        """Return the approximate standard deviation of the log forward at t, on the paths on which it is large."""
        equity = self.system.equity_dynamics
        in_bursts = sum((v.xi * v.memory(equity.business_time(t))) ** 2 / 2 for v in equity.variances)
        return safe_sqrt(equity.cumulant(t).spread() + in_bursts + self.discount_moment(2, t))

    def with_unseen(self, error: Array, rare: Array, size: Array, always: Real = False) -> Array:
        """Return the standard error, raised to allow for rare paths that were not drawn. The arguments broadcast.

        Args:
            error: the standard error of the sample.
            rare: the part of the price that may come from rare paths. The error is raised if few paths would make it.
            size: what such a path pays.
            always: whether to raise the error whatever `rare` is.
        """
        one_path = size / self.sampler.planned
        rests_on_few = always | (rare < 10 * one_path)
        return lax.stop_gradient(jnp.where(rests_on_few, jnp.maximum(error, 2 * one_path), error))


class JointLimits(NamedTuple):
    """The `SamplingLimits` of several assets under one rate. Each figure is the worst among the assets."""

    assets: tuple[SamplingLimits, ...]

    def can_average(self, second_moment: Array) -> Array:
        """Return whether a sample can average a variable of mean 1, given the logarithm of its second moment."""
        return self.assets[0].can_average(second_moment)

    def discount_moment(self, power: float, t: Real) -> Float[Array, ""]:
        """Return ln(E[D^power] / E[D]^power) for the discount factor D up to t, which all assets share."""
        return self.assets[0].discount_moment(power, t)

    def stock_moment(self, power: float, t: Real) -> Float[Array, ""]:
        """Return the largest of the assets' bounds on the log moment of the discounted stock at t."""
        return jnp.stack([asset.stock_moment(power, t) for asset in self.assets]).max()

    def stock_deviation(self, t: Real) -> Float[Array, ""]:
        """Return the largest of the assets' approximate standard deviations of the log forward at t."""
        return jnp.stack([asset.stock_deviation(t) for asset in self.assets]).max()
