"""The stock's own noise, in the one form in which every method sees it."""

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
    process: SquareRootProcess
    rho: Real | MaybeNone
    jumps: Jumps | None = None
    """They arrive at their intensity times the factor."""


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
        present = {
            Part.JUMPS: self.jumps is not None or any(factor.jumps is not None for factor in self.factors),
            Part.SECOND_FACTOR: len(self.factors) > 1,
            Part.CLOCK: self.clock is not None,
            Part.SURFACE: self.surface is not None,
        }
        return frozenset(part for part, there in present.items() if there)

    @property
    def variances(self) -> tuple[SquareRootProcess, ...]:
        return tuple(factor.process for factor in self.factors)

    @property
    def variance(self) -> SquareRootProcess | None:
        """For the methods that represent one factor at most."""
        assert len(self.factors) < 2
        return self.factors[0].process if self.factors else None

    @property
    def rho(self) -> Real | MaybeNone:
        """Of the stock with that one factor."""
        return None if self.variance is None else self.factors[0].rho

    @property
    def typical_surface(self) -> VolSurface:
        """The surface in units of volatility, with any variance at its mean. It needs a model without batch axes."""
        assert self.surface is not None
        if self.variance is None:
            return self.surface
        times, levels, leverage = self.surface.times, self.surface.levels, self.surface.vols
        means = self.variance.mean((times + jnp.append(0.0, times[:-1])) / 2)
        return VolSurface(times, levels, leverage * jnp.sqrt(means + 1e-30)[:, None])

    def business_time(self, t: Real) -> Real:
        return t if self.clock is None else self.clock.elapsed(t)

    def cumulant(self, t: Real, start: Real | None = None, rate: Real | None = None) -> Cumulant:
        """Of the stock's return over t years from `start`, with the stock as numeraire until then.

        Args:
            rate: the short rate contains that multiple of the variance.
        """
        if self.clock is not None and start is not None:
            start, t = self.clock.elapsed(start), self.clock.elapsed(start + t) - self.clock.elapsed(start)
        else:
            t = self.business_time(t)
        parts: list[Cumulant] = [] if self.sigma is None else [Normal(self.sigma**2 * t)]
        parts += [f.process.cumulant(t, rho=f.rho, rate=rate, start=start, jumps=f.jumps) for f in self.factors]
        return self.with_jumps(functools.reduce(IndependentSum, parts), t)

    def with_jumps(self, diffusion: Cumulant, t: Real) -> Cumulant:
        """A cumulant plus that of the jumps at a constant rate, over a business time t."""
        return diffusion if self.jumps is None else IndependentSum(diffusion, CompoundPoisson(self.jumps, t))
