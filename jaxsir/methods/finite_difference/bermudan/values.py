"""A Bermudan swaption's value is checked against coarser grids and against its European swaptions."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.methods.bond_options import gaussian_form
from jaxsir.methods.finite_difference.bermudan.gaussian import on_gaussian_grid
from jaxsir.methods.finite_difference.bermudan.line import on_line
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, compare_grids
from jaxsir.methods.finite_difference.mesh import Resolution
from jaxsir.methods.rate_options import swaption
from jaxsir.methods.rows import for_each_model
from jaxsir.models.base import Model

_SIZE = 0.05
"""Accuracy is measured against this share of the notional, so that the default tolerance is 1e-5."""


def bermudan_swaption(model: Model, contract: BermudanSwaption, plan: GridPlan) -> GridResult:
    """Return Bermudan swaptions with their errors, in the broadcast shape. Each takes a solve of its own."""
    return for_each_model(functools.partial(_checked, plan._replace(dip=10 * plan.dip)), model, contract, ())


def _checked(plan: GridPlan, model: Model, contract: BermudanSwaption, _: object) -> GridResult:
    """Return one swaption's value and error under one model. Its dearest European swaption is its lower bound."""
    values = plan.solve(_on_grid, model, contract)
    fine, held = lax.stop_gradient((values[0], (model, contract)))
    lower = _dearest_european(*held) + (values[0] - fine)  # a clipped value keeps the grid's derivatives
    samples = [value.reshape(1, 1, 1) for value in values]
    order = 2 if gaussian_form(model) is None else 4
    return compare_grids(plan, samples, (lower, jnp.inf), _SIZE * jnp.maximum(fine, 1.0), order=order)


def _on_grid(grid: Resolution, model: Model, contract: BermudanSwaption) -> Float[Array, ""]:
    """Return one swaption's value at one resolution, by exact steps under Gaussian rates and else by time steps."""
    if (factors := gaussian_form(model)) is not None:
        # The more periods there are, the narrower is each one's increment beside the spread of the state.
        finer = min(max((contract.max_periods or 0) / 16, 1.0) ** 0.5, 3.0 if factors.mean is None else 1.5)
        return on_gaussian_grid(model, factors, contract, 2 * max(int(finer * 3 * grid.factor / 5), 6))
    return on_line(model, contract, 12 * grid.factor, 2 * grid.steps)


def _dearest_european(model: Model, contract: BermudanSwaption) -> Float[Array, ""]:
    """Return the highest price among the contract's European swaptions, or zero if they have no closed form."""
    if gaussian_form(model) is None and model.short_rate.dynamics.square_root is None:
        return jnp.zeros(())
    start, end, _, _ = contract.schedule(0)
    return swaption(model, eqx.tree_at(lambda c: (c.expiry, c.tenor), contract, (start, end[-1] - start))).max()
