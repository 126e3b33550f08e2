"""An `Asian` option."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsir.contracts.exotics import Asian
from jaxsir.methods.base import CheckedResult
from jaxsir.methods.monte_carlo.products.payoffs import (
    Path,
    for_each_schedule,
    mean_on_paths,
    vanilla,
    with_unseen_paths,
)
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.models.base import Model


def asian(run: SimulationRun, model: Model, contract: Asian) -> CheckedResult:
    """Return the simulated price of `Asian` options, with its error and its flag."""

    def one(model: Model, timeline: Timeline, terms: dict[str, Array]) -> CheckedResult:
        return with_unseen_paths(*mean_on_paths(run, model, timeline, _paid, terms, Request()), terms["strike"])

    return for_each_schedule(one, run, model, contract)


def _paid(terms: dict[str, Array], path: Path) -> Float[Array, ""]:
    """Return the discounted payoff of one Asian option on one path."""
    geometric = jnp.exp(jnp.log(jnp.maximum(path.stock, 1e-30)).mean())  # dividends can take all of the stock
    mean = jnp.where(terms["geometric"], geometric, path.stock.mean())
    return path.discount[-1] * vanilla(mean - terms["strike"], terms["call"])
