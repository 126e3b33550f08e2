"""A user's `Cashflows`, with or without early exercise."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.contracts.paths import Cashflows
from jaxsir.methods.base import CheckedResult
from jaxsir.methods.monte_carlo.least_squares import Exercisable, Offer, exercised_mean
from jaxsir.methods.monte_carlo.processes.base import Observation
from jaxsir.methods.monte_carlo.products.payoffs import Path, PathProduct, has_heavy_tails, mean_for_user, planned
from jaxsir.methods.monte_carlo.settings import Request, SimulationRun
from jaxsir.methods.monte_carlo.timeline import Timeline
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import FactorSystem
from jaxsir.models.base import Model
from jaxsir.numerics.devices import map_pieces

_MOVES = np.array([-1.4, -0.4, 0.4, 1.4])  # the stock's moves in standard deviations, about equally likely
_MOST_OUTLOOKS = 64  # the most dates for which `_outlook` is used. Its work grows with their square
_PROBES = 128  # the number of random paths on which the amounts are checked for foresight


class _Callable(Exercisable):
    """A user's `Cashflows` with early exercise. `amounts` gives all dates' flows, and then their exercise values."""

    amounts: PathProduct
    is_open: Bool[Array, " dates"]
    deviations: Float[Array, " dates"]
    """The approximate standard deviation of the log stock from each date to the last."""
    spots: list[Float[Array, ""]]
    """Today's price of each stock, from which several stocks' performances count. Derivatives hold them fixed."""

    def offer(self, terms: PyTree, path: Observation, system: FactorSystem) -> Offer:
        """Return the contract's amounts, with regressors that are general enough for a contract of unknown form."""
        amounts = self.amounts.cashflows(path, system).T.reshape(2, *path.discount.shape)
        flow, exercise = amounts / path.discount
        if path.stock is None:
            first, outlook = path.factors.rate_integral, []
            variables = [*jax.tree.leaves(path.factors.rate)[:1], exercise]
        else:
            first, *others = self._log_stocks(path)
            outlook = [self._outlook(path)] if len(flow) <= _MOST_OUTLOOKS else []
            variables = [first, exercise, *outlook, *others]
        # The contract's own state is unknown, so the usual summaries of the past stand in for it.
        history = [
            flow,
            jnp.cumsum(flow, 0),
            jnp.cumsum(first, 0),
            lax.cummax(first),
            lax.cummin(first),
            *outlook,
        ]
        return Offer(amounts, self.is_open, variables, history)

    def _log_stocks(self, path: Observation) -> list[Float[Array, "dates paths"]]:
        """Return the logarithm of the stock. For several, return the worst and the best performance, and then each."""
        logs = [jnp.log(jnp.maximum(x, 1e-30)) for x in jax.tree.leaves(path.stock)]
        if len(logs) == 1:
            return logs
        performances = jnp.stack([x - jnp.log(spot) for x, spot in zip(logs, self.spots, strict=True)])
        return [performances.min(0), performances.max(0), *logs]

    def _outlook(self, path: Observation) -> Float[Array, "dates paths"]:
        """Return the mean value of waiting at each date, over a few futures in which the stock moves once and stays.

        The contract's own functions work it out, so it shows what they remember, such as a strike that has been set.
        """
        dates = jnp.arange(len(path.times))[:, None]

        def at(inputs: tuple[Array, Array]) -> Array:
            """Return the best undiscounted value of waiting at one date, if the stock then makes one move and stays."""
            date, move = inputs
            is_later = dates > date
            frozen = jax.tree.map(lambda x: jnp.where(is_later, x[date], x) if x.ndim == 2 else x, path)
            growth = jnp.exp(is_later * move * self.deviations[date])
            frozen = frozen._replace(stock=jax.tree.map(lambda stock: stock * growth, frozen.stock))
            flows, exercise = self.sign * is_later * self.amounts.cashflows(frozen, None).T.reshape(2, len(dates), -1)
            so_far = jnp.cumsum(flows, 0)
            best = jnp.where(is_later & self.is_open[:, None], so_far + exercise, so_far[-1]).max(0)
            return jnp.maximum(best, so_far[-1]) / path.discount[date]

        values = map_pieces(at, (dates[:, 0].repeat(len(_MOVES)), jnp.tile(_MOVES, len(dates))))
        return values.reshape(len(dates), len(_MOVES), -1).mean(1)

    def paid(
        self, terms: PyTree, path: Observation, system: FactorSystem, is_paid: Bool[Array, "2 dates paths"]
    ) -> Float[Array, " paths"]:
        return self.amounts.cashflows(path, system, 1.0 * is_paid.reshape(-1, is_paid.shape[-1]))[:, 0]

    def bump_sizes(self) -> Self:
        return eqx.tree_at(lambda product: product.amounts, super().bump_sizes(), self.amounts.bump_sizes())


def cashflows(run: SimulationRun, model: Model, contract: Cashflows) -> CheckedResult:
    """Return the simulated price of a user's `Cashflows`, with its error and its flag."""
    if contract.exercise is None:
        return mean_for_user(run, model, contract.times, lambda path: (path.discount * contract.flows(path)).sum())

    def both(_: None, path: Path) -> Float[Array, " 2*dates"]:
        """Return one path's discounted flows at all dates, followed by its discounted exercise values."""
        functions: Any = contract.flows, contract.exercise
        return jnp.concatenate([path.discount * function(path.for_user()) for function in functions])

    def one(model: Model, *_: object) -> CheckedResult:
        """Return the price under one model of the batch, flagged for heavy tails or an amount that looks ahead."""
        timeline = Timeline.of(contract.times, model, run.elapsed)
        product, plan, example = planned(run, model, timeline, both, None, Request())
        is_open = jnp.ones(len(contract.times), bool) if contract.exercisable is None else contract.exercisable
        times = lax.stop_gradient(contract.times)
        deviations = jax.vmap(plan.limits.stock_deviation)(times[-1] - times) if example.stock is not None else times
        sign, spots = jnp.where(contract.issuer, -1.0, 1.0), [stock[0] for stock in jax.tree.leaves(example.stock)]
        contracts = _Callable(jnp.zeros(1), sign, product, is_open, jnp.minimum(deviations, 1.0), spots)
        found = exercised_mean(run, plan, contracts)[0]
        held = lax.stop_gradient(product)
        is_wrong = has_heavy_tails(plan, held.grows(example).any()) | _looks_ahead(held, example)
        return found.also_flagged(is_wrong)

    return for_each_model(one, model, (), ())


def _looks_ahead(product: PathProduct, example: Path) -> Bool[Array, ""]:
    """Return whether some amount changes when a random path is changed after that amount's date."""
    count, random = len(example.times), np.random.default_rng(0)
    is_later = np.arange(count)[:, None] > random.integers(0, count, _PROBES)

    def both_paths(field: Array) -> Array:
        moves = random.normal(0, 0.3, (2, count, _PROBES))
        return field[:, None] * np.exp(np.concatenate([moves[0], moves[0] + is_later * moves[1]], 1))

    paths: Any = jax.tree.map(both_paths, example)._replace(times=example.times)
    one, other = product.cashflows(paths, None).reshape(2, _PROBES, 2, count).transpose(0, 2, 3, 1)
    return (~is_later & (abs(one - other) > 1e-4 * abs(one))).any()
