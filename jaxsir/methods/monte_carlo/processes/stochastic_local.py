"""A stochastic-local volatility.

On the clock of the integrated variance, the stock is a pure local volatility. So a step first advances the variance,
which gives that clock's increment and the stock's Brownian increment over it, and then takes the step of `local.py`.
Its coefficients come from the clock's increment as expected at the step's start, so that their terms have mean zero.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.processes.factors import FactorState, PathStep
from jaxsir.methods.monte_carlo.processes.local import LocalProcess, coefficients, edges_at, log_return
from jaxsir.models.equity.surface import VolSurface
from jaxsir.numerics.elementary import once
from jaxsir.numerics.special import safe_sqrt


class StochasticLocalProcess(LocalProcess):
    """The process that simulates a `StochasticLocalVol`.

    Its `table` has the shape (steps, points). It holds the root mean square of the leverage over each time step, at
    each point of an axis in the logarithm of the stock.
    """

    @classmethod
    def tabulated(
        cls,
        surface: VolSurface | MaybeNone,
        edges: Float[Array, " edges"],
        x: Float[Array, " points"],
        of_typical: Float[Array, "steps points 2"],
    ) -> Float[Array, "steps points"]:
        """Return the root mean square of the leverage over each step, at the logarithms x of the stock."""
        spans = jnp.diff(surface.spans(edges), axis=0)
        lengths = spans.sum(1, keepdims=True)
        shares = spans / jnp.where(lengths > 0, lengths, 1.0)
        return safe_sqrt(jnp.matmul(shares, surface.in_every_row(x) ** 2, precision="highest"))

    @property
    def _variance_edges(self) -> Float[Array, " edges"]:
        """The step edges for the variance. Except for options they follow the timeline, so a bumped date moves them."""
        return self.edges if self.request.is_option else edges_at(self.marks, self.timeline.dates, len(self.edges))

    def step_inputs(self) -> tuple[Float[Array, "steps points"], Float[Array, " steps"], Float[Array, " steps"]]:
        """Return the leverage, the drift of ln S, and the variance's own length of each step."""
        return self.table, jnp.diff(self.log_drift), jnp.diff(self._variance_edges)

    def factor_controls(self, last: FactorState, t: Real) -> list[Float[Array, " paths"]]:
        """Return the factors' controls. The variance's takes its mean at its own last edge, which a bump moves too."""
        return super().factor_controls(last, t)[:-1] + super().factor_controls(last, self._variance_edges[-1])[-1:]

    def diffused(
        self,
        now: FactorState,
        log_stock: Float[Array, " paths"],
        start: Float[Array, ""],
        h: Float[Array, ""],
        inputs: tuple[Array, Array, Array],
        normals: Float[Array, "rows paths"],
    ) -> FactorState:
        """Return the state after a step of length h: first of the variance, and then of the stock on its clock."""
        leverage, drift, length = inputs
        variance = self.system.equity_dynamics.factors[0].process
        zero = jnp.zeros_like(now.shared)
        before = now._replace(variance_integral=zero, shared=zero, own_variance=zero)
        after = factors.advance(self.system, before, PathStep(start, h, length), normals[1:], self.settings.euler)
        elapsed, own = after.variance_integral, jnp.maximum(after.own_variance, 0.0)
        brownian = after.shared + (elapsed - after.own_variance) / 2 + safe_sqrt(own) * normals[0]

        from_now = dataclasses.replace(variance, x0=variance.value(now.variances[0]))
        root = once(jnp.sqrt(jnp.maximum(from_now.integral_mean(length), 0.0) + 1e-16))
        middle = once(root * self.axis.read(leverage, log_stock))
        ahead = log_stock + drift - middle**2 / 2
        up, down = (root * self.axis.read(leverage, ahead + side * middle) for side in (1, -1))
        a, b = once(jnp.stack(coefficients(middle, up, down)))
        share = elapsed / root**2
        return after._replace(
            shared=now.shared + log_return(a, b, brownian / root, share),
            variance_integral=now.variance_integral + share * (a**2 + 2 * b**2),
            own_variance=now.own_variance,
        )

    def clock_and_variance(self, path: Observation) -> tuple[Float[Array, "dates paths"], Real]:
        return path.factors.factor_integrals[0], path.variance

    def bump_sizes(self) -> Self:
        """Return the bump sizes, for the variance's parameters too, and for the dates if its steps depend on them."""
        end, variance = self.timeline.times[-1], self.system.equity_dynamics.factors[0].process
        in_variance = factors.bump_sizes(variance, jax.lax.stop_gradient(self.edges[-1]))
        sizes = eqx.tree_at(lambda p: p.system.equity_dynamics.factors[0].process, super().bump_sizes(), in_variance)
        if self.request.is_option:
            return sizes
        life = jnp.where(end > 0, end, 0.25)
        return eqx.tree_at(lambda p: (p.timeline.times, p.timeline.ex_dates, p.timeline.elapsed), sizes, (life,) * 3)
