"""The pricing equation in the stock s and one factor y:

    u_t = v s^2 u_ss/2 + g s u_s - k u + c^2 u_yy/2 + mu u_y + m s u_sy

by the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009). Without early exercise, the explicit stages use five
points in each direction; the implicit ones stay tridiagonal, and the order stays two.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.methods.finite_difference.axes import stock_differences
from jaxsir.methods.finite_difference.drops import Drops
from jaxsir.methods.finite_difference.exercise import Exercise, lifted
from jaxsir.methods.finite_difference.second_factor import Second
from jaxsir.numerics.grids import Tridiagonal, differences, generator, weighted

# The weight of the implicit stages, with which the error in time grows. With three points 1/3 is stable. Five points
# are up to 4/3 as stiff in the diffusion and 5/3 in the drift.
_LEAST_THETA, _MOST_THETA = 0.36, 0.48

_Coefficient: TypeAlias = Array | Any
"""A number or None until `Equation.by_step` has made arrays of those that are present."""


class Equation(NamedTuple):
    """The coefficients. Each but the last two broadcasts to (step, factor)."""

    variance: _Coefficient
    growth: _Coefficient = None
    killing: _Coefficient = 0.0
    factor_drift: _Coefficient = 0.0
    factor_variance: _Coefficient = 0.0
    mixed: _Coefficient = None
    tilt: _Coefficient = None
    """More drift of the factor, which like `mixed` is in proportion to the stock's volatility."""
    local: Array | None = None
    """What that volatility is multiplied by, of shape (step, x)."""
    second: Second | None = None

    def by_step(self, steps: int, lines: int) -> "Equation":
        e = self._replace(second=None)
        if self.second is None and e.local is None and e.tilt is not None:
            e = e._replace(factor_drift=e.factor_drift + e.tilt, tilt=None)
        return jax.tree.map(lambda c: jnp.broadcast_to(c, (steps, lines)), e._replace(local=None))._replace(
            local=e.local
        )


class _Stages(NamedTuple):
    """The maps of the values that make up one step."""

    whole: Callable[[Array], Array]
    implicit: Callable[[Array], Array]
    implicit_terms: Callable[[Array], Array]
    """The terms that `implicit` solves for."""
    finish: Callable[[Array], Array]


