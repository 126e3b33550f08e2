"""A stochastic-local volatility.

On the clock of the integrated variance, the stock is a pure local volatility. So a step first advances the variance,
which gives that clock's increment and the stock's noise over it, and then takes the step of `local.py` with those. Its
coefficients come from the increment that is expected at the step's start, so that their terms have mean zero.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.methods.monte_carlo.processes import factors
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.processes.factors import FactorState, PathStep
from jaxsir.methods.monte_carlo.processes.local import LocalProcess, coefficients, edges_at, log_return
from jaxsir.numerics.elementary import once
from jaxsir.numerics.special import safe_sqrt


class StochasticLocalProcess(LocalProcess):
    """The process that simulates a `StochasticLocalVol`.

    Its `table` has the shape (steps, points). It holds the root mean square of the leverage over each time step, at
    each point of an axis in the logarithm of the stock.
    """

    @classmethod
    def tabulated(cls, surface: Any, edges: Array, x: Array, of_typical: Array) -> Array:
        spans = jnp.diff(surface.spans(edges), axis=0)
        lengths = spans.sum(1, keepdims=True)
        shares = spans / jnp.where(lengths > 0, lengths, 1.0)
        return safe_sqrt(jnp.matmul(shares, surface.in_every_row(x) ** 2, precision="highest"))

    @property
    def _variance_edges(self) -> Float[Array, " edges"]:
        """The edges as the variance sees them. They follow the timeline, so that a bump of a date reaches it."""
        return self.edges if self.request.is_option else edges_at(self.marks, self.timeline.dates, len(self.edges))

    def step_inputs(self) -> tuple[Array, Array, Array]:
        """Return the leverage, the drift of ln S, and the variance's own length of each step."""
        return self.table, jnp.diff(self.log_drift), jnp.diff(self._variance_edges)

    def factor_controls(self, last: FactorState, t: Real) -> list[Array]:
        """The variance's control takes its mean at its own last edge, so that it stays zero under a bump."""
        return super().factor_controls(last, t)[:-1] + super().factor_controls(last, self._variance_edges[-1])[-1:]

    def diffused(
        self, now: FactorState, log_stock: Array, start: Array, h: Array, inputs: Any, normals: Array
    ) -> FactorState:
        (leverage, drift, length), variance = inputs, self.system.equity_dynamics.factors[0].process
        zero = jnp.zeros_like(now.shared)
        before = now._replace(variance_integral=zero, shared=zero, own_variance=zero)
        after = factors.advance(self.system, before, PathStep(start, h, length), normals[1:], self.settings.euler)
        elapsed, own = after.variance_integral, jnp.maximum(after.own_variance, 0.0)
        noise = after.shared + (elapsed - after.own_variance) / 2 + safe_sqrt(own) * normals[0]

        from_now = dataclasses.replace(variance, x0=variance.value(now.variances[0]))
        root = once(jnp.sqrt(jnp.maximum(from_now.integral_mean(length), 0.0) + 1e-16))
        middle = once(root * self.axis.read(leverage, log_stock))
        ahead = log_stock + drift - middle**2 / 2
        up, down = (root * self.axis.read(leverage, ahead + side * middle) for side in (1, -1))
        a, b = once(jnp.stack(coefficients(middle, up, down)))
        share = elapsed / root**2
        return after._replace(
            shared=now.shared + log_return(a, b, noise / root, share),
            variance_integral=now.variance_integral + share * (a**2 + 2 * b**2),
            own_variance=now.own_variance,
        )

    def clock_and_variance(self, path: Observation) -> tuple[Float[Array, "dates paths"], Any]:
        return path.factors.factor_integrals[0], path.variance

    def bump_sizes(self) -> Self:
        """The parameters of the variance are bumped, and so are the dates wherever its steps depend on them."""
        end, variance = self.timeline.times[-1], self.system.equity_dynamics.factors[0].process
        in_variance = factors.bump_sizes(variance, jax.lax.stop_gradient(self.edges[-1]))
        sizes = eqx.tree_at(lambda p: p.system.equity_dynamics.factors[0].process, super().bump_sizes(), in_variance)
        if self.request.is_option:
            return sizes
        life = jnp.where(end > 0, end, 0.25)
        return eqx.tree_at(lambda p: (p.timeline.times, p.timeline.ex_dates, p.timeline.elapsed), sizes, (life,) * 3)
