"""The step conditions: early exercise, exercise dates, a knock-out barrier and cash dividends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxsir.methods.finite_difference.choice import better_of
from jaxsir.methods.finite_difference.mesh import Dates, Nodes
from jaxsir.methods.finite_difference.rollback import GridState, GridStep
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
    first derivatives of a price right up to the boundary. The condition holds for the leading payoffs, one for each
    exercise value. Any further ones stay European.
    """

    now: ExerciseValue
    later: ExerciseValue
    """The same at the step's later date."""

    @classmethod
    def of(cls, cash: Float[Array, "dates options 1 1 1"], shares: Float[Array, "dates ..."]) -> "EarlyExercise":
        return cls(ExerciseValue(cash[:-1], shares[:-1]), ExerciseValue(cash[1:], shares[1:]))

    def start(self, state: GridState) -> GridState:
        return state._replace(multiplier=jnp.zeros_like(state.values[: self.now.cash.shape[1]]))

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        (now, later), a, s, gap = self, step.operator, jnp.exp(x), jnp.asarray(jnp.gradient(x))
        span, variance = jnp.where(step.has_length, step.length, 1.0), a.local_variance
        count, floor = len(now.cash), now.at(s)
        free = state.values[:count] - step.length * state.multiplier
        deep_multiplier = (floor - later.at(s)) / span + a.discount_rate * floor + a.growth * now.shares * s
        deep_multiplier -= 0.0 if step.jump_term is None else step.jump_term[:count]
        # The time value is a parabola over a cell only once the diffusion has crossed it, and outweighs the drift.
        shift = abs(now.shares * later.cash - later.shares * now.cash) / (abs(now.cash * now.shares) * span + 1e-300)
        has_crossed = variance * step.to_expiry / (4 * gap**2) - 0.5
        outweighs = variance / ((abs(a.growth) + shift) * gap + 1e-300) - 1
        deep_multiplier *= step.has_length * lax.stop_gradient(jnp.clip(jnp.minimum(has_crossed, outweighs), 0.0, 1.0))
        held = floor + _time_value(free - floor, span * deep_multiplier, deep_multiplier * gap**2 / (variance + 1e-30))
        is_untouched = (free > floor) & (held - free < 1e-14 * abs(floor))  # it is spared the floor's rounding
        held = jnp.where(is_untouched, free, held)
        return GridState(jnp.concatenate([held, state.values[count:]]), step.has_length * (held - free) / span)


def _time_value(excess: Array, push: Array, width: Array) -> Array:
    """Return the time value after a step that, left to itself, gives `excess`.

    A node at a share a of a cell from the boundary has the time value `width` a^2. Its second difference falls short of
    the parabola's by (1 - a)^2/2, so it gets that share of the `push` that a node deep in the exercise region gets.
    """
    close = (excess > -push / 2) & (excess < width) & (push > 0) & (width > 0)
    f, half, w = (jnp.where(close, x, usual) for x, usual in [(excess, 0.0), (push / 2, 1.0), (width, 1.0)])
    share = (half + f) / (half + jnp.sqrt(half * w + f * (w - half)))
    return jnp.where(close, w * share**2, jnp.where(excess < 0, 0.0, excess))


class ExerciseDates(NamedTuple):
    """Exercise at the earlier date of each step where `is_due`. It holds for the leading payoffs, as above."""

    is_due: Bool[Array, " steps"]
    now: ExerciseValue

    @staticmethod
    def added_dates(times: Float[Array, " times"], dates: Dates) -> Float[Array, "leads times"]:
        """Return each exercise date but the last, in the last row, below a few dates that resolve its kink."""
        times = jnp.where(times > 0, times, 0.0)  # as time passes, today's date must not move the start of the mesh
        room = lax.stop_gradient(jnp.minimum(jnp.diff(times, prepend=0.0), 2 * dates[-1] / len(dates)))
        return (times - _LEADS[1:-1, None] * room)[:, :-1]

    @classmethod
    def of(cls, indices: Int[Array, "leads times"], dates: Dates, exercise: ExerciseValue) -> "ExerciseDates":
        """Return the condition, given where the added dates lie. Exercise today is left to the caller."""
        is_due = jnp.zeros(len(dates), bool).at[indices[-1]].set(True) & (dates > 0)
        return cls(is_due[:-1], ExerciseValue(exercise.cash[:-1], exercise.shares[:-1]))

    def start(self, state: GridState) -> GridState:
        return state

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        def exercised(values: Array) -> Array:
            count = len(self.now.cash)
            return values.at[:count].set(better_of(values[:count], self.now.at(jnp.exp(x)), axes=[-1]))

        return state._replace(values=lax.cond(self.is_due, exercised, lambda values: values, state.values))


