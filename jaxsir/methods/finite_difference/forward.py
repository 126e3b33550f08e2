"""Under a local volatility, one solve forwards in time gives the European options of every strike and expiry.

The solve is the transpose of the backward one. It carries today's value of a payment at each node, on a grid that
follows the forward. Puts are sums over those values.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.contracts.stock import TerminalClaim
from jaxsir.core.types import Real
from jaxsir.methods.finite_difference.dates import surface_dates
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, Sample, compare_grids
from jaxsir.methods.finite_difference.european import claim_from_puts, put_bounds
from jaxsir.methods.finite_difference.gaussian_axis import grid_system
from jaxsir.methods.finite_difference.mesh import FARTHEST, Mesh, Resolution, centred_axis, stock_spread, weights_at
from jaxsir.methods.finite_difference.operator import Operator, along_factor, per_year, short_rate
from jaxsir.methods.finite_difference.rollback import state_prices
from jaxsir.methods.rows import for_each_model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.surface import VolSurface
from jaxsir.numerics.grids import interpolation


def claim_by_forward_solve(model: EquityModel, contract: TerminalClaim, plan: GridPlan) -> GridResult:
    """Return claims at expiry in the broadcast shape, with one forward solve for each model of the batch."""
    puts = functools.partial(_checked_puts, plan)
    return claim_from_puts(model, contract, lambda forward: for_each_model(puts, model, (), (contract.expiry, forward)))


def _checked_puts(
    plan: GridPlan, model: EquityModel, _: object, points: tuple[Float[Array, " points"], Float[Array, " points"]]
) -> GridResult:
    """Return puts of strike 1, in units of the bond, with their errors. `points` holds the expiries and forwards."""
    t, forwards = points
    probes = plan.around(forwards, jnp.sqrt(model.equity_dynamics.typical_surface.variance_at(t, model.spot)))
    # For a whole chain the probes cost more than the solve, so only `estimate` uses them.
    samples = plan.solve(_puts, model, t[:, None], probes if len(plan.grids) > 2 else probes[:, :1])
    return compare_grids(plan, samples, put_bounds(forwards), jnp.maximum(forwards, 1.0), t == 0)


def _puts(
    resolution: Resolution, model: EquityModel, t: Float[Array, "points 1"], s: Float[Array, "points probes"]
) -> Sample:
    """Return puts of strike 1 and expiry t on a stock whose forward is s, in units of the bond."""
    mesh = _mesh(resolution, model, t)
    edges, x, weights = mesh.dates[::2], mesh.stock, _state_prices(model, mesh)[0]
    assert x is not None

    nodes = jnp.exp(x)
    below = jnp.cumsum(jnp.stack([weights, weights * nodes]), -1)
    # The last term cancels the leading error of sampling the payoff's kink on a grid.
    table = nodes * below[0] - below[1] + weights * jnp.asarray(jnp.gradient(nodes)) / 12

    # The two steps between two edges have one row of the surface, so a parabola in time fits them.
    pair = jnp.clip(jnp.searchsorted(edges, t, method="compare_all") - 1, 0, len(edges) - 2)
    width = edges[pair + 1] - edges[pair]
    u = (t - edges[pair]) / jnp.where(width > 0, width, 1.0)
    rows = 2 * pair[..., None] + np.arange(3)
    parabola = jnp.stack([(1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1)], -1)
    # The grid's own bond and stock are the units, so that parity holds exactly.
    bond, stock = ((total[rows] * parabola).sum(-1) for total in below[..., -1])
    strike = stock / (bond * s)
    log_strike = jnp.log(strike)
    log_strike = jnp.where(log_strike < x[0], x[0], jnp.where(log_strike > x[-1], x[-1], log_strike))
    index, strike_weights = interpolation(x, log_strike)
    at_strikes = (table[rows[..., None], index[..., None, :]] * parabola[..., None]).sum(-2)
    is_call = s < 1  # the option that is out of the money is the one to interpolate
    at_strikes -= is_call[..., None] * (nodes[index] * bond[..., None] - stock[..., None])
    return ((at_strikes * strike_weights).sum(-1) / (strike * bond) + is_call * (1 - s))[None]


def conditional_variances(model: Any, resolution: Resolution) -> Float[Array, "2 times levels"]:
    """Return the mean of the variance factor given the stock, and the weight behind it, at each node of a leverage.

    Both are averages over the node's period and over the prices that the node reaches by interpolation. The weight is
    the probability of those prices. Where it is tiny, the mean is noise.
    """
    surface, mesh = model.equity_dynamics.surface, _mesh(resolution, model, model.times)
    by_date = _state_prices(model, mesh, along_factor(mesh.factors[0].nodes, 0))
    by_step, middles = (by_date[:, 1:] + by_date[:, :-1]) / 2, (mesh.dates[1:] + mesh.dates[:-1]) / 2
    log_stock = model.log_forward(middles)[:, None] + mesh.stock

    def at_nodes(prices: Array) -> Array:
        def total(values: Array) -> Array:
            return (VolSurface(surface.times, surface.levels, values).at(middles, log_stock) * prices).sum()

        return jax.grad(total)(surface.vols)

    weights, variances = jax.vmap(at_nodes)(by_step * jnp.diff(mesh.dates)[:, None])
    return jnp.stack([variances / weights, weights / weights.sum(1, keepdims=True)])


def _mesh(resolution: Resolution, model: EquityModel, t: Array) -> Mesh:
    """Return the mesh for the expiries t, in the logarithm of the stock over its forward. Its steps come in pairs."""
    system, longest = grid_system(model), lax.stop_gradient(jnp.maximum(t.max(), 1e-12))
    finer = 2 if system.factors else 4
    intervals, steps, factor = finer * resolution.stock, finer * resolution.steps, max(resolution.factor // 2, 5)
    counts: tuple[int, ...] = ()
    if len(system.factors) == 2:  # nearly all the error then comes from the variance's axis
        intervals, counts = resolution.stock, (factor, 3 + factor // 10)
    # The error of a price grows as the root of its expiry, which makes steps that are even in the fourth root best.
    shares = np.linspace(0, 1, steps // 2 + 1) ** 3.99  # 4 would put dates on a surface's round times
    edges = surface_dates(model.equity_dynamics.typical_surface, model.spot, longest, shares)
    dates = jnp.append(jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], 1).ravel(), edges[-1])
    shortest = jnp.minimum(jnp.where(t > 0, t, longest).min(), longest / 4)
    knee = 0.5 * jnp.clip(stock_spread(system, shortest, model.spot)[0], 1e-5, 1.0)
    reach = jnp.clip(stock_spread(system, longest, model.spot)[1] * (intervals / 320) ** 0.1, 1e-3, FARTHEST)
    return Mesh.of(system, dates, centred_axis(knee, reach, intervals), factor, counts)


def _state_prices(model: Any, mesh: Mesh, *amounts: Real) -> Float[Array, "payments dates stock"]:
    """Return today's value of a payment of 1, and of any other amounts, at each date and node, in bonds."""
    system, dates, log_forward = grid_system(model), mesh.dates, model.log_forward(mesh.dates)
    # The mesh is held in the stock's price. Otherwise its nodes would slide over the kinks of the surface, and second
    # derivatives would miss those. So a change of the spot moves the start, and one of the curves is a drift.
    held = lax.stop_gradient(log_forward)
    moved = log_forward - held
    rate = short_rate(system, mesh) + per_year(jnp.diff(system.unshifted_log_discount(dates)), mesh)
    leverage = model.equity_dynamics.surface.at(
        (dates[1:] + dates[:-1]) / 2, (held[1:] + held[:-1])[:, None] / 2 + mesh.stock
    )
    operator = Operator.of(system, mesh)._replace(
        growth=rate + per_year(jnp.diff(moved), mesh), discount_rate=rate, leverage=leverage[:, None, None]
    )
    return state_prices(operator, mesh, weights_at(mesh.stock, moved[0]), (1.0, *amounts))
