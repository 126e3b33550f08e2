"""European options under a local volatility: one solve forwards in time gives every strike and expiry.

The solve is the transpose of the backward one. It carries today's value of a payment at each node, on a grid that
follows the forward. Puts are sums over those values.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.methods.finite_difference.axes import FARTHEST, line_factor, spread, surface_dates
from jaxsir.methods.finite_difference.puts import Resolution, without_rates
from jaxsir.methods.finite_difference.second_factor import grid_system
from jaxsir.methods.finite_difference.solver import state_prices
from jaxsir.methods.finite_difference.values import Checked, Plan, bounded, from_puts
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System
from jaxsir.models.base import Model
from jaxsir.numerics.grids import interpolation

_AROUND = np.array([0.0, -0.3, 0.3])  # in standard deviations. At one strike two grids can agree by chance


def checked_forwards(model: Model, contract: Any, plan: Plan) -> Checked:
    def puts(s: Array) -> Any:
        return for_each_model(functools.partial(_compared, plan), model, (), (contract.expiry, s))

    return from_puts(model, contract, puts)


def _compared(plan: Plan, model: Any, _: object, points: tuple[Array, Array]) -> list[Array]:
    """As `values.from_puts` wants them."""
    t, s = points
    value, stray = bounded(_puts(model, t, s, plan.grids[0]), s, t, 1.0, plan.dip)
    change = earlier = jnp.zeros_like(s)
    if len(plan.grids) > 1:
        held, t, s = lax.stop_gradient((model, t, s))
        around = _AROUND if len(plan.grids) > 2 else _AROUND[:1]
        near = s[:, None] * jnp.exp(around * jnp.sqrt(held.motion.surface.variance_at(t, held.spot))[:, None])
        coarser = [_puts(held, t[:, None], near, grid) for grid in plan.grids[1:]]
        change = (t > 0) * abs(lax.stop_gradient(value) - coarser[0][:, 0])
        if len(coarser) > 1:
            earlier = (t > 0) * (abs(coarser[0] - coarser[1]).max(1) + np.exp(-FARTHEST) * jnp.maximum(s, 1.0))
    return [value, change, jnp.maximum(change, earlier / 3) + stray, stray, 0 * change]


def _puts(model: Any, t: Array, s: Array, resolution: Resolution) -> Array:
    """Of strike 1 and expiry t on a stock whose forward is s, in units of the bond."""
    system, longest = grid_system(model), lax.stop_gradient(jnp.maximum(t.max(), 1e-12))
    finer = 2 if line_factor(system) else 4
    resolution = Resolution(finer * resolution.stock, max(resolution.factor // 2, 5), finer * resolution.steps)
    # The error of a price grows as the root of its expiry, which makes steps that are even in the fourth root best.
    shares = np.linspace(0, 1, resolution.steps // 2 + 1) ** 3.99  # 4 would put dates on a surface's round times
    edges = surface_dates(model.motion.surface, model.spot, longest, shares)
    dates = jnp.append(jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], 1).ravel(), edges[-1])
    x = _axis(system, model.spot, jnp.where(t > 0, t, longest).min(), longest, resolution.stock)
    weights = _weights(model, x, dates, resolution)

    nodes = jnp.exp(x)
    below = jnp.cumsum(jnp.stack([weights, weights * nodes]), -1)
    # The last term cancels the leading error of sampling the payoff's kink on a grid.
    table = nodes * below[0] - below[1] + weights * jnp.asarray(jnp.gradient(nodes)) / 12

    # The two steps between two edges have one row of the surface, so a parabola in time fits them.
    pair = jnp.clip(jnp.searchsorted(edges, t, method="compare_all") - 1, 0, len(edges) - 2)
    width = edges[pair + 1] - edges[pair]
    u = (t - edges[pair]) / jnp.where(width > 0, width, 1.0)
    rows, parabola = (
        2 * pair[..., None] + np.arange(3),
        jnp.stack([(1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1)], -1),
    )
    # The grid's own bond and stock are the units, so that parity holds exactly.
    bond, stock = ((total[rows] * parabola).sum(-1) for total in below[..., -1])
    strike = stock / (bond * s)
    log_strike = jnp.log(strike)
    index, across = interpolation(
        x, jnp.where(log_strike < x[0], x[0], jnp.where(log_strike > x[-1], x[-1], log_strike))
    )
    found = (table[rows[..., None], index[..., None, :]] * parabola[..., None]).sum(-2)
    is_call = s < 1  # the option that is out of the money is the one to interpolate
    found -= is_call[..., None] * (nodes[index] * bond[..., None] - stock[..., None])
    return (found * across).sum(-1) / (strike * bond) + is_call * (1 - s)


def _axis(system: System, spot: Array, shortest: Array, longest: Array, intervals: int) -> Array:
    """The logarithm of the stock over its forward."""
    knee = 0.5 * jnp.clip(spread(system, jnp.minimum(shortest, longest / 4), spot)[0], 1e-5, 1.0)
    reach = jnp.clip(spread(system, longest, spot)[1] * (intervals / 320) ** 0.1, 1e-3, FARTHEST)
    return lax.stop_gradient(knee * jnp.sinh(np.linspace(-1, 1, intervals + 1) * jnp.arcsinh(reach / knee)))


def _weights(model: Any, x: Array, dates: Array, resolution: Resolution) -> Array:
    """Today's value of a payment of 1 at each date and node, over the bond of that date."""
    system, lengths = grid_system(model), jnp.diff(dates)
    per_year = 1 / jnp.where(lengths > 0, lengths, 1.0)[:, None]
    # The grid is held in the stock's price. Otherwise its nodes would slide over the kinks of the surface, and second
    # derivatives would miss those. So a change of the spot moves the start, and one of the curves is a drift.
    log_forward = model.log_forward(dates)
    held = lax.stop_gradient(log_forward)
    moved = log_forward - held
    y, e = without_rates(system, lax.stop_gradient(dates[-1]), dates, resolution)
    index, share = interpolation(x, moved[0])
    start, rate = jnp.zeros(len(x)).at[index].set(share)[:, None], jnp.zeros(())
    if (factor := line_factor(system)) is not None and y is not None:
        rate = system.unshifted_rate(y, (y,)) + jnp.diff(system.unshifted_log_discount(dates))[:, None] * per_year
        index, share = interpolation(y, factor.initial())
        start *= jnp.zeros(len(y)).at[index].set(share)
    middle = jax.tree.map(lambda a: (a[1:] + a[:-1]) / 2, (dates, held))
    local = model.motion.surface.at(middle[0], middle[1][:, None] + x)
    e = e._replace(growth=rate + jnp.diff(moved)[:, None] * per_year, killing=rate, local=local)
    return jnp.concatenate([start.sum(1)[None], state_prices(x, y, lengths, e, start)])