class KnockOut(NamedTuple):
    """Where `is_active`, the top node of the stock is a barrier, at which an option is worth its rebate.

    The node keeps its value over a step, so it is given the rebate's value in the middle of the step.
    """

    is_active: Bool[Array, " steps"]
    during: Float[Array, "steps options 1 1"]
    before: Float[Array, "steps options 1 1"]
    """The value during the step before, or today."""

    @classmethod
    def of(cls, is_active: Array, rebate: Float[Array, "dates options 1 1"]) -> "KnockOut":
        during = (rebate[1:] + rebate[:-1]) / 2
        return cls(jnp.full(len(during), is_active), during, jnp.concatenate([rebate[:1], during[:-1]]))

    def start(self, state: GridState) -> GridState:
        return _with_top(state, self.is_active[-1], self.during[-1])

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        return _with_top(state, self.is_active, self.before)


def _with_top(state: GridState, is_active: Array, value: Array) -> GridState:
    return state._replace(values=state.values.at[..., -1].set(jnp.where(is_active, value, state.values[..., -1])))


class CashDividend(NamedTuple):
    """Where `is_paid`, the stock drops by `amount`, which is a share of the spot."""

    is_paid: Bool[Array, " steps"]
    amount: Float[Array, " steps"]
    is_inverse: Bool[Array, " steps"]
    """Whether x is the logarithm of the stock's inverse, and the values are in units of the stock."""

    @staticmethod
    def added_dates(dividends: CashDividends, dates: Dates) -> Float[Array, "leads dividends"]:
        """Return the dates to add for each dividend. Those of a dividend after the expiry gather at zero."""
        t, times = dates[-1], dividends.times
        leads = _LEADS[:, None] * lax.stop_gradient(t) / len(dates)
        ex_dates = jnp.where(times < t, times, times + lax.stop_gradient(t - times))
        return jnp.where(dividends.due_by(t) & (ex_dates > leads), ex_dates - leads, 0.0)

    @classmethod
    def of(
        cls, indices: Int[Array, "leads dividends"], dates: Dates, dividends: CashDividends, spot: Array, inverse: Array
    ) -> "CashDividend":
        """Return the condition, given where the added dates lie."""
        steps, is_due = len(dates) - 1, dividends.due_by(dates[-1])
        is_paid = jnp.zeros(steps, bool).at[indices[-2]].set(is_due, mode="drop")
        amount = jnp.zeros(steps).at[indices[-2]].add(is_due * dividends.amounts / spot, mode="drop")
        return cls(is_paid, amount, jnp.full(steps, inverse))

    def start(self, state: GridState) -> GridState:
        return state

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        def before_the_drop(values: Array) -> Array:
            sign = jnp.where(self.is_inverse, -1.0, 1.0)
            stock = jnp.exp(sign * x)
            left = jnp.where(stock > self.amount, stock - self.amount, 0.0)
            found = interpolate(x, values.T, sign * jnp.log(jnp.where(left > 1e-100, left, 1e-100))).T
            # In units of cash, an option is linear in the stock below the mesh, and flat beyond a down barrier.
            below = jnp.minimum(left - stock[0], 0.0) * (values[..., 1:2] - values[..., :1]) / (stock[1] - stock[0])
            return jnp.where(self.is_inverse, found * jnp.maximum(left, stock[-1]) / stock, found + below)

        return state._replace(values=lax.cond(self.is_paid, before_the_drop, lambda values: values, state.values))
