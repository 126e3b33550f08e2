"""Paths of a stock that pays cash dividends.

With X a stock that has the same returns but pays nothing, S = X max(1 - sum of D/X at the ex-dates so far, 0).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.methods.monte_carlo.jumps import Leap
from jaxsir.methods.monte_carlo.paths import Simulation
from jaxsir.methods.monte_carlo.steps import State
from jaxsir.models.base import Model


def with_ex_dates(model: Model, times: Array) -> tuple[Array, Any, Any]:
    """The dates to simulate; and with cash dividends, what is paid at each, and where `times` are among them."""
    if (dividends := getattr(model, "cash_dividends", None)) is None:
        return times, None, None
    # An ex-date that counts as one of the times is moved onto it, and comes first.
    first_after = jnp.where(dividends.due_by(times), times[:, None], times[-1]).min(0)
    dates = jnp.append(jnp.where(dividends.times < first_after, dividends.times, first_after), times)
    order = jnp.argsort(dates, stable=True)
    amounts = jnp.append(dividends.due_by(times[-1]) * dividends.amounts, jnp.zeros(len(times)))
    return dates[order], amounts[order], jnp.argsort(order)[len(dividends.times) :]


@dataclasses.dataclass(kw_only=True)
class PayingSimulation(Simulation):
    unpaid: Simulation
    """Of X, at the ex-dates too."""
    amounts: Array
    places: Array

    def draw_weighted(self, key: Array, least_jumps: float) -> tuple[State, Array, Leap, Array]:
        states, stock, jumps, diffusion = self.unpaid.draw_weighted(key, least_jumps)
        unpaid = self.unpaid.observe(states, stock).stock.T
        left = 1 - jnp.cumsum(self.amounts[:, None] / jnp.maximum(unpaid, jnp.finfo(unpaid.dtype).tiny ** 0.25), 0)
        states, stock = jax.tree.map(lambda x: x[self.places], (states, stock * jnp.where(left > 0, left, 0.0)))
        return states, stock, jumps, diffusion

    def variance(self, states: State, stock: Array) -> Array:
        return type(self.unpaid).variance(self, states, stock)
