"""Claims on a one-factor rate are solved on a mesh without a stock axis."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.contracts.bonds import ZeroBond
from jaxsir.core.types import Real
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult, compare_grids
from jaxsir.methods.finite_difference.mesh import Mesh, Resolution
from jaxsir.methods.finite_difference.operator import Operator, mean_rate, short_rate
from jaxsir.methods.finite_difference.rollback import Scheme, rollback
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.numerics.batches import by_distribution

# In one dimension this weight gives the scheme TR-BDF2, under which stiff components die out.
_SCHEME = Scheme(theta=1 - 0.5**0.5, five_points=False, damped=False)


def discounted(
    system: FactorSystem, mesh: Mesh, claims: Float[Array, "claims rate"], less: Real = 0.0
) -> Float[Array, "claims rate"]:
    """Return the claims rolled back over the mesh's dates, at the short rate minus `less`."""
    operator = Operator.of(system, mesh)._replace(discount_rate=short_rate(system, mesh) - less)
    return rollback(operator, mesh, claims[:, None, :, None], (), _SCHEME)[:, 0, :, 0]


def zero_bond(model: Model, contract: ZeroBond, plan: GridPlan) -> GridResult:
    """Return zero-coupon bonds as the grid prices them, with their errors, in the broadcast shape."""
    t, system = contract.maturity, FactorSystem.of(model, with_stock=False)
    ratios = by_distribution(
        functools.partial(_checked_ratio, plan), (system, t), [0.0], [model.distribution_index(), t], None
    )
    found = GridResult(*ratios).times(jnp.exp(model.log_discount(t)))
    return found._replace(scale=jnp.maximum(found.value, 1.0))


def _checked_ratio(
    plan: GridPlan, distribution: tuple[FactorSystem, Array], points: list[Array], _: None
) -> Float[Array, "6 points"]:
    """Return the grid's bond over the model's own, which should be 1, as the stacked fields of a `GridResult`.

    `distribution` holds one system and one maturity. The points give only the shape.
    """

    def on_grid(resolution: Resolution, system: FactorSystem, t: Array) -> Array:
        mesh = Mesh.of(system, t * np.linspace(0, 1, 4 * resolution.steps + 1), None, 8 * resolution.factor)
        bond = discounted(system, mesh, jnp.ones((1, 1)), mean_rate(system, t)) if mesh.factors else 1.0
        return (bond * mesh.weights(0)).sum().reshape(1, 1, 1)

    found = compare_grids(plan, plan.solve(on_grid, *distribution), (0.0, np.inf), 1.0)
    return jnp.stack(found.with_error_at_least(2 * abs(found.value - 1))) * jnp.ones_like(points[0])[None]
