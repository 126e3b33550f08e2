"""Early exercise by regression (Longstaff and Schwartz, 2001).

The rule of exercise is fitted on training paths, and the contract is then priced on others. No rule beats the best
one, so the price is biased against whoever chooses: it is low for a holder's right, and high for an issuer's.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.types import Real
from jaxsir.methods.base import CheckedResult, Estimate
from jaxsir.methods.monte_carlo.exercise_rule import Choice, ExerciseRule, Training, fit_rule
from jaxsir.methods.monte_carlo.expectation import Product, expectation
from jaxsir.methods.monte_carlo.processes.base import Observation, OnPaths, Process, SimulationPlan
from jaxsir.methods.monte_carlo.sampling import Sampler
from jaxsir.methods.monte_carlo.settings import SimulationRun
from jaxsir.methods.system import FactorSystem
from jaxsir.numerics.devices import map_pieces, within_budget
from jaxsir.numerics.special import safe_sqrt

_MOST_TRAINING = 2**22  # paths times dates, which bounds the memory
_PATHS_PER_FUNCTION = 20  # with fewer training paths per basis function, a regression is poor
_MOST_LOSS = 0.01  # the share of the price that the regression's sampling error may cost without a warning


class Offer(NamedTuple):
    """What a contract with early exercise offers on a chunk of paths."""

    amounts: Float[Array, "2 dates paths"]
    """The discounted flows, and the discounted amounts that replace all later flows on exercise."""
    is_open: Bool[Array, " dates"]
    """Whether exercise is allowed on each date."""
    variables: list[OnPaths]
    """What the choice depends on beside the factors. The first gets the finest basis."""
    history: list[OnPaths]
    """Further regressors, which enter linearly."""


class Exercisable(eqx.Module):
    """Some contracts with early exercise and with the same dates."""

    terms: PyTree
    """The contracts' terms, as a pytree of vectors over the contracts."""
    sign: Real
    """The sign is 1 if the holder chooses, and -1 if the issuer does."""

    @abc.abstractmethod
    def offer(self, terms: PyTree, path: Observation, system: FactorSystem) -> Offer:
        """Return what the one contract with these `terms` offers on a chunk of paths."""

    def paid(
        self, terms: PyTree, path: Observation, system: FactorSystem, is_paid: Bool[Array, "2 dates paths"]
    ) -> Float[Array, " paths"]:
        """Return the sum of those of one contract's amounts that are paid, on each path."""
        return jnp.where(is_paid, self.offer(terms, path, system).amounts, 0.0).sum((0, 1))

    def bump_sizes(self) -> Self:
        """Return the sizes of the bumped inputs, as `Product.bump_sizes` does."""
        return jax.tree.map(lambda _: False, self)

    def choice(self, terms: PyTree, path: Observation, system: FactorSystem) -> Choice:
        """Return one contract's exercise decision at all dates: its undiscounted amounts and its regressors."""
        offer = self.offer(terms, path, system)
        factors = [*map(safe_sqrt, path.factors.variances), *jax.tree.leaves(path.factors.rate)]
        flow, exercise = self.sign * offer.amounts / path.discount
        variables = (offer.variables + factors) or [exercise]
        return Choice(flow, exercise, offer.is_open, variables, offer.history)


