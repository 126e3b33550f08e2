"""One contract at a time, on a grid that is fixed in the stock's price, as barriers, dividends and surfaces are.

Under a down barrier, and for a call without one, the unit is the stock and the grid is in its inverse. So a barrier is
always the top node, and what is solved is bounded.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.contracts.stock import American, Barrier
from jaxsir.methods.black import black, log_ratio
from jaxsir.methods.finite_difference.axes import FARTHEST, line_factor, spread, surface_dates
from jaxsir.methods.finite_difference.drops import before_drop, with_ex_dates
from jaxsir.methods.finite_difference.exercise import Edge, Exercise
from jaxsir.methods.finite_difference.puts import Resolution, in_units
from jaxsir.methods.finite_difference.second_factor import grid_system
from jaxsir.methods.finite_difference.solver import solve
from jaxsir.methods.finite_difference.values import Checked, Plan
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.devices import map_pieces
from jaxsir.numerics.grids import dense_at, interpolate

_AROUND = np.array([0.0, -0.3, 0.3])  # in standard deviations. At one spot two grids can agree by chance


class _Option(NamedTuple):
    strike: Array
    expiry: Array
    call: Array
    inverse: Array
    top: Array
    """How far the barrier is from the spot, in the logarithm. It is beyond the grid if there is none."""


def checked_backwards(model: Model, contract: Any, plan: Plan) -> Checked:
    if isinstance(contract, American | Barrier):
        return for_each_model(functools.partial(_one, plan), model, contract, ())
    t, (strike, call, options, bonds, _) = contract.expiry, contract.replica_in_cash()
    found = for_each_model(functools.partial(_one, plan), model, _Option(strike, t, call, call, jnp.array(np.inf)), ())
    value = options * found.value + bonds * jnp.exp(model.log_discount(t))
    change, error, stray, size = (abs(options) * x for x in found[1:5])
    return Checked(value, change, error, stray, size, found.slopes)


def european_and_premium(model: Model, contract: American) -> Array:
    """The European price and what early exercise adds, on a last axis. The grid is coarse, and is not checked."""

    def one(model: Model, contract: American, _: object) -> Array:
        option = _Option(contract.strike, contract.expiry, contract.call, contract.call, jnp.array(np.inf))
        # Early exercise doubles a grid, so these two are the same and share their errors.
        european = _around_spot(model, option, False, Resolution(40, 5, 12))[0]
        american = _around_spot(model, option, True, Resolution(20, 5, 6))[0]
        return jnp.stack([european, jnp.maximum(american - european, 0.0)])[None]

    return for_each_model(one, model, contract, ())


def _one(plan: Plan, model: Any, contract: Any, _: object) -> Checked:
    t, strike, call, early = contract.expiry, contract.strike, contract.call, isinstance(contract, American)
    asset, cash = model.prepaid_forward(t), strike * jnp.exp(model.log_discount(t))
    # A stock that runs out pays less than its dividends, so its forward has a range.
    vanilla = _Option(strike, t, call, call, jnp.array(np.inf))
    least = black(asset - call * model.dividends_worth(t), cash, 0.0, call)
    most, at_expiry = jnp.where(call, asset, cash), least
    if early:
        at_expiry = black(model.spot, strike, 0.0, call)
        least, most = jnp.where(least > at_expiry, least, at_expiry), jnp.array(np.inf)
    if isinstance(contract, Barrier):
        top = jnp.where(contract.up, 1.0, -1.0) * jnp.log(contract.barrier / lax.stop_gradient(model.spot))
        options = jax.tree.map(jnp.append, _Option(strike, t, call, ~contract.up, top), vanilla)
        signs = jnp.stack([jnp.where(contract.knock_in, -1.0, 1.0) * (top > 0), 1.0 * contract.knock_in])
        least, at_expiry = jnp.zeros(()), signs.sum() * at_expiry

    def around(model: Model, grid: Resolution) -> Array:
        if not isinstance(contract, Barrier):
            return _around_spot(model, vanilla, early, grid)

        def part(entry: tuple[_Option, Array]) -> Array:
            solved = lambda: entry[1] * _around_spot(model, entry[0], False, grid)  # noqa: E731
            return lax.cond(entry[1] == 0, lambda: jnp.zeros(len(_AROUND) + 2), solved)

        return map_pieces(part, (options, signs)).sum(0)

    fine = around(model, plan.grids[0])
    within = jnp.where(t == 0, at_expiry, jnp.where(fine[0] < least, least, jnp.where(fine[0] > most, most, fine[0])))
    size = jnp.maximum(jnp.maximum(model.spot, strike), jnp.where(call, 0.0, cash))
    value = jnp.where((t == 0) | (abs(fine[0] - within) < plan.dip * size), within, fine[0])

    results = [fine, *(around(lax.stop_gradient(model), grid) for grid in plan.grids[1:])]
    fine, half, quarter = lax.stop_gradient([(t > 0) * x for x in results + results[-1:] * (3 - len(results))])
    apart, stray = abs(fine - half), lax.stop_gradient(abs(value - within))
    change = jnp.maximum(apart[:-2].max(), (t > 0) * np.exp(-FARTHEST) * size)
    error = jnp.maximum(change, abs(half - quarter)[:-2].max() / 4) + stray
    slopes = jnp.maximum(10 * apart[-2] / model.spot, apart[-1] / (abs(fine[-1]) + 0.3 * size))
    found = value, *lax.stop_gradient((change, error, stray, size, slopes * (plan.slopes and not early)))
    return Checked(*(x[None] for x in found))


def _around_spot(model: Any, option: _Option, early: bool, resolution: Resolution) -> Array:
    """The values at `_AROUND`, and then S dV/dS and S^2 d2V/dS2 at the spot."""
    spot, sign = lax.stop_gradient(model.spot), jnp.where(option.inverse, -1.0, 1.0)
    x, values, edge = _solved(model, option, early, resolution)

    def at(stock: Array) -> Array:
        place = sign * jnp.log(stock / spot)
        value = interpolate(x, values, place)
        if edge is not None:
            value = edge.mend(x, place, value, _exercise(option, spot).pays(jnp.exp(place)))
        return jnp.where(option.inverse, stock / spot, 1.0) * value

    deviation = lax.stop_gradient(jnp.minimum(spread(grid_system(model), option.expiry, spot)[0], 1.0))
    first, second = jax.jvp(lambda s: jax.jvp(at, (s,), (spot,))[1], (spot,), (spot,))
    return jnp.append(at(model.spot * jnp.exp(deviation * _AROUND)), lax.stop_gradient(jnp.stack([first, second])))


def _exercise(option: _Option, spot: Array) -> Exercise:
    side, strike = jnp.where(option.call == option.inverse, 1.0, -1.0), option.strike
    return Exercise(side * jnp.where(option.inverse, spot, strike), side * jnp.where(option.inverse, strike, spot))


def _solved(
    model: EquityModel, option: _Option, early: bool, resolution: Resolution
) -> tuple[Array, Array, Edge | None]:
    """The logarithm x of the stock over its spot, or of the inverse, and today's values there."""
    system, spot, (strike, t, _, inverse, top) = grid_system(model), lax.stop_gradient(model.spot), option
    factor, surface, sign = line_factor(system), system.motion.surface, jnp.where(inverse, -1.0, 1.0)
    finer = 2 if factor else 8 if early else 4
    lines = resolution.factor if surface is None else max(resolution.factor // 2, 5)
    resolution = Resolution(finer * resolution.stock, lines, finer * resolution.steps)

    # Short steps at the expiry resolve the payoff, and short ones today damp whatever noise is left.
    # The odd power keeps them off a surface's round times, where a step of no length would lose its derivative.
    share = np.linspace(0, 1, resolution.steps + 1) ** 1.01
    share = share**3 * (10 - 15 * share + 6 * share**2)
    dates = (t * share if surface is None else surface_dates(surface, spot, t, share))[::-1]
    drops, owed = None, lax.stop_gradient(model.dividends_worth(t) / spot)
    if model.cash_dividends is not None:
        dates, drops = with_ex_dates(dates, model.cash_dividends, spot)
    lengths = -jnp.diff(dates)
    y, e, received, drift = in_units(model, t, dates, inverse, resolution)
    e = e._replace(growth=e.growth + (drift / jnp.where(lengths > 0, lengths, 1.0))[:, None])

    kink = sign * log_ratio(strike, spot)
    x, bounded = _axis(system, spot, t, kink, top, abs(jnp.cumsum(drift)).max(), owed, resolution.stock)
    if surface is not None:
        log_stock = jnp.broadcast_to(jnp.log(spot) + sign * x, (len(lengths), len(x)))
        e = e._replace(local=surface.at((dates[1:] + dates[:-1]) / 2, log_stock))
    exercise, scale = _exercise(option, spot), jnp.exp(received - received[0])
    floor = exercise.pays(jnp.exp(x))
    payoff = (jnp.where(floor > 0, floor, 0.0) + abs(exercise.cash) * _at_kink(x, kink)).at[-1].multiply(~bounded)
    chances = Exercise(scale * exercise.cash, scale * exercise.shares) if early else None
    across = drops and (functools.partial(before_drop, x, inverse, bounded), drops)
    values = jnp.exp(received[0]) * solve(x, y, lengths, e, chances, payoff=payoff, drops=across)
    state: Any = None if factor is None else factor.initial()
    today = values[:, 0] if y is None else interpolate(y, values.T, state)
    return x, today, Edge.of(x, y, state, values, floor) if early else None


def _axis(
    system: System, spot: Array, t: Array, kink: Array, top: Array, drift: Array, owed: Array, intervals: int
) -> tuple[Array, Array]:
    """Dense at the spot, the strike and the barrier; and whether the barrier is within reach, and so the top node.

    `owed` is the share of the spot that cash dividends take.
    """
    typical, reach = spread(system, t, spot)
    typical, reach = jnp.clip(typical, 1e-4, 2.0), jnp.clip(reach * (intervals / 320) ** 0.1 + drift, 1e-3, FARTHEST)
    lowest = jnp.exp(-reach)
    reach = jnp.maximum(reach, -jnp.log(jnp.maximum(lowest - 1.5 * owed, 1e-3 * owed + np.exp(-FARTHEST))))
    today = typical
    if (surface := system.motion.surface) is not None:  # gamma feels the finest detail of the first rows
        today = jnp.clip(spread(system, jnp.maximum(surface.times[0], t / 400), spot)[0], typical / 20, typical)
    bounded = top < reach
    high = jnp.where(bounded, top, lax.stop_gradient(reach))
    centres = jnp.stack([0.0, jnp.clip(kink, -reach, high), jnp.where(bounded, high, 0.0)])
    knees = jnp.stack([0.7 * today, 0.7 * typical, jnp.where(bounded, 0.2, 1.0) * typical])
    x = dense_at(*lax.stop_gradient((-reach, high, centres, knees)), intervals)
    return x + (high - lax.stop_gradient(high)), bounded


def _at_kink(x: Array, kink: Array) -> Array:
    """What to add to the samples of max(x - kink, 0), so that the leading error of sampling a kink cancels."""
    cell = jnp.clip(jnp.searchsorted(x, kink, side="right", method="compare_all") - 1, 0, len(x) - 2)
    width = x[cell + 1] - x[cell]
    a = (kink - x[cell]) / width
    inside, node = (a >= 0) & (a < 1), np.arange(len(x))
    return jnp.where(inside, width * (a * (a - 1) + 1 / 6) / 2, 0.0) * (
        (node == cell) * (1 - a) + (node == cell + 1) * a
    )
