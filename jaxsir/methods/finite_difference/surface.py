"""A contract's value at every node of the grid."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.stock import American
from jaxsir.methods.finite_difference.axes import line_factor
from jaxsir.methods.finite_difference.puts import Line, Puts, american, european
from jaxsir.methods.finite_difference.values import Checked, Plan, bounded, distance
from jaxsir.methods.system import System
from jaxsir.models.base import Model


class Surface(NamedTuple):
    """Today's `value`, of shape (spot, factor), where `factor` is today's short rate or Heston's variance."""

    spot: Array
    factor: Array
    value: Array


def checked_surface(model: Model, contract: Contract, plan: Plan) -> tuple[Surface, Checked]:
    """Every node is held against its bounds. Grids end at different factors, so they are compared at today's."""
    system = System.of(model)
    spot, y, found = (_american if isinstance(contract, American) else _european)(model, contract, plan)
    today = -eqx.filter_grad(model.log_discount)(jnp.zeros(()))
    if (factor := line_factor(system)) is None:
        return Surface(spot, today[None], found.value), found
    offset = 0.0 if system.rate is None else today - factor.value(factor.initial())
    return Surface(spot, factor.value(y) + offset, found.value), found


def _european(model: Any, contract: Any, plan: Plan) -> tuple[Array, Any, Checked]:
    system, t = System.of(model), contract.expiry
    strike, call, options, bonds, shares = contract.replica()
    fine, coarse = (european(system, t, grid) for grid in plan.grids)
    log_bond = model.log_discount(t)
    log_relative = system.unshifted_log_bond(fine.y, (fine.y,), t) - system.unshifted_log_discount(t)
    relative = jnp.exp(jnp.maximum(log_relative, -230.0)).reshape(1, -1)
    # Each state of the factor has its own bond, and so its own forward at one spot.
    s, bond = jnp.exp(fine.x)[:, None] / relative, jnp.exp(log_bond) * relative
    puts = jax.vmap(lambda values, s: Line(fine.x, values).at(s), 1, 1)(
        fine.values, jnp.broadcast_to(s, fine.values.shape)
    )
    put, stray = bounded(puts, s, t, 1.0, plan.dip)
    cash, spot = strike * bond, strike * jnp.exp(fine.x + log_bond - model.log_carry(t))
    value = options * cash * (put + jnp.where(call, s - 1, 0.0)) + bonds * bond + shares * cash * s
    unit = abs(options) * cash
    size = jnp.maximum(abs(options) * jnp.maximum(spot[:, None], strike), unit)
    change = abs(options) * strike * jnp.exp(log_bond) * _change(system, t, fine, coarse)
    return spot, fine.y, Checked(value, change, change, unit * stray, size)


def _american(model: Model, contract: Any, plan: Plan) -> tuple[Array, Any, Checked]:
    t, strike, call = contract.expiry, contract.strike, contract.call
    fine, coarse = (american(model, t, call, grid) for grid in plan.grids)
    s = jnp.exp(fine.x)[:, None]
    put, stray = bounded(fine.values, s, t, jnp.inf, plan.dip)
    # A call is a put on the strike, so its nodes run from the highest spot down.
    spot, put, stray, change = (
        jnp.where(call, x[::-1], x)
        for x in (strike * jnp.where(call, 1 / s, s), put, stray, _change(System.of(model), t, fine, coarse))
    )
    unit = jnp.where(call, spot, strike)
    return (
        spot[:, 0],
        fine.y,
        Checked(unit * put, unit * change, unit * change, unit * stray, jnp.maximum(spot, strike)),
    )


def _change(system: System, t: Array, fine: Puts, coarse: Puts) -> Array:
    lines = lax.stop_gradient((fine.today(system), coarse.today(system)))
    return (t > 0) * distance(*lines, jnp.exp(lines[0].x))[:, None]