class _Exercised(Product):
    """Contracts with early exercise, as a product that follows fitted exercise rules."""

    contracts: Exercisable
    rules: ExerciseRule
    """The rules have axes of contracts and dates. Derivatives hold them fixed, since they are nearly optimal."""

    @property
    def can_jump(self) -> bool:
        return True

    @property
    def has_one_amount(self) -> bool:
        return len(self.rules.floor) == 1

    def cashflows(self, path: Observation, system: FactorSystem) -> Float[Array, "paths contracts"]:
        """Return each contract's discounted flows up to the first date on which its rule exercises, and that amount."""

        def one_contract(row: tuple[PyTree, ExerciseRule]) -> Float[Array, " paths"]:
            """Return one contract's discounted amount on each path, from its terms and its rule for each date."""
            terms, rules = row
            held = lax.stop_gradient((self.contracts, terms, path, system))
            choices = type(self.contracts).choice(*held)
            stops = jax.vmap(ExerciseRule.exercises)(rules, choices)
            dates = jnp.arange(len(stops))[:, None]
            first_stop = jnp.where(stops, dates, len(stops)).min(0)
            is_paid = jnp.stack([dates <= first_stop, dates == first_stop])
            return self.contracts.paid(terms, path, system, is_paid)

        return map_pieces(one_contract, (self.contracts.terms, self.rules)).T

    def bump_sizes(self) -> Self:
        return eqx.tree_at(lambda product: product.contracts, super().bump_sizes(), self.contracts.bump_sizes())


def exercised_mean(run: SimulationRun, plan: SimulationPlan, contracts: Exercisable) -> tuple[CheckedResult, Training]:
    """Return each contract's price under a fitted exercise rule, and the statistics of that rule's training.

    The price's error includes the expected loss from the regression's sampling error.
    """
    process, held = lax.stop_gradient((plan.process, contracts))
    deviation = plan.limits.stock_deviation(process.timeline.dates[-1]) if process.spot is not None else 0.0
    rules, training = within_budget(_trained, process, held, deviation, jax.random.fold_in(run.key, 2**31))
    training = training._replace(loss=training.loss * (process.timeline.dates[-1] > 0))
    value, error = expectation(plan.process, _Exercised(contracts, rules), run)
    is_poor = training.loss > jnp.maximum(_MOST_LOSS * abs(lax.stop_gradient(value)), error)
    is_poor |= run.settings.sampler.paths < _PATHS_PER_FUNCTION * rules.coefficients.shape[-1]
    return CheckedResult(Estimate(value, jnp.hypot(error, training.loss)), plan.has_too_few_steps | is_poor), training


def _trained(process: Process, contracts: Exercisable, deviation: Real, key: Array) -> tuple[ExerciseRule, Training]:
    """Simulate training paths, and return each contract's exercise rules and the statistics of their training.

    `deviation` is the approximate standard deviation of the log stock at the last date.
    """
    path = _training_paths(process, deviation, key)
    returns = [jnp.expm1(jnp.diff(growth, axis=0, append=growth[-1:])) for growth in jax.tree.leaves(path.log_growth)]

    def train(terms: PyTree) -> tuple[ExerciseRule, Training]:
        return fit_rule(contracts.choice(terms, path, process.system), path.discount, returns)

    return map_pieces(train, contracts.terms)


def _training_paths(process: Process, deviation: Real, key: Array) -> Observation:
    """Return all training paths as one observation, with jumps at their true intensity, so that none has a weight.

    The paths start scattered around the spot, by a share of `deviation`, so that the rule also holds for a bumped spot.
    """
    count = min(process.settings.sampler.paths, 2**17, max(_MOST_TRAINING // len(process.timeline.shares), 4096))
    sampler = Sampler(count, "plain", count)
    process = dataclasses.replace(process, request=process.request._replace(least_jumps=0.0))

    def chunk(key: Array) -> Observation:
        start = process
        if process.spot is not None:
            spot = jnp.asarray(process.spot)[..., None]
            normals = sampler.normals(jax.random.fold_in(key, 2**31), spot.size).reshape(*spot.shape[:-1], -1)
            start = dataclasses.replace(process, spot=spot * jnp.exp(jnp.clip(0.25 * deviation, 0.01, 0.25) * normals))
        return start.simulate(sampler, key).path

    chunks = map_pieces(chunk, jax.random.split(key, sampler.chunks))
    return jax.tree.map(lambda x: x[0] if x.ndim < 3 else x.swapaxes(0, 1).reshape(x.shape[1], -1), chunks)
