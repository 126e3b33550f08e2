"""The step conditions: early exercise, a knock-out barrier and cash dividends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.methods.finite_difference.mesh import Dates, Nodes
from jaxsir.methods.finite_difference.rollback import State, Step
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.numerics.grids import interpolate

_LEADS = np.array([1.3, 0.6, 0.25, 0.07, 0.015, 0.0, 0.0])
"""The dates added before an ex-date, in mean steps. A dividend can leave a kink, and is itself a step of no length."""


class ExerciseValue(NamedTuple):
    """Exercise pays cash - shares s, where s = exp(x). The fields broadcast against the values."""

    cash: Array
    shares: Array

    def at(self, s: Array) -> Array:
        return self.cash - self.shares * s


class EarlyExercise(NamedTuple):
    """Exercise at any time, by the splitting of Ikonen and Toivanen (2004), with a boundary between the nodes.

    Next to the boundary the time value is a parabola on one side and zero on the other. Treating it as such keeps the
    derivatives of a price right up to the boundary.
    """

    now: ExerciseValue
    later: ExerciseValue
    """The same at the step's later date."""

    @classmethod
    def of(cls, cash: Float[Array, "dates ..."], shares: Float[Array, "dates ..."]) -> "EarlyExercise":
        return cls(ExerciseValue(cash[:-1], shares[:-1]), ExerciseValue(cash[1:], shares[1:]))

    def start(self, state: State) -> State:
        return state._replace(multiplier=jnp.zeros_like(state.values))

    def apply(self, state: State, x: Nodes, step: Step) -> State:
        (now, later), a, s, gap = self, step.operator, jnp.exp(x), jnp.asarray(jnp.gradient(x))
        span, variance = jnp.where(step.has_length, step.length, 1.0), a.local_variance
        floor, free = now.at(s), state.values - step.length * state.multiplier
        deep_multiplier = (floor - later.at(s)) / span + a.discount_rate * floor + a.growth * now.shares * s
        # The time value is a parabola over a cell only once the diffusion has crossed it, and outweighs the drift.
        shift = abs(now.shares * later.cash - later.shares * now.cash) / (abs(now.cash * now.shares) * span + 1e-300)
        has_crossed = variance * step.to_expiry / (4 * gap**2) - 0.5
        outweighs = variance / ((abs(a.growth) + shift) * gap + 1e-300) - 1
        deep_multiplier *= step.has_length * lax.stop_gradient(jnp.clip(jnp.minimum(has_crossed, outweighs), 0.0, 1.0))
        held = floor + _time_value(free - floor, span * deep_multiplier, deep_multiplier * gap**2 / (variance + 1e-30))
        is_untouched = (free > floor) & (held - free < 1e-14 * abs(floor))  # it is spared the floor's rounding
        held = jnp.where(is_untouched, free, held)
        return State(held, step.has_length * (held - free) / span)


def _time_value(excess: Array, push: Array, width: Array) -> Array:
    """Return the time value after a step that, left to itself, gives `excess`.

    A node at a share a of a cell from the boundary has the time value `width` a^2. Its second difference falls short of
    the parabola's by (1 - a)^2/2, so it gets that share of the `push` that a node deep in the exercise region gets.
    """
    close = (excess > -push / 2) & (excess < width) & (push > 0) & (width > 0)
    f, half, w = (jnp.where(close, x, usual) for x, usual in [(excess, 0.0), (push / 2, 1.0), (width, 1.0)])
    share = (half + f) / (half + jnp.sqrt(half * w + f * (w - half)))
    return jnp.where(close, w * share**2, jnp.where(excess < 0, 0.0, excess))


class KnockOut(NamedTuple):
    """Where `is_active`, the top node of the stock is a barrier at which the option is worth nothing."""

    is_active: Bool[Array, " steps"]

    def start(self, state: State) -> State:
        return state._replace(values=state.values.at[..., -1].multiply(~self.is_active[-1]))

    def apply(self, state: State, x: Nodes, step: Step) -> State:
        return state._replace(values=state.values.at[..., -1].multiply(~self.is_active))


class CashDividend(NamedTuple):
    """Where `is_paid`, the stock drops by `amount`, which is a share of the spot."""

    is_paid: Bool[Array, " steps"]
    amount: Float[Array, " steps"]
    is_inverse: Bool[Array, " steps"]
    """Whether x is the logarithm of the stock's inverse, and the values are in units of the stock."""

    @classmethod
    def of(cls, dividends: CashDividends, dates: Dates, spot: Array, is_inverse: Array) -> tuple["CashDividend", Dates]:
        """Return the condition, and the dates with more for each dividend. Those after the expiry gather at zero."""
        t, times, is_due = dates[-1], dividends.times, dividends.due_by(dates[-1])
        leads = _LEADS[:, None] * lax.stop_gradient(t) / len(dates)
        ex_dates = jnp.where(times < t, times, times + lax.stop_gradient(t - times))
        dates = jnp.append(jnp.where(is_due & (ex_dates > leads), ex_dates - leads, 0.0), dates)
        order = jnp.argsort(dates, stable=True)
        is_paid = (np.arange(len(_LEADS)) == len(_LEADS) - 2)[:, None] & is_due
        by_date = (jnp.pad(x.ravel(), (0, len(dates) - x.size)) for x in (is_paid, is_paid * dividends.amounts / spot))
        is_paid, amount = (x[order[:-1]] for x in by_date)
        return cls(is_paid, amount, jnp.full(len(amount), is_inverse)), dates[order]

    def start(self, state: State) -> State:
        return state

    def apply(self, state: State, x: Nodes, step: Step) -> State:
        def before_the_drop(values: Array) -> Array:
            sign = jnp.where(self.is_inverse, -1.0, 1.0)
            stock = jnp.exp(sign * x)
            left = jnp.where(stock > self.amount, stock - self.amount, 0.0)
            found = interpolate(x, values.T, sign * jnp.log(jnp.where(left > 1e-100, left, 1e-100))).T
            # In units of cash, an option is linear in the stock below the mesh.
            below = jnp.minimum(left - stock[0], 0.0) * (values[..., 1:2] - values[..., :1]) / (stock[1] - stock[0])
            return jnp.where(self.is_inverse, found * left / stock, found + below)

        return state._replace(values=lax.cond(self.is_paid, before_the_drop, lambda values: values, state.values))