def solve(
    x: Array,
    y: Array | None,
    lengths: Array,
    equation: Equation,
    exercise: Exercise | None = None,
    calm: Real = 0.0,
    payoff: Array | None = None,
    drops: tuple[Callable[[Array, Array], Array], Drops] | None = None,
) -> Array:
    """The values, of shape (x, y), after steps of these lengths. `calm` is as in `axes.calm`.

    The default `payoff` is the put's. One that is zero at the top node stays so, which makes that node a barrier.
    `drops` come with the function that takes the values across one.
    """
    lines, second = 1 if y is None else len(y), equation.second
    step = _scheme(x, y, second, exercise is None, calm, exercise is not None or payoff is not None)
    by_node: Any = jax.vmap if second is not None else lambda function: function
    lasts = lengths > 1e-12 * lengths.sum()

    def advance(carry: tuple[Array, Any], inputs: Any) -> tuple[Array, Any]:
        (u, push), (drop, length, damped, now, chance) = carry, inputs
        u = step(u, length, damped, now, push)
        if drops is not None:
            u = lax.cond(drop.paid, by_node(lambda u: drops[0](u, drop.shares)), lambda u: u, u)
        if chance is None:
            return u, push
        return by_node(lambda free: _exercised(x, free, length, now, *chance))(u - length * push)

    @jax.checkpoint
    def if_needed(carry: tuple[Array, Any], inputs: Any) -> tuple[tuple[Array, Any], None]:
        if drops is None:
            return advance(carry, inputs), None
        return lax.cond(inputs[0].needed, advance, lambda carry, _: carry, carry, inputs), None

    if payoff is None:
        # This weight at the kink cancels the leading error of sampling the payoff on a grid.
        kink = x[len(x) // 2 + 1] / 12 * (np.arange(len(x)) == len(x) // 2)
        payoff = jnp.maximum(-jnp.expm1(x), 0.0) + kink
    shape = (len(x), lines) if second is None else (len(second.drifts), len(x), lines)
    u, chances = jnp.broadcast_to(payoff[:, None], shape), None
    if exercise is not None:
        last, now = (Exercise(exercise.cash[part], exercise.shares[part]) for part in (np.s_[:-1], np.s_[1:]))
        chances = last, now, lasts, jnp.cumsum(lengths)
    first = jnp.cumsum(lasts) <= lasts  # a fully implicit step damps the kink
    inputs = drops and drops[1], lengths, first, equation.by_step(len(lengths), lines), chances
    u = lax.scan(if_needed, (u, None if exercise is None else 0 * u), inputs)[0][0]
    return u if second is None else u[len(u) // 2]


def _exercised(
    x: Array, free: Array, length: Array, e: Equation, last: Exercise, now: Exercise, lasts: Array, age: Array
) -> tuple[Array, Array]:
    """The splitting of Ikonen and Toivanen (2004): the values, and the push that keeps them above that of exercise."""
    s, span, gap = jnp.exp(x)[:, None], jnp.where(lasts, length, 1.0), _gaps(x)
    floor, variance = now.pays(s), _variance(e)
    needed = (floor - last.pays(s)) / span + e.killing[None] * floor + e.growth[None] * now.shares * s
    # The time value is a parabola over a cell only once the noise has had time to cross it, and outweighs the drift.
    drift = abs(e.growth[None]) + abs(now.shares * last.cash - last.shares * now.cash) / (
        abs(now.cash * now.shares) * span + 1e-300
    )
    trust = jnp.clip(jnp.minimum(variance * age / (4 * gap**2) - 0.5, variance / (drift * gap + 1e-300) - 1), 0.0, 1.0)
    needed *= lasts * lax.stop_gradient(trust)
    held = floor + lifted(free - floor, span * needed, needed * gap**2 / (variance + 1e-30))
    held = jnp.where(
        (free > floor) & (held - free < 1e-14 * abs(floor)), free, held
    )  # or the floor's rounding is added
    return held, lasts * (held - free) / span


def _gaps(x: Array) -> Array:
    return jnp.asarray(jnp.gradient(x))[:, None]


def _variance(e: Equation) -> Array:
    return e.variance[None] * (1.0 if e.local is None else e.local[:, None] ** 2)


def state_prices(x: Array, y: Array | None, lengths: Array, equation: Equation, start: Array) -> Array:
    """By step and x: the weight that a payoff after that step has in the sum of `start` times today's values."""
    step = _scheme(x, y, second := equation.second, True, 0.0)
    if second is not None:
        start = jnp.zeros((len(second.drifts), *start.shape)).at[len(second.drifts) // 2].set(start)

    @jax.checkpoint
    def advance(weights: Array, inputs: Any) -> tuple[Array, Array]:
        (weights,) = jax.linear_transpose(lambda u: step(u, *inputs), weights)(weights)
        return weights, weights.sum(1 if second is None else (0, 2))

    first = (lengths > 0) & (jnp.cumsum(lengths > 0) == 1)
    return lax.scan(advance, start, (lengths, first, equation.by_step(len(lengths), start.shape[-1])))[1]


def _scheme(
    x: Array, y: Array | None, second: Second | None, wide: bool, calm: Real, upwind: bool = False
) -> Callable[..., Array]:
    """One step back in time. It is linear in the values if nothing pushes them.

    With a `second` factor, its nodes are a first axis of the values.

    Args:
        upwind: where the drift outweighs the noise, as it can on a grid that does not follow it, add noise to match.
    """
    narrow_x, in_x = stock_differences(x, False), stock_differences(x, wide)
    if y is not None:
        narrow_y, in_y = differences(y), differences(y, 1.0 if wide else None)
        inner = np.arange(len(y)) % (len(y) - 1) > 0

    def operators(e: Equation) -> tuple[Callable[[Array], Array], Tridiagonal, Tridiagonal | None]:
        share, local = e.killing if y is None else e.killing / 2, 1.0 if e.local is None else e.local[:, None]
        variance = _variance(e)
        if upwind:
            variance = jnp.maximum(variance, abs(e.growth[None]) * _gaps(x))
        by_stock = generator(narrow_x, 0.0 if e.growth is None else e.growth[None], variance, share[None])
        if y is None:
            by_factor = None
        else:
            # Nothing is known beyond the ends, so a drift out of the grid stops there.
            drift = jnp.where(inner | (e.factor_drift * (y[1] - y) > 0), e.factor_drift, 0.0)
            by_factor = generator(narrow_y, drift[:, None], e.factor_variance[:, None], share[:, None])
            along_y = drift[None] * in_y[0] + e.factor_variance[None] * in_y[1] / 2

        def whole(u: Array) -> Array:
            slope = weighted(in_x[0], u)
            total = variance / 2 * weighted(in_x[1], u) - e.killing[None] * u
            if e.growth is not None:
                total += e.growth[None] * slope
            if y is not None:
                total += weighted(along_y, u.T).T
                if e.tilt is not None:
                    crossed = [weighted(in_y[0] * inner[None], v.T).T for v in (slope, u)]
                    total += local * (e.mixed[None] * crossed[0] + e.tilt[None] * crossed[1])
                elif e.mixed is not None:
                    total += local * weighted((e.mixed * inner)[None] * in_y[0], slope.T).T
            return total

        return whole, by_stock, by_factor

    def stages(now: Equation, length: Array, theta: Array) -> _Stages:
        whole, by_stock, by_factor = operators(now)

        def implicit(change: Array) -> Array:
            change = by_stock.solve(theta, change)
            return change if by_factor is None else by_factor.solve(theta, change.T).T

        def implicit_terms(u: Array) -> Array:
            return by_stock(u) if by_factor is None else by_stock(u) + by_factor(u.T).T

        return _Stages(whole, implicit, implicit_terms, lambda u: u if y is None else _smoothed(u, y, now, length))

    def at_each_node(second: Second, now: Equation, length: Array, theta: Array) -> _Stages:
        def by_node(place: int) -> Callable[[Array], Array]:
            def one(drift: Array, u: Array) -> Array:
                return stages(now._replace(factor_drift=now.factor_drift + drift), length, theta)[place](u)

            return functools.partial(jax.vmap(one), second.drifts)

        def crossed(slope: Array) -> Array:
            local = 1.0 if now.local is None else now.local[:, None]
            total = now.factor_variance * weighted(in_y[0] * inner, slope.T).T
            total += 0.0 if now.mixed is None else local * now.mixed * weighted(in_x[0], slope)
            return total if now.tilt is None else total + local * now.tilt * slope

        plain = _Stages(*map(by_node, range(len(_Stages._fields))))
        return plain._replace(whole=lambda u: plain.whole(u) + jax.vmap(crossed)(second.slope(u)))

    def step(u: Array, length: Array, damped: Array, now: Equation, push: Real | None = None) -> Array:
        theta = jnp.where(damped, 1.0, _theta(now, calm) if wide else _LEAST_THETA) * length
        if second is None:
            whole, implicit, implicit_terms, finish = stages(now, length, theta)
        else:
            (whole, implicit, implicit_terms, finish), u = (
                at_each_node(second, now, length, theta),
                second.stepped(u, length / 2),
            )
        first = length * (whole(u) if push is None else whole(u) + push)
        guess = implicit(first)
        u = finish(u + implicit(first + ~damped * (length / 2 * whole(guess) - theta * implicit_terms(guess))))
        return u if second is None else second.stepped(u, length / 2)

    return step


def _theta(e: Equation, calm: Real) -> Real:
    """Where diffusion prevails, only a strong correlation needs the most."""
    mixed = 0.0 if e.mixed is None else e.mixed
    correlation = lax.stop_gradient(jnp.max(jnp.abs(mixed) / jnp.sqrt(e.variance * e.factor_variance + 1e-300)))
    return _MOST_THETA + calm * (jnp.maximum(_LEAST_THETA, 0.23 * (1 + correlation)) - _MOST_THETA)


def _smoothed(u: Array, y: Array, e: Equation, length: Array) -> Array:
    """Where the factor drifts more than it spreads, central differences let a sawtooth run against the drift.

    This damps it as upwind differences of the third order would, and by no more than all of it in a step.
    """
    gap = (y[3:-1] - y[1:-3]) / 2
    lacking = abs(e.factor_drift[2:-2]) * gap - e.factor_variance[2:-2]
    weight = lax.stop_gradient(jnp.clip(length * lacking / (12 * gap**2), 0.0, 1 / 16))
    fourth = u[:, :-4] - 4 * u[:, 1:-3] + 6 * u[:, 2:-2] - 4 * u[:, 3:-1] + u[:, 4:]
    return u - jnp.pad(weight[None] * fourth, [(0, 0), (2, 2)])
