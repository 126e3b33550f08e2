"""The step conditions are early exercise, exercise dates, a knock-out barrier and cash dividends."""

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
"""Dates are added this many mean steps before an ex-date, since a dividend can leave a kink.

The dividend itself takes a step of no length, between the two zeros.
"""


class ExerciseValue(NamedTuple):
    """Exercise pays cash - shares s, where s = exp(x). The fields broadcast against the values."""

    cash: Array
    shares: Array

    def at(self, s: Array) -> Array:
        """Return what exercise pays at s = exp(x)."""
        return self.cash - self.shares * s


class EarlyExercise(NamedTuple):
    """Exercise at any time, by the splitting of Ikonen and Toivanen (2004), with a boundary between the nodes.

    Next to the boundary the time value is a parabola on one side and zero on the other. Treating it as such keeps the
    first derivatives of a price right up to the boundary. The condition holds for the leading payoffs, one for each
    exercise value. Any further ones stay European.
    """

    now: ExerciseValue
    later: ExerciseValue
    """This is the exercise value at the step's later date, and `now` is the one at its earlier date."""

    @classmethod
    def of(cls, cash: Float[Array, "dates options 1 1 1"], shares: Float[Array, "dates ..."]) -> "EarlyExercise":
        """Return the condition for an exercise value of cash - shares s at each date."""
        return cls(ExerciseValue(cash[:-1], shares[:-1]), ExerciseValue(cash[1:], shares[1:]))

    def start(self, state: GridState) -> GridState:
        """Return the state at the expiry, with a Lagrange multiplier of zero for each option."""
        return state._replace(multiplier=jnp.zeros_like(state.values[: self.now.cash.shape[1]]))

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        """Return the values raised to the exercise value where that binds, and the new Lagrange multiplier."""
        now, later, operator = self.now, self.later, step.operator
        s, gap = jnp.exp(x), jnp.asarray(jnp.gradient(x))
        safe_length, variance = jnp.where(step.has_length, step.length, 1.0), operator.local_variance
        count, payoff = len(now.cash), now.at(s)
        unconstrained = state.values[:count] - step.length * state.multiplier
        # Deep in the exercise region the value is the payoff, so the equation itself gives the multiplier there.
        payoff_decay = (payoff - later.at(s)) / safe_length
        deep_multiplier = payoff_decay + operator.discount_rate * payoff + operator.growth * now.shares * s
        deep_multiplier -= 0.0 if step.jump_term is None else step.jump_term[:count]
        # The time value is a parabola over a cell only once the diffusion has crossed it, and outweighs the drift.
        kink_move = abs(now.shares * later.cash - later.shares * now.cash)
        kink_drift = kink_move / (abs(now.cash * now.shares) * safe_length + 1e-300)
        has_crossed = variance * step.to_expiry / (4 * gap**2) - 0.5
        outweighs = variance / ((abs(operator.growth) + kink_drift) * gap + 1e-300) - 1
        deep_multiplier *= step.has_length * lax.stop_gradient(jnp.clip(jnp.minimum(has_crossed, outweighs), 0.0, 1.0))
        time_value = _time_value(
            excess=unconstrained - payoff,
            push=safe_length * deep_multiplier,
            width=deep_multiplier * gap**2 / (variance + 1e-30),
        )
        held = payoff + time_value
        # Far from the boundary the value stays as it is, since subtracting and adding the payoff would round it.
        is_untouched = (unconstrained > payoff) & (held - unconstrained < 1e-14 * abs(payoff))
        held = jnp.where(is_untouched, unconstrained, held)
        values = jnp.concatenate([held, state.values[count:]])
        return GridState(values, multiplier=step.has_length * (held - unconstrained) / safe_length)


def _time_value(excess: Array, push: Array, width: Array) -> Array:
    """Return the time value after a step that, without the constraint, ends `excess` above the payoff.

    A node at a share a of a cell from the boundary has the time value `width` a^2. Its second difference falls short of
    the parabola's by (1 - a)^2/2, so it gets that share of the `push` that a node deep in the exercise region gets.
    The arguments broadcast.
    """
    close = (excess > -push / 2) & (excess < width) & (push > 0) & (width > 0)
    f, half, w = jnp.where(close, excess, 0.0), jnp.where(close, push / 2, 1.0), jnp.where(close, width, 1.0)
    share = (half + f) / (half + jnp.sqrt(half * w + f * (w - half)))
    return jnp.where(close, w * share**2, jnp.where(excess < 0, 0.0, excess))


class ExerciseDates(NamedTuple):
    """Exercise at the earlier date of each step where `is_due`.

    The condition holds for the leading payoffs, one for each exercise value. Any further ones stay European.
    """

    is_due: Bool[Array, " steps"]
    now: ExerciseValue

    @staticmethod
    def added_dates(times: Float[Array, " times"], dates: Dates) -> Float[Array, "leads times"]:
        """Return the dates to add for each exercise date but the last.

        The last row holds the exercise dates. The rows above hold a few earlier dates, which resolve the kink.
        """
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
        """Return the state with the better of holding and exercising, if exercise is due at this step."""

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
    """The top node takes this value after each step: that of the step before it in time, or today's."""

    @classmethod
    def of(cls, is_active: Bool[Array, ""], rebate: Float[Array, "dates options 1 1"]) -> "KnockOut":
        """Return the condition, given the rebate's value at each date."""
        during = (rebate[1:] + rebate[:-1]) / 2
        return cls(jnp.full(len(during), is_active), during, jnp.concatenate([rebate[:1], during[:-1]]))

    def start(self, state: GridState) -> GridState:
        """Return the state at the expiry, with the rebate at the barrier."""
        return _with_top(state, self.is_active[-1], self.during[-1])

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        return _with_top(state, self.is_active, self.before)


def _with_top(state: GridState, is_active: Bool[Array, ""], value: Float[Array, "options 1 1"]) -> GridState:
    """Return the state with `value` at the top node of the stock if `is_active`, and otherwise unchanged."""
    return state._replace(values=state.values.at[..., -1].set(jnp.where(is_active, value, state.values[..., -1])))


class CashDividend(NamedTuple):
    """Where `is_paid`, the stock goes ex a cash dividend of `amount`, which is a share of the spot."""

    is_paid: Bool[Array, " steps"]
    amount: Float[Array, " steps"]
    is_inverse: Bool[Array, " steps"]
    """This is True if x is the logarithm of the stock's inverse, and the values are in units of the stock."""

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
        """Return the state just before any dividend that is paid at this step."""

        def cum_dividend(values: Array) -> Array:
            """Return the values just before the dividend, from those just after it."""
            sign = jnp.where(self.is_inverse, -1.0, 1.0)
            stock = jnp.exp(sign * x)
            ex_dividend = jnp.where(stock > self.amount, stock - self.amount, 0.0)
            interpolated = interpolate(
                x, values.T, sign * jnp.log(jnp.where(ex_dividend > 1e-100, ex_dividend, 1e-100))
            ).T
            # In units of cash, an option is linear in the stock below the mesh, and flat beyond a down barrier.
            below = (
                jnp.minimum(ex_dividend - stock[0], 0.0) * (values[..., 1:2] - values[..., :1]) / (stock[1] - stock[0])
            )
            return jnp.where(
                self.is_inverse, interpolated * jnp.maximum(ex_dividend, stock[-1]) / stock, interpolated + below
            )

        return state._replace(values=lax.cond(self.is_paid, cum_dividend, lambda values: values, state.values))
