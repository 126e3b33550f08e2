"""A `Barrier`. Between two dates the stock is a Brownian bridge, whose chance of touching the barrier is known."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.contracts.stock import Barrier
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.products.payoffs import Path, mean_on_paths, vanilla, with_unseen_paths
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import expected_jumps
from jaxsir.models.base import Model
from jaxsir.models.component import Part

_INTERVALS = 256  # the default number of intervals between the simulated dates
_MOST_JUMPS = 64  # with more jumps expected on a path, the default intervals make the price unreliable


def barrier(run: SimulationRun, model: Model, contract: Barrier) -> CheckedResult:
    """Return the simulated price of `Barrier` options, with its error and its flag."""

    def one(model: Model, expiry: Array, terms: dict[str, Array]) -> CheckedResult:
        """Return the prices of the options that share one model and one expiry, from one set of paths."""
        dates = lax.stop_gradient(expiry) * np.linspace(0, 1, (run.settings.steps or _INTERVALS) + 1)
        timeline = Timeline.of(expiry[None], model, run.elapsed, between=dates)
        found, plan = mean_on_paths(run, model, timeline, _bridged, terms, Request(sees_ex_dates=True))
        if Part.JUMPS in model.parts and not run.settings.steps:  # two jumps in a step can hide a touch
            counts = jnp.array([count for _, count in expected_jumps(plan.limits.system, dates[-1])])
            found = found.also_flagged(counts.sum() > _MOST_JUMPS)
        (value, error), unreliable = with_unseen_paths(found, plan, terms["strike"])
        # A touch is paid in the middle of its step. Where all paths touch at one time, sampling does not show that.
        interest = abs(jnp.diff(model.log_discount(dates))).max()
        return CheckedResult(Estimate(value, error + ~terms["knock_in"] * terms["rebate"] * interest / 2), unreliable)

    terms = dict(contract.items())
    return for_each_model(one, model, terms.pop("expiry"), terms)


def _bridged(terms: dict[str, Array], path: Path) -> Float[Array, ""]:
    """Return one option's discounted payoff and rebate on one path, averaged over the bridges between its dates."""

    def distance_to_barrier(stock: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """Return the log distance from the stock to the barrier, which is negative beyond the barrier."""
        distance = jnp.log(terms["barrier"]) - jnp.log(jnp.maximum(stock, 1e-30))  # dividends can take all of the stock
        return jnp.where(terms["up"], distance, -distance)

    # An interval's jumps count as coming at its end, as a cash dividend does.
    diffused = path.stock_before if path.jump is None else path.stock_before / path.jump
    after, before = distance_to_barrier(path.stock), distance_to_barrier(diffused)
    variance = jnp.asarray(path.step_variance) + 1e-16
    survives = -jnp.expm1(-2 * jnp.maximum(after[:-1], 0.0) * jnp.maximum(before[1:], 0.0) / variance[1:])
    # A dividend or a jump on the last date has no later interval to show in. A narrow ramp makes its touch smooth.
    ramp = 0.2 * lax.stop_gradient(jnp.sqrt(variance.mean()))
    survives_last = jnp.clip(after[-1] / ramp + 0.5, 0.0, 1.0)
    survives = jnp.append(survives, jnp.where(lax.stop_gradient(after - before)[-1] == 0, 1.0, survives_last))
    is_alive_today = 1.0 * (lax.stop_gradient(after[0]) > 0)
    alive, knock_in = jnp.prod(survives), terms["knock_in"]

    touches = -jnp.diff(jnp.cumprod(survives), prepend=is_alive_today)
    discounts = jnp.append(jnp.sqrt(path.discount[1:] * path.discount[:-1]), path.discount[-1])
    per_rebate = jnp.where(knock_in, alive * path.discount[-1], (touches * discounts).sum() + 1 - is_alive_today)

    option = jnp.where(knock_in, 1 - alive, alive) * vanilla(path.stock[-1] - terms["strike"], terms["call"])
    return path.discount[-1] * option + terms["rebate"] * per_rebate
