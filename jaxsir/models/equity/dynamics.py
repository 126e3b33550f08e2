"""The stock's volatility, jumps and clock, in the one form in which every pricing method sees them."""

import functools

import equinox as eqx
import jax.numpy as jnp

from jaxsir.core.types import MaybeNone, Real
from jaxsir.models.component import Part
from jaxsir.models.equity.clock import Clock
from jaxsir.models.equity.jumps import Jumps
from jaxsir.models.equity.surface import VolSurface
from jaxsir.models.square_root import SquareRootProcess
from jaxsir.numerics.cumulant import CompoundPoisson, Cumulant, IndependentSum, Normal


class VarianceFactor(eqx.Module):
    """One square-root factor of the stock's variance, with its correlation `rho` with the stock."""

    process: SquareRootProcess
    rho: Real | MaybeNone
    jumps: Jumps | None = None
    """Jumps of the stock that arrive at their intensity times the factor's value."""


class EquityDynamics(eqx.Module):
    """A constant volatility or some independent variance factors, plus jumps, all on one clock.

    A surface is either the whole volatility, or a leverage on that of one factor.
    """

    sigma: Real | MaybeNone = None
    factors: tuple[VarianceFactor, ...] = ()
    jumps: Jumps | None = None
    clock: Clock | None = None
    surface: VolSurface | None = None

    @property
    def parts(self) -> frozenset[Part]:
        """Return the features of these dynamics that a pricing method must represent."""
        present = {
            Part.JUMPS: self.jumps is not None or any(factor.jumps is not None for factor in self.factors),
            Part.SECOND_FACTOR: len(self.factors) > 1,
            Part.CLOCK: self.clock is not None,
            Part.SURFACE: self.surface is not None,
        }
        return frozenset(part for part, there in present.items() if there)

    @property
    def variances(self) -> tuple[SquareRootProcess, ...]:
        """Return the process of each variance factor."""
        return tuple(factor.process for factor in self.factors)

    @property
    def variance(self) -> SquareRootProcess | None:
        """Return the process of the only variance factor, or None if there is none. There must not be two."""
        assert len(self.factors) < 2
        return self.factors[0].process if self.factors else None

    @property
    def rho(self) -> Real | MaybeNone:
        """Return the correlation of the stock with the only variance factor, or None if there is none."""
        return None if self.variance is None else self.factors[0].rho

    @property
    def typical_surface(self) -> VolSurface:
        """Return the surface in units of volatility. The model must have no batch axes.

        A leverage is multiplied by the root of the mean variance at the middle of each row's period.
        """
        assert self.surface is not None
        if self.variance is None:
            return self.surface
        times, levels, leverage = self.surface.times, self.surface.levels, self.surface.vols
        means = self.variance.mean((times + jnp.append(0.0, times[:-1])) / 2)
        return VolSurface(times, levels, leverage * jnp.sqrt(means + 1e-30)[:, None])

    def business_time(self, t: Real) -> Real:
        """Return the time that has passed on the clock by t, or t itself if there is no clock."""
        return t if self.clock is None else self.clock.elapsed(t)

    def cumulant(self, t: Real, start: Real | None = None, rate: Real | None = None) -> Cumulant:
        """Return the cumulant of the stock's return over t years from `start`, with the stock as numeraire until then.

        Args:
            rate: the multiple of the variance that the short rate contains, if any.
        """
        if self.clock is not None and start is not None:
            start, t = self.clock.elapsed(start), self.clock.elapsed(start + t) - self.clock.elapsed(start)
        else:
            t = self.business_time(t)
        parts: list[Cumulant] = [] if self.sigma is None else [Normal(self.sigma**2 * t)]
        parts += [f.process.cumulant(t, rho=f.rho, rate=rate, start=start, jumps=f.jumps) for f in self.factors]
        return self.with_jumps(functools.reduce(IndependentSum, parts), t)

    def with_jumps(self, diffusion: Cumulant, t: Real) -> Cumulant:
        """Return the cumulant `diffusion` plus that of any jumps of constant intensity over the business time t."""
        return diffusion if self.jumps is None else IndependentSum(diffusion, CompoundPoisson(self.jumps, t))
