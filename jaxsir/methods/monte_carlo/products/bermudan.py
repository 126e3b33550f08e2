"""`Bermudan` and `American` options. An `American` one may be exercised on a fine grid of dates."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.contracts.stock import American, Bermudan
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.exercise_rule import Training
from jaxsir.methods.monte_carlo.least_squares import Exercisable, Offer, exercised_mean
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.processes.choice import plan_for
from jaxsir.methods.monte_carlo.products.payoffs import for_each_schedule, has_heavy_tails, with_unseen_paths
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.elementary import log

_INTERVALS, _MOST_INTERVALS = 128, 512  # between an American option's exercise dates: by default, and at most
_WAITING = 0.3  # the share of one interval's interest or dividends that an exercise loses by waiting for a date


class _ExercisableOptions(Exercisable):
    """Calls and puts with early exercise. An American call is exercised just before any cash dividend."""

    is_american: bool = eqx.field(static=True)

    def offer(self, terms: dict[str, Array], path: Observation, system: FactorSystem) -> Offer:
        stock = jnp.where(terms["call"] & self.is_american, path.stock_before, path.stock)
        exercise = path.discount * jnp.where(terms["call"], 1.0, -1.0) * (stock - terms["strike"])
        amounts = jnp.stack([jnp.zeros_like(exercise), exercise])
        return Offer(amounts, jnp.ones(len(stock), bool), [log(jnp.maximum(stock, 1e-6 * terms["strike"] + 1e-30))], [])


def bermudan(run: SimulationRun, model: Model, contract: Bermudan) -> CheckedResult:
    """Return the simulated price of `Bermudan` options, with its error and its flag."""

    def one(model: Model, timeline: Timeline, terms: dict[str, Array]) -> CheckedResult:
        return _priced(run, model, timeline, terms, is_american=False)[0]

    return for_each_schedule(one, run, model, contract)


def american(run: SimulationRun, model: Model, contract: American) -> CheckedResult:
    """Return the simulated price of `American` options. Its error includes the loss from having only discrete dates."""

    def one(model: EquityModel, expiry: Array, terms: dict[str, Array]) -> CheckedResult:
        """Return the prices of the options that share one model and one expiry, from one set of paths."""
        intervals = min(run.settings.steps or _INTERVALS, _MOST_INTERVALS)
        dates = lax.stop_gradient(expiry) * np.linspace(0, 1, intervals + 1)
        timeline = Timeline.of(expiry[None], model, run.elapsed, between=dates)
        ((value, error), unreliable), training = _priced(run, model, timeline, terms, is_american=True)
        interest, dividends = (-jnp.diff(f(dates))[:, None] for f in (model.log_discount, model.log_carry))
        sign, strike = jnp.where(terms["call"], -1.0, 1.0), terms["strike"]
        on_strike = jnp.maximum(sign * interest, 0.0) * strike
        on_stock = jnp.maximum(-sign * dividends, 0.0) * jnp.maximum(model.spot, strike)
        carry = on_strike + on_stock
        waiting = lax.stop_gradient(_WAITING * training.early * carry.mean(0))
        return CheckedResult(Estimate(value, jnp.hypot(error, waiting)), unreliable)

    return for_each_model(one, model, contract.expiry, {"strike": contract.strike, "call": contract.call})


def _priced(
    run: SimulationRun, model: Model, timeline: Timeline, terms: dict[str, Array], is_american: bool
) -> tuple[CheckedResult, Training]:
    """Return the prices of options that can be exercised on the timeline's dates, and their rules' training statistics.

    `terms` holds "strike" and "call" as vectors over the options.
    """
    plan = plan_for(model, timeline, run.settings, Request(sees_ex_dates=is_american, reads_rate=False))
    found, training = exercised_mean(run, plan, _ExercisableOptions(terms, 1.0, is_american))
    found = found.also_flagged(has_heavy_tails(plan, terms["call"]))
    return with_unseen_paths(found, plan, terms["strike"]), training
