"""Under a one-factor rate that is not Gaussian, a swaption and its fixed leg are rolled back together in steps."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.methods.finite_difference.bonds import discounted
from jaxsir.methods.finite_difference.choice import better_of
from jaxsir.methods.finite_difference.mesh import Mesh
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model


def on_line(model: Model, contract: BermudanSwaption, points: int, steps: int) -> Float[Array, ""]:
    """Return one swaption's value, in `steps` steps to its first date and a quarter as many in each period."""
    system = FactorSystem.of(model, with_stock=False)
    start, end, live, _ = contract.schedule(0)
    dates, sign = jnp.append(start[:1], end), jnp.where(contract.payer, 1.0, -1.0)
    mesh = Mesh.of(system, dates, None, points)
    # The grid leaves out the rate's deterministic part, so each payment is scaled by its discount factor, `shift`.
    on_grid = model.log_discount(dates) if model.short_rate.factor is not None else system.unshifted_log_discount(dates)
    shift = jnp.exp(model.log_discount(dates) - on_grid)

    def rolled_back(values: Array, later: Array, earlier: Array, count: int) -> Array:
        """Return values of shape (claims, rate), rolled back from `later` to `earlier` in `count` steps."""
        # The first steps are short, as the kink is sharp.
        between = later + (earlier - later) * np.linspace(1, 0, count + 1) ** 1.5
        return discounted(system, mesh._replace(dates=between), values)

    def at_date(values: Float[Array, "2 rate"], i: Int[Array, ""]) -> Float[Array, "2 rate"]:
        """Return the option and the fixed leg at the start of period i, from those at its end."""
        paid = values.at[1].add(contract.strike * contract.accrual * shift[i + 1])
        held, fixed_leg = rolled_back(paid, end[i], start[i], max(steps // 4, 2))
        return jnp.stack([better_of(held, sign * (shift[i] - fixed_leg)), fixed_leg])

    def step(values: Array, i: Array) -> tuple[Array, None]:
        return lax.cond(live[i], at_date, lambda values, _: values, values, i), None

    values = jnp.zeros((2, points + 1)).at[1].set(shift[-1])
    values = lax.scan(step, values, jnp.arange(len(end)), reverse=True)[0]
    return (rolled_back(values[:1], start[0], jnp.zeros(()), steps)[0] * mesh.weights(0)).sum()
