"""Options with step conditions: American and barrier options, and any option under cash dividends.

Under a down barrier, and for a call without a barrier, the numeraire is the stock and the mesh is in its inverse. So a
barrier is always the top node, and what is solved is bounded. If prices scale with the spot, one solve of strike 1
serves all strikes. Otherwise each option has its own, on a mesh that is fixed in the stock's price.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir._types import Flag, MaybeNone, Real
from jaxsir.contracts.stock import American, Barrier, Replica
from jaxsir.methods.black import black, log_ratio
from jaxsir.methods.finite_difference.conditions import CashDividend, EarlyExercise, ExerciseValue, KnockOut
from jaxsir.methods.finite_difference.dates import american_dates, spot_mesh_dates
from jaxsir.methods.finite_difference.error_control import GridResult, Plan, Sample, compare_grids, sample
from jaxsir.methods.finite_difference.european import kink_correction, widened
from jaxsir.methods.finite_difference.gaussian_axis import grid_system
from jaxsir.methods.finite_difference.mesh import Mesh, Resolution, line_factor, spot_axis, stock_spread, strike_axis
from jaxsir.methods.finite_difference.operator import Operator, mean_rate, per_year, short_rate
from jaxsir.methods.finite_difference.rollback import Scheme, StepCondition, rollback
from jaxsir.methods.finite_difference.solution import Solution
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import time_nodes
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.factors import LineFactor
from jaxsir.numerics.devices import map_pieces

_LEAST_REACH = 3.0  # in x. An exercise boundary may lie far from the strike, however low the volatility is


class Option(eqx.Module):
    """What one solve prices. A `barrier` is its distance from the spot in x, and knocks the option out."""

    strike: Real
    expiry: Array
    call: Flag
    is_inverse: Flag
    barrier: Array | MaybeNone = None
    is_american: bool = eqx.field(default=False, static=True)


def scales_with_spot(model: Model) -> bool:
    return not model.parts & {Part.SURFACE, Part.CASH_DIVIDENDS}


def option_with_conditions(model: Any, contract: Any, plan: Plan) -> GridResult:
    if isinstance(contract, Barrier):
        return for_each_model(functools.partial(_checked_barrier, plan), model, contract, ())
    t, is_american = contract.expiry, isinstance(contract, American)
    replica = Replica(contract.strike, contract.call) if is_american else contract.replica_in_cash()
    strike, call, options, bonds, _ = replica
    if scales_with_spot(model):
        strike, unit_model = jnp.maximum(strike, 1e-12 * model.spot), eqx.tree_at(lambda m: m.spot, model, 1.0)
        option = Option(1.0, t, call, call, is_american=is_american)
        return for_each_model(functools.partial(_checked, plan), unit_model, option, model.spot / strike).times(strike)
    option = Option(strike, t, call, call, is_american=is_american)
    found = for_each_model(lambda model, option, _: _checked(plan, model, option, model.spot[None]), model, option, ())
    return found.times(options)._replace(value=options * found.value + bonds * jnp.exp(model.log_discount(t)))


def solve_option(resolution: Resolution, model: Any, option: Option) -> Solution:
    """Solve for one option under one model. If the mesh is in the stock over the strike, the strike must be 1."""
    system, t, is_inverse = grid_system(model), option.expiry, jnp.asarray(option.is_inverse)
    surface, sign = system.motion.surface, jnp.where(is_inverse, -1.0, 1.0)
    serves_all_strikes = scales_with_spot(model) and option.barrier is None
    anchor = jnp.ones(()) if serves_all_strikes else lax.stop_gradient(model.spot)
    # Step conditions cost accuracy, which is cheap to buy back in one dimension.
    finer = 2 if line_factor(system) else 8 if option.is_american else 4
    steps, intervals = finer * resolution.steps, finer * resolution.stock

    conditions: list[StepCondition] = []
    if serves_all_strikes:
        dates = american_dates(system, t, steps, time_nodes(model))
    else:
        dates = spot_mesh_dates(surface, anchor, t, steps)
    if model.cash_dividends is not None:
        dividend, dates = CashDividend.of(model.cash_dividends, dates, anchor, is_inverse)
        conditions.append(dividend)

    # The deterministic parts of the rate and the yield are left out of the numeraire, and make a drift in x.
    is_unshifted, mean = isinstance(model.short_rate.factor, LineFactor), mean_rate(system, t)
    shift = 0.0 if is_unshifted else model.log_discount(dates) - system.unshifted_log_discount(dates)
    log_cash, log_stock = shift - mean * dates, model.log_carry(dates) + 0 * dates
    log_unit, drift = jnp.where(is_inverse, log_stock, log_cash), sign * jnp.diff(log_stock - log_cash)

    kink, followed = sign * log_ratio(option.strike, anchor), 0 * drift
    if serves_all_strikes:
        # The mesh follows a drift towards exercise, which carries the kink along. Otherwise the boundary stays put.
        followed = jnp.where(drift > 0, 0.0, drift)
        x = strike_axis(system, t, intervals, _LEAST_REACH - followed.sum())
    else:
        barrier = np.inf if option.barrier is None else option.barrier
        reach, paid = abs(lax.cumsum(drift, reverse=True)).max(), lax.stop_gradient(model.dividends_worth(t) / anchor)
        x, in_reach = spot_axis(system, anchor, t, kink, barrier, reach, paid, intervals)
        conditions += [] if option.barrier is None else [KnockOut(jnp.full(len(drift), in_reach))]
    offset = -lax.cumsum(jnp.append(followed, 0.0), reverse=True)  # of the mesh at each date

    mesh = Mesh.of(system, dates, x, resolution.factor if surface is None else max(resolution.factor // 2, 5))
    rate, leverage = short_rate(system, mesh) - mean, None
    if surface is not None:
        log_levels = jnp.broadcast_to(jnp.log(anchor) + sign * x, (len(drift), len(x)))
        leverage = surface.at((dates[1:] + dates[:-1]) / 2, log_levels)[:, None, None]
    growth = rate + sign * per_year(drift - followed, mesh)
    operator = Operator.of(system, mesh)._replace(growth=growth, discount_rate=rate, leverage=leverage)

    side, strike = jnp.where(option.call == is_inverse, 1.0, -1.0), option.strike
    exercise = ExerciseValue(side * jnp.where(is_inverse, anchor, strike), side * jnp.where(is_inverse, strike, anchor))
    intrinsic = exercise.at(jnp.exp(x))
    payoff = jnp.where(intrinsic > 0, intrinsic, 0.0) + abs(exercise.cash) * kink_correction(x, kink)
    scheme = Scheme(upwind=True, skips_steps=model.cash_dividends is not None)
    if option.is_american:
        unit = jnp.exp(log_unit - log_unit[-1])
        conditions.append(EarlyExercise.of(unit * exercise.cash, unit * jnp.exp(offset) * exercise.shares))
        scheme = scheme._replace(theta=0.36, five_points=False)
    values = jnp.exp(log_unit[-1]) * rollback(operator.inverted(is_inverse), mesh, payoff, conditions, scheme)[0]
    today = mesh._replace(stock=x + offset[0])
    return Solution(today, mesh.at_today(values, 1), anchor, is_inverse, exercise if option.is_american else None)


def _sampled(plan: Plan, resolution: Resolution, model: Any, option: Option, spots: Array) -> Sample:
    probes = plan.around(spots, stock_spread(grid_system(model), option.expiry, model.spot)[0])
    found = sample(solve_option(resolution, model, option), probes, plan.checks_greeks and not option.is_american)
    return found.at[1:, :, 1:].set(0.0)  # gamma jumps at a barrier, so the Greeks are compared at the spot alone


def _bounds(model: Any, option: Option, spots: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return the bounds of the option if it were exercised at t, and the scale of its price."""
    call, asset, cash = option.call, spots * jnp.exp(model.log_carry(t)), option.strike * jnp.exp(model.log_discount(t))
    # A stock that runs out pays less than its dividends, so its forward has a range.
    lower = black(asset - call * model.dividends_worth(t), cash, 0.0, call)
    return lower, jnp.where(call, asset, cash), jnp.maximum(jnp.maximum(spots, option.strike), jnp.where(call, 0, cash))


