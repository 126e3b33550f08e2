"""This module gives a contract's value at every node of the mesh."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.contracts.stock import American
from jaxsir.core.types import Real
from jaxsir.methods.black import black
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, compare_grids, sample, within_bounds
from jaxsir.methods.finite_difference.european import put_bounds, solve_put
from jaxsir.methods.finite_difference.mesh import axis_factors
from jaxsir.methods.finite_difference.options import GridOptions, solve_options
from jaxsir.methods.system import FactorSystem


class ValueSurface(NamedTuple):
    """Today's `value`, of shape (spot, factor), where `factor` is today's short rate or Heston's variance."""

    spot: Array
    factor: Array
    value: Array


def value_surface(model: Any, contract: Any, plan: GridPlan) -> tuple[ValueSurface, GridResult]:
    """Return one contract's values on the mesh, and the checks on them, which broadcast to (spot, factor).

    Every node is held against its bounds. Grids end at different factors, so they are compared at today's.
    """
    system, t, is_american = FactorSystem.of(model), contract.expiry, isinstance(contract, American)
    if is_american:
        option = GridOptions(jnp.ones(1), t, contract.call, contract.call, is_american=True)
        solutions = [solution.column(0) for solution in plan.solve(solve_options, model, option)]
    else:
        solutions = plan.solve(solve_put, system, t)
    fine, mesh = solutions[0], solutions[0].mesh
    nodes = jnp.exp(jnp.where(fine.is_inverse, -mesh.stock[::-1], mesh.stock))
    y = mesh.factors[0].nodes if mesh.factors else None
    todays_rate = -eqx.filter_grad(model.log_discount)(jnp.zeros(()))
    if is_american:
        strike, options, rest = contract.strike, 1.0, 0.0
        points, spot, unit = nodes[:, None], strike * nodes, strike
        lower = black(points, 1.0, 0.0, contract.call)
        if not system.factors:  # the European price is then Black's at every node
            claims = points * jnp.exp(model.log_carry(t)), jnp.exp(model.log_discount(t))
            lower = jnp.maximum(lower, black(*claims, model.equity_dynamics.sigma**2 * t, contract.call))
        bounds: tuple[Real, Real] = lower, np.inf
    else:
        # Each state of the factor has its own bond, and so its own forward at one spot.
        strike, call, options, bonds, shares = contract.replica()
        log_bond = model.log_discount(t)
        log_relative = system.unshifted_log_bond(y, (y,), t) - system.unshifted_log_discount(t)
        relative = jnp.exp(jnp.maximum(log_relative, -230.0)).reshape(1, -1)
        points, bond = nodes[:, None] / relative, jnp.exp(log_bond) * relative
        spot = strike * nodes * jnp.exp(log_bond - model.log_carry(t))
        unit, bounds = strike * bond, put_bounds(points)
        rest = unit * (options * jnp.where(call, points - 1, 0.0) + shares * points) + bonds * bond

    def along_a_line(values: Array, points: Array) -> Array:
        """Return the values at one node of the factor, interpolated at `points` along the stock."""
        return fine._replace(mesh=mesh._replace(factors=()), values=values[None], exercise=None).at(points)

    values = jax.vmap(along_a_line, (0, 1), 1)(fine.values, jnp.broadcast_to(points, fine.values.T.shape))
    values, violation = within_bounds(values, bounds, plan.dip * jnp.maximum(points, 1.0), t == 0)
    samples = [sample(solution, nodes[:, None], with_greeks=False) for solution in solutions]
    found = GridResult(*(x[:, None] for x in compare_grids(plan, samples, (-np.inf, np.inf), 1.0, t == 0)))
    found = found._replace(value=values, violation=violation, scale=jnp.maximum(nodes[:, None], 1.0))
    factors = todays_rate[None]
    for factor in axis_factors(system):
        factors = factor.value(y) + (0.0 if system.rate is None else todays_rate - factor.value(factor.initial()))
    return ValueSurface(spot, factors, options * unit * values + rest), found
