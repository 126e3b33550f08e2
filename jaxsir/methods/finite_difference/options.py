"""One backward solve prices options with step conditions: early exercise, a barrier, or cash dividends.

Under a down barrier, and for a call without a barrier, the numeraire is the stock and the mesh is in its inverse. So a
barrier is always the top node, and what is solved is bounded. If prices scale with the spot, one option of strike 1
serves all strikes. Otherwise the options are columns of one solve, on a mesh that is fixed in the stock's price.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import Flag, MaybeNone, Real
from jaxsir.methods.black import log_ratio
from jaxsir.methods.finite_difference.conditions import (
    CashDividend,
    EarlyExercise,
    ExerciseDates,
    ExerciseValue,
    KnockOut,
)
from jaxsir.methods.finite_difference.dates import american_dates, merged, spot_mesh_dates
from jaxsir.methods.finite_difference.european import kink_correction
from jaxsir.methods.finite_difference.gaussian_axis import grid_system
from jaxsir.methods.finite_difference.jumps import with_jumps
from jaxsir.methods.finite_difference.mesh import Dates, Mesh, Resolution, spot_axis, strike_axis
from jaxsir.methods.finite_difference.operator import Operator, mean_rate, per_year, short_rate
from jaxsir.methods.finite_difference.rollback import Scheme, StepCondition, rollback
from jaxsir.methods.finite_difference.solution import Solution
from jaxsir.methods.system import FactorSystem, time_nodes
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.factors import LineFactor
from jaxsir.numerics.derivatives import without_second_derivatives

_LEAST_REACH = 3.0  # in x. An exercise boundary may lie far from the strike, however low the volatility is


class Knock(NamedTuple):
    """A barrier that ends the options, at a `distance` from the spot in x."""

    distance: Float[Array, ""]
    rebate: Float[Array, " options"]
    """Touching the barrier pays this amount."""
    less: Float[Array, " options"]
    """This amount is taken off the payoff at the expiry."""


class GridOptions(eqx.Module):
    """The options that one solve prices: calls or puts of one expiry, with a strike each."""

    strikes: Float[Array, " options"]
    expiry: Float[Array, ""]
    call: Flag
    is_inverse: Flag
    """This is True if the mesh is in the stock's inverse, and the stock is the numeraire."""
    knock: Knock | None = None
    exercise_times: Float[Array, " times"] | MaybeNone = None
    focus: Real | MaybeNone = None
    """The mesh is dense at this stock price. By default that is the forward, which suits every strike."""
    is_american: bool = eqx.field(default=False, static=True)
    with_european: bool = eqx.field(default=False, static=True)
    """If this is True, the same options without early exercise follow as further columns."""


def scales_with_spot(model: Model) -> bool:
    """Return whether prices are homogeneous in spot and strike: without a local volatility or cash dividends."""
    return not model.parts & {Part.SURFACE, Part.CASH_DIVIDENDS}


def refined(resolution: Resolution, system: FactorSystem, options: GridOptions) -> Resolution:
    """Return the grid for these options. Step conditions cost accuracy, which is cheap to buy back in one dimension."""
    stock, factor, steps = resolution
    if not system.factors:
        finer = 8 if options.is_american else 4
        return Resolution((2 if Part.JUMPS in system.equity_dynamics.parts else finer) * stock, factor, finer * steps)
    if len(system.factors) == 2 and options.with_european:
        return resolution
    if system.equity_dynamics.surface is not None and not system.equity_dynamics.factors:
        factor = factor // 2
    elif len(system.factors) == 1 and (options.is_american or options.with_european):
        factor = 7 * factor // 10
    return Resolution(2 * stock, factor, 2 * steps)


