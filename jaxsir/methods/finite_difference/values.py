"""Contracts from the grid's puts and bonds, with what coarser grids and the no-arbitrage bounds say of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir._types import Real
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.stock import American
from jaxsir.methods.finite_difference.axes import FARTHEST, line_factor
from jaxsir.methods.finite_difference.on_factor import rolled_back
from jaxsir.methods.finite_difference.puts import Line, Resolution, american, european, unshifted_yield
from jaxsir.methods.finite_difference.second_factor import grid_system
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.batches import by_law
from jaxsir.numerics.grids import interpolate


class Plan(NamedTuple):
    grids: tuple[Resolution, ...]
    """The one that gives the value, then any to compare it with, each half as fine as the last."""
    dip: float
    """How far a put of strike 1 may stray beyond its bounds and be put back. More is left as it is, and reported."""
    slopes: bool = False
    """Whether to compare delta and gamma too."""


class Checked(NamedTuple):
    value: Array
    change: Array
    """From the second grid to the first, and no less than what the ends of the grid can lose."""
    error: Array
    """From all three grids, if there are as many."""
    stray: Array
    """How far the value is outside its no-arbitrage bounds."""
    size: Array
    """What accuracy is measured against: the larger of spot and strike, or the face of a bond."""
    slopes: Real = 0.0
    """From the second grid to the first, the larger relative change of delta and gamma. Not with early exercise."""


def checked(model: Any, contract: Any, plan: Plan) -> Checked:
    if isinstance(contract, ZeroBond):
        t, system = contract.maturity, System.of(model, with_stock=False)
        ratios = by_law(functools.partial(_bond_ratios, plan), (system, t), [0.0], [model.law_index(), t], None)
        value, change, error, stray = (x * jnp.exp(model.log_discount(t)) for x in ratios)
        return Checked(value, change, error, stray, jnp.maximum(value, 1.0))
    t = contract.expiry
    if isinstance(contract, American):
        without_spot = eqx.tree_at(lambda m: m.spot, model, 1.0)
        terms, points = (t, contract.call), (model.spot, contract.strike)
        return for_each_model(functools.partial(_american, plan), without_spot, terms, points)

    def puts(s: Array) -> list[Array]:
        return by_law(functools.partial(_european, plan), (grid_system(model), t), [s], [model.law_index(), t], None)

    return from_puts(model, contract, puts)


def from_puts(model: Any, contract: Any, normalised: Callable[[Array], Sequence[Array]]) -> Checked:
    """A claim at expiry, from puts of strike 1 as a function of the forward: value, change, error, stray and slopes."""
    t, (strike, call, options, bonds, shares) = contract.expiry, contract.replica()
    asset, bond = model.prepaid_forward(t), jnp.exp(model.log_discount(t))
    cash = jnp.maximum(jnp.where(strike > 0, strike, 1.0) * bond, 1e-100 * asset)
    puts = normalised(asset / cash)
    put, *errors = (jnp.where(strike > 0, cash * x, 0.0) for x in puts[:4])
    option = put + jnp.where(call, asset - strike * bond, 0.0)
    change, error, stray = (abs(options) * x for x in errors)
    size = abs(options) * jnp.maximum(jnp.maximum(model.spot, strike), jnp.where(call, 0.0, cash))
    return Checked(options * option + bonds * bond + shares * asset, change, error, stray, size, (strike > 0) * puts[4])


def _european(plan: Plan, law: Any, points: list[Array], _: None) -> Array:
    (system, t), (s,) = law, points

    def line(law: Any, grid: Resolution) -> Line:
        return european(law[0], law[1], grid).today(law[0])

    lines = _lines(plan, line, law)
    held, at = lax.stop_gradient((lines, s))
    slopes = (t > 0) * _slopes_apart(held[0], held[1], at) if plan.slopes else jnp.zeros_like(s)
    return jnp.stack([*_compared(lines, system, s, t, 1.0, plan.dip), slopes])


def _american(plan: Plan, model: EquityModel, terms: tuple[Array, Array], points: tuple[Array, Array]) -> Checked:
    (t, call), (spot, strike) = terms, points
    unit = jnp.where(call, spot, jnp.maximum(strike, 1e-12 * spot))

    def line(law: Any, grid: Resolution) -> Line:
        return american(law[0], law[1], call, grid).today(grid_system(law[0]))

    lines, s = _lines(plan, line, (model, t)), jnp.where(call, strike, spot) / unit
    results = _compared(lines, grid_system(model), s, t, jnp.inf, plan.dip)
    value, change, error, stray = (unit * x for x in results)
    # Exercise on a date that is chosen today is a bound too. It shows a boundary that lies beyond the grid.
    dates = t * np.linspace(0, 1, 17)[:, None]
    gain = spot * jnp.exp(model.log_carry(dates)) - strike * jnp.exp(model.log_discount(dates))
    short = lax.stop_gradient(jnp.nanmax(jnp.where(call, gain, -gain), axis=0) - value)
    change, error = (jnp.maximum(x, 2 * short) for x in (change, error))
    return Checked(value, change, error, stray, jnp.maximum(spot, strike), jnp.zeros_like(value))


def _lines(plan: Plan, line: Callable[[Any, Resolution], Line], law: Any) -> list[Line]:
    return [line(law, plan.grids[0]), *(line(lax.stop_gradient(law), grid) for grid in plan.grids[1:])]


def _compared(lines: list[Line], system: System, s: Array, t: Array, most: Real, dip: float) -> tuple[Array, ...]:
    """A put at s, and its `change`, `error` and `stray`."""
    value, stray = bounded(lines[0].at(s), s, t, most, dip)
    lines, s = lax.stop_gradient((lines, s))
    change, earlier = ((t > 0) * distance(lines[i], lines[i + 1], s) if i + 1 < len(lines) else 0 * s for i in (0, 1))
    change = jnp.maximum(change, (t > 0) * np.exp(-FARTHEST) * jnp.maximum(s, 1.0))
    # A factor that mostly sticks at zero leaves the kink sharp, and grids then converge more slowly.
    bursts = 0.0 if (factor := line_factor(system)) is None else lax.stop_gradient(factor.burstiness(t))
    error = (1 + jnp.minimum(bursts / 20, 3.0)) * jnp.maximum(change, earlier / 5)
    return value, change, jnp.maximum(error + stray, (t > 0) * _least_error(lines)), stray


def _least_error(lines: list[Line]) -> Real:
    """Far from the money all grids can agree on a tiny error. It is below that at the money."""
    if len(lines) < 3:
        return 0.0
    fine, coarse = (line.values[len(line.x) // 2] for line in lines[:2])
    return jnp.minimum(abs(fine - coarse), 3e-7)


def bounded(put: Array, s: Array, t: Array, most: Real, dip: float) -> tuple[Array, Array]:
    """The put with any dip beyond its bounds put back, and how far beyond them it still is. At expiry, the payoff."""
    payoff = jnp.heaviside(1 - s, 0.5) * (1 - s)
    within = jnp.where((t == 0) | (put < payoff), payoff, jnp.where(put > most, most, put))
    put = jnp.where((t == 0) | (abs(put - within) < dip), within, put)
    return put, lax.stop_gradient(abs(put - within))


def distance(fine: Line, coarse: Line, s: Array) -> Array:
    """Between the puts of two grids, at s and around it."""
    nodes = jnp.exp(coarse.x)
    apart = abs(fine.at(jnp.concatenate([nodes, s])) - jnp.concatenate([coarse.values, coarse.at(s)]))
    return _largest_around(apart, nodes, s)


def _slopes_apart(fine: Line, coarse: Line, s: Array) -> Array:
    """Delta's change against a tenth, or gamma's against the larger of itself and that at the forward."""
    nodes = jnp.exp(coarse.x)
    points = jnp.concatenate([nodes, s])

    def slopes(line: Line) -> tuple[Array, Array]:
        ones = (jnp.ones_like(points),)
        first, second = jax.jvp(lambda s: jax.jvp(line.at, (s,), ones)[1], (points,), ones)
        return first, second * points * points

    (delta, gamma), (other_delta, other_gamma) = slopes(fine), slopes(coarse)
    scale = jnp.maximum(abs(gamma), abs(gamma[len(nodes) // 2])) + 0.01 * jnp.maximum(points, 1.0)
    return _largest_around(jnp.maximum(10 * abs(delta - other_delta), abs(gamma - other_gamma) / scale), nodes, s)


def _largest_around(apart: Array, nodes: Array, s: Array) -> Array:
    """`apart` is at the nodes and then at s. Errors change sign, so two grids agree by chance at some strikes."""
    around = jnp.searchsorted(nodes, s, method="compare_all")[:, None] + np.arange(-2, 2)[None]
    return jnp.maximum(apart[len(nodes) :], apart[jnp.clip(around, 0, len(nodes) - 1)].max(1))


def _bond_ratios(plan: Plan, law: Any, points: list[Array], _: None) -> Array:
    """The grid's bond over the model's own, which is the same at all points, and the same three measures."""
    laws = law, *[lax.stop_gradient(law)] * 2
    ratios = [_bond_ratio(system, t, grid) for (system, t), grid in zip(laws, plan.grids, strict=False)]
    value, half, quarter = ratios + ratios[-1:] * (3 - len(ratios))
    change = jnp.maximum(abs(value - half), 2 * abs(value - 1) + 1e-12)
    errors = lax.stop_gradient(
        jnp.stack([change, jnp.maximum(change, abs(half - quarter) / 4), jnp.maximum(-value, 0.0)])
    )
    return jnp.append(value, errors)[:, None] * jnp.ones_like(points[0])[None]


def _bond_ratio(system: System, t: Array, grid: Resolution) -> Array:
    if (factor := line_factor(system)) is None:
        return jnp.ones(())
    y = factor.grid(8 * grid.factor + 1, t)  # one dimension is cheap
    u = rolled_back(
        system, y, t * np.linspace(1, 0, 4 * grid.steps + 1), jnp.ones((len(y), 1)), unshifted_yield(system, t)
    )
    return interpolate(y, u[:, 0], factor.initial())