def _checked(plan: Plan, model: Any, option: Option, spots: Float[Array, " points"]) -> GridResult:
    t, samples = option.expiry, plan.solve(functools.partial(_sampled, plan), model, option, spots)
    lower, upper, scale = _bounds(model, option, spots, t)
    if not option.is_american:
        return compare_grids(plan, samples, (lower, upper), scale, t == 0, 0.3 * scale)
    intrinsic = black(spots, option.strike, 0.0, option.call)
    found = compare_grids(plan, samples, (jnp.where(lower > intrinsic, lower, intrinsic), np.inf), scale, t == 0)
    # Exercise on a date that is chosen today is a bound too. It shows a boundary that lies beyond the mesh.
    best = jnp.nanmax(_bounds(model, option, spots, t * np.linspace(0, 1, 17)[:, None])[0], axis=0)
    return widened(found, grid_system(model), t).with_error_at_least(2 * (best - found.value))


def _checked_barrier(plan: Plan, model: Any, contract: Barrier, _: object) -> GridResult:
    """A knock-in option is the plain option less the knock-out one."""
    t, strike, call, spots = contract.expiry, contract.strike, contract.call, model.spot[None]
    distance = jnp.where(contract.up, 1.0, -1.0) * jnp.log(contract.barrier / lax.stop_gradient(model.spot))
    plain = Option(strike, t, call, call, jnp.array(np.inf))
    parts = jax.tree.map(jnp.append, Option(strike, t, call, ~contract.up, distance), plain)
    signs = jnp.stack([jnp.where(contract.knock_in, -1.0, 1.0) * (distance > 0), 1.0 * contract.knock_in])
    nothing = jnp.zeros((1 + 2 * plan.checks_greeks, *plan.around(spots, 0.0).shape))

    def on_grid(resolution: Resolution, model: Any, parts: Option, spots: Array) -> Sample:
        def one(part: tuple[Option, Array]) -> Sample:
            option, sign = part
            return lax.cond(sign == 0, lambda: nothing, lambda: sign * _sampled(plan, resolution, model, option, spots))

        return map_pieces(one, (parts, signs)).sum(0)

    lower, upper, scale = _bounds(model, plain, spots, t)
    bounds = (t == 0) * signs.sum() * lower, upper
    return compare_grids(plan, plan.solve(on_grid, model, parts, spots), bounds, scale, t == 0, 0.3 * scale)
