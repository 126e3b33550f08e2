"""A Bermudan swaption's value, with what coarser grids and its European swaptions say of it."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.methods.bond_options import gaussian_form
from jaxsir.methods.finite_difference.bermudan.gaussian import on_gaussian_grid
from jaxsir.methods.finite_difference.bermudan.line import on_line
from jaxsir.methods.finite_difference.puts import Resolution
from jaxsir.methods.finite_difference.values import Checked, Plan
from jaxsir.methods.rate_options import swaption
from jaxsir.methods.rows import for_each_model
from jaxsir.models.base import Model

_SIZE = 0.05
"""The share of the notional that accuracy is measured against, so that the default tolerance is 1e-5."""


def checked_bermudan(model: Model, contract: BermudanSwaption, plan: Plan) -> Checked:
    return for_each_model(functools.partial(_one, plan), model, contract, ())


def _one(plan: Plan, model: Model, contract: BermudanSwaption, _: object) -> Checked:
    held = lax.stop_gradient((model, contract))
    value, *coarser = (_on_grid(*(held if i else (model, contract)), grid) for i, grid in enumerate(plan.grids))
    fine, half, quarter = lax.stop_gradient([value, *coarser, *[(coarser or [value])[-1]] * (2 - len(coarser))])
    # Halving a Gaussian grid multiplies its error by far more than 4.
    order = 4 if gaussian_form(model) is None else 16
    change = abs(fine - half) * 4 / order
    lift = jnp.maximum(_dearest_european(*held) - fine, 0.0)
    stray = jnp.where(lift < 10 * plan.dip * _SIZE, 0.0, lift)
    error = jnp.maximum(change, abs(half - quarter) * 4 / order**2) + lift
    found = value + (lift - stray), change, error, stray, _SIZE * jnp.maximum(fine, 1.0), jnp.zeros(())
    return Checked(*(x[None] for x in found))


def _on_grid(model: Model, contract: BermudanSwaption, grid: Resolution) -> Array:
    if (factors := gaussian_form(model)) is not None:
        # The more periods there are, the narrower is the noise of one beside the spread of the state.
        finer = min(max((contract.max_periods or 0) / 16, 1.0) ** 0.5, 3.0 if factors.mean is None else 1.5)
        return on_gaussian_grid(model, factors, contract, 2 * max(int(finer * 3 * grid.factor / 5), 6))
    return on_line(model, contract, 12 * grid.factor, 2 * grid.steps)


def _dearest_european(model: Model, contract: BermudanSwaption) -> Array:
    """Zero where they have no closed form."""
    if gaussian_form(model) is None and model.short_rate.dynamics.square_root is None:
        return jnp.zeros(())
    start, end, _, _ = contract.schedule(0)
    return swaption(model, eqx.tree_at(lambda c: (c.expiry, c.tenor), contract, (start, end[-1] - start))).max()
