"""A `Digital`."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.contracts.stock import Digital
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.products.payoffs import Path, mean_on_paths
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.rows import for_each_model
from jaxsir.models.base import Model


def digital(run: SimulationRun, model: Model, contract: Digital) -> CheckedResult:
    """Return the simulated price of `Digital` options, with its error and its flag."""

    def one(model: Model, expiry: Array, terms: tuple[Array, Array]) -> CheckedResult:
        timeline = Timeline.of(expiry[None], model, run.elapsed)
        ((value, error), unreliable), plan = mean_on_paths(run, model, timeline, _paid, terms, Request())
        bond = jnp.exp(model.log_discount(expiry))
        error = plan.limits.with_unseen(error, jnp.minimum(value, bond - value), bond * (expiry > 0))
        return CheckedResult(Estimate(value, error), unreliable)

    return for_each_model(one, model, contract.expiry, (contract.strike, contract.call))


def _paid(terms: tuple[Array, Array], path: Path) -> Float[Array, ""]:
    """Return the discounted payoff on one path of the digital option whose `terms` are its strike and its call flag."""
    (strike, call), stock = terms, path.stock[-1]
    return path.discount[-1] * jnp.where(call, stock > strike, stock < strike)