def solve_options(resolution: Resolution, model: EquityModel, options: GridOptions) -> Solution:
    """Solve under one model, and return a `Solution` whose values and exercise values have a first axis of columns.

    If the mesh is in the stock over the strike, the strikes must be 1.
    """
    system, t, is_inverse = grid_system(model), options.expiry, jnp.asarray(options.is_inverse)
    sign = jnp.where(is_inverse, -1.0, 1.0)
    serves_all_strikes = scales_with_spot(model) and options.knock is None
    anchor = jnp.ones(()) if serves_all_strikes else lax.stop_gradient(model.spot)
    resolution = refined(resolution, system, options)
    dates, conditions, exercise_indices = _dates(resolution.steps, model, options, anchor)

    # The deterministic parts of the rate and the yield are left out of the numeraire, and make a drift in x.
    is_unshifted = isinstance(model.short_rate.factor, LineFactor)
    mean = mean_rate(system, t)
    shift = 0.0 if is_unshifted else model.log_discount(dates) - system.unshifted_log_discount(dates)
    log_cash, log_stock = shift - mean * dates, model.log_carry(dates) + 0 * dates
    log_unit = jnp.where(is_inverse, log_stock, log_cash)
    drift = sign * jnp.diff(log_stock - log_cash)
    unit = jnp.exp(log_unit - log_unit[-1])[:, None, None, None, None]

    if serves_all_strikes:
        # The mesh follows a drift towards exercise, which carries the kink along. Otherwise the boundary stays put.
        followed = jnp.where(drift > 0, 0.0, drift)
        x = strike_axis(system, t, resolution.stock, _LEAST_REACH - followed.sum())
    else:
        followed = 0 * drift
        barrier = np.inf if options.knock is None else options.knock.distance
        reach = abs(lax.cumsum(drift, reverse=True)).max()
        dividend_share = lax.stop_gradient(model.dividends_worth(t) / anchor)
        forward = drift.sum() + sign * jnp.log(jnp.maximum(1 - dividend_share, 0.1))
        focus = forward if options.focus is None else sign * log_ratio(options.focus, anchor)
        x, in_reach = spot_axis(system, anchor, t, focus, barrier, reach, dividend_share, resolution.stock)
    offset = -lax.cumsum(jnp.append(followed, 0.0), reverse=True)  # how far the mesh is shifted at each date

    # The operator has the random part of the rate, and any drift that the mesh does not follow.
    mesh = Mesh.of(system, dates, x, resolution.factor)
    rate, leverage = short_rate(system, mesh) - mean, None
    if (surface := system.equity_dynamics.surface) is not None:
        log_prices = jnp.broadcast_to(jnp.log(anchor) + sign * x, (len(drift), len(x)))
        leverage = surface.at((dates[1:] + dates[:-1]) / 2, log_prices)[:, None, None]
    growth = rate + sign * per_year(drift - followed, mesh)
    operator = Operator.of(system, mesh)._replace(growth=growth, discount_rate=rate, leverage=leverage)
    operator = with_jumps(operator.inverted(is_inverse), system, mesh, is_inverse)

    # In the stock's inverse a call is a put, with the roles of strike and spot exchanged.
    side, strikes = jnp.where(options.call == is_inverse, 1.0, -1.0), options.strikes[:, None, None, None]
    exercise = ExerciseValue(
        cash=side * jnp.where(is_inverse, anchor, strikes), shares=side * jnp.where(~is_inverse, anchor, strikes)
    )
    intrinsic, kinks = exercise.at(jnp.exp(x)), sign * log_ratio(strikes, anchor)
    payoffs = jnp.where(intrinsic > 0, intrinsic, 0.0) + abs(exercise.cash) * kink_correction(x, kinks)
    by_date = ExerciseValue(unit * exercise.cash, unit * jnp.exp(offset).reshape(unit.shape) * exercise.shares)

    upwind_order = 3 if system.equity_dynamics.factors or operator.jump_distributions else 1
    scheme = Scheme(upwind_order=upwind_order, skips_steps=model.cash_dividends is not None)
    if options.knock is not None:
        cash = jnp.where(is_inverse, jnp.exp(x), 1.0)  # the value of a unit of cash at each node
        payoffs -= options.knock.less[:, None, None, None] * cash
        conditions.append(KnockOut.of(in_reach, unit[..., 0] * options.knock.rebate[:, None, None] * cash[-1]))
    if options.is_american:
        conditions.append(EarlyExercise.of(*by_date))
        scheme = scheme._replace(theta=scheme.theta if system.factors else 0.36, five_stock_points=False)
    elif exercise_indices is not None:
        conditions.append(ExerciseDates.of(exercise_indices, dates, by_date))
    payoffs = jnp.concatenate([payoffs, payoffs]) if options.with_european else payoffs

    values = jnp.exp(log_unit[-1]) * mesh.at_today(rollback(operator, mesh, payoffs, conditions, scheme), 1)
    solution = Solution(mesh._replace(stock=x + offset[0]), values, anchor, is_inverse)
    if not options.is_american:
        return solution
    # The boundary's place in its cell leaves a ripple in the price, which is small, but not in its second derivatives.
    today = ExerciseValue(exercise.cash.ravel(), exercise.shares.ravel())
    return solution._replace(values=without_second_derivatives(values), exercise=today)


def _dates(
    steps: int, model: EquityModel, options: GridOptions, anchor: Float[Array, ""]
) -> tuple[Dates, list[StepCondition], Array | None]:
    """Return the dates, the condition for any cash dividends, and the indices of any dates added for exercise."""
    system, dividends, times = grid_system(model), model.cash_dividends, options.exercise_times
    if options.is_american and scales_with_spot(model):
        return american_dates(system, options.expiry, steps, time_nodes(model)), [], None
    dates = spot_mesh_dates(system, anchor, options.expiry, steps)
    additions = [] if dividends is None else [CashDividend.added_dates(dividends, dates)]
    additions += [] if times is None else [ExerciseDates.added_dates(times, dates)]
    dates, indices = merged(dates, additions)
    conditions: list[StepCondition] = []
    if dividends is not None:
        conditions.append(CashDividend.of(indices[0], dates, dividends, anchor, jnp.asarray(options.is_inverse)))
    return dates, conditions, None if times is None else indices[-1]
