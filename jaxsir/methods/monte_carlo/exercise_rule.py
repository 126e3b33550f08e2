"""The regressions that decide early exercise, fitted backwards in time on training paths.

Before each regression, the gains of a fitted delta hedge are taken off the later cash flows (Potters, Bouchaud and
Sestovic, 2001). That keeps their expectation and removes most of their variance.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.numerics.elementary import matmul
from jaxsir.numerics.special import normal_pdf, quick_normal_cdf

_DEGREE = 6  # the degree of the polynomials in the first variable alone
_MIXED_DEGREE = 3  # their degree where they multiply another variable


class Choice(NamedTuple):
    """The exercise decision on some paths at one date, or at all dates if the arrays have a further first axis.

    The amounts are undiscounted, and signed as the party that chooses sees them. The other fields are as in `Offer`.
    """

    flow: Float[Array, " paths"]
    exercise: Float[Array, " paths"]
    is_open: Bool[Array, ""]
    variables: list[Float[Array, " paths"]]
    history: list[Float[Array, " paths"]]

    @property
    def regressors(self) -> list[Float[Array, " paths"]]:
        """All that the regression reads: the variables, the history, and last the exercise value."""
        return [*self.variables, *self.history, self.exercise]


class ExerciseRule(NamedTuple):
    """The exercise rule of one date: a regression of the continuation value on standardised regressors."""

    centres: Float[Array, " regressors"]
    scales: Float[Array, " regressors"]
    coefficients: Float[Array, " basis"]
    floor: Float[Array, ""]
    """An amount up to this is never taken, since no training path got less by waiting."""

    def continuation(self, choice: Choice) -> Float[Array, " paths"]:
        """Return the fitted value of not exercising, on each path."""
        basis = _basis(choice, self.centres, self.scales)
        return sum((self.coefficients[i] * function for i, function in enumerate(basis)), jnp.zeros(()))

    def exercises(self, choice: Choice) -> Bool[Array, " paths"]:
        """Return whether the rule exercises on each path."""
        return (choice.exercise > self.floor) & (choice.exercise > self.continuation(choice))


class Training(NamedTuple):
    """The statistics of an exercise rule on its training paths."""

    loss: Float[Array, ""]
    """The discounted value that the sampling error of the coefficients is expected to cost."""
    early: Float[Array, ""]
    """The mean discount factor of an exercise before the last date, counting 0 for a path that has none."""


def fit_rule(
    choices: Choice, discounts: Float[Array, "dates paths"], returns: list[Float[Array, "dates paths"]]
) -> tuple[ExerciseRule, Training]:
    """Return the exercise rules, with a first axis of dates, and the statistics of their training.

    Args:
        choices: the decisions at all dates, as arrays of shape (dates, paths).
        discounts: the discount factors from each date to today.
        returns: for each stock, its discounted return from each date to the next, whose mean is zero.
    """

    def earlier(later: tuple[Array, ...], now: tuple[PyTree, ...]) -> tuple[tuple[Array, ...], ExerciseRule]:
        """Fit one date's rule, and carry each path's discounted value, without and with the hedge, back to then."""
        unhedged, hedged, loss, early = later
        choice, discount, gains, is_last = now
        size = abs(choice.exercise)
        weights = 1 / (1 + (size / (4 * size.mean() + 1e-20)) ** 2)  # the residuals grow with the amounts
        if gains:
            hedged -= discount * _hedge(choice, hedged / discount, gains, weights)
        floor = jnp.minimum((unhedged / discount).min(), 0.0)
        is_candidate, target = choice.exercise > floor, hedged / discount
        count, weights = is_candidate.sum(), is_candidate * weights
        centres, scales = _standardisation(choice, weights)
        basis = jnp.stack(_basis(choice, centres, scales))
        can_decide = choice.is_open & ((count > 2 * len(basis)) | ~unhedged.any())
        coefficients = _least_squares(basis, target, weights)
        rule = ExerciseRule(centres, scales, coefficients, jnp.where(can_decide, floor, jnp.inf))
        fitted = matmul(rule.coefficients, basis)
        stops = (choice.exercise > rule.floor) & (choice.exercise > fitted)

        # The regret is the expected loss from deciding wrongly, if the fitted value has a normal error.
        stderr = jnp.sqrt((weights * (target - fitted) ** 2).sum() * len(basis)) / jnp.maximum(weights.sum(), 1.0)
        z = jnp.minimum(abs(choice.exercise - fitted) / (stderr + 1e-20), 10.0)
        regret = can_decide * is_candidate * discount * stderr * (normal_pdf(z) - z * quick_normal_cdf(-z))
        values = (jnp.where(stops, discount * choice.exercise, x) + discount * choice.flow for x in (unhedged, hedged))
        return (*values, regret + ~stops * loss, jnp.where(stops & ~is_last, discount, early)), rule

    inputs = choices, discounts, returns, jnp.arange(len(discounts)) == len(discounts) - 1
    nothing: tuple[Array, ...] = (jnp.zeros_like(discounts[0]),) * 4
    (_, _, loss, early), rules = lax.scan(earlier, nothing, inputs, reverse=True)
    return rules, Training(loss.mean(), early.mean())


def _hedge(
    choice: Choice,
    target: Float[Array, " paths"],
    returns: list[Float[Array, " paths"]],
    weights: Float[Array, " paths"],
) -> Float[Array, " paths"]:
    """Return each path's gain from the delta hedge that best explains the target, by weighted least squares."""
    x = _standardised(choice, *_standardisation(choice, weights))
    basis = jnp.stack([*_chebyshev(_bounded(x[0]), _DEGREE), *map(_bounded, x[1:-1]), x[-1]])
    gains = jnp.concatenate([basis * each for each in returns])
    return matmul(_least_squares(jnp.concatenate([basis, gains]), target, weights)[len(basis) :], gains)


def _least_squares(
    basis: Float[Array, "basis paths"], target: Float[Array, " paths"], weights: Float[Array, " paths"]
) -> Float[Array, " basis"]:
    """Return the weighted least-squares coefficients of the target on the basis, with a small ridge."""
    weighted = basis * weights
    gram = matmul(weighted, basis.T)
    sizes = jnp.diag(gram)
    ridge = jnp.where(sizes > 0, jnp.finfo(gram.dtype).eps ** 0.55 * sizes, 1.0)
    return jnp.linalg.solve(gram + jnp.diag(ridge), matmul(weighted, target))


def _standardisation(
    choice: Choice, weights: Float[Array, " paths"]
) -> tuple[Float[Array, " regressors"], Float[Array, " regressors"]]:
    """Return each regressor's weighted mean and inverse standard deviation, which is 0 if only rounding varies."""
    x, shares = jnp.stack(choice.regressors), weights / jnp.maximum(weights.sum(), 1e-20)
    centres = matmul(x, shares)
    deviations = jnp.sqrt(matmul((x - centres[:, None]) ** 2, shares))
    varies = deviations > jnp.finfo(x.dtype).eps ** 0.55 * abs(centres) + 1e-12
    return centres, jnp.where(varies, 1 / jnp.where(varies, deviations, 1.0), 0.0)


def _standardised(
    choice: Choice, centres: Float[Array, " regressors"], scales: Float[Array, " regressors"]
) -> list[Float[Array, " paths"]]:
    """Return each regressor less its centre, times its scale."""
    return [(x - centres[i]) * scales[i] for i, x in enumerate(choice.regressors)]


def _basis(
    choice: Choice, centres: Float[Array, " regressors"], scales: Float[Array, " regressors"]
) -> list[Float[Array, " paths"]]:
    """Return the basis functions: polynomials in the variables, and then the other regressors, standardised.

    The variables are bounded first, so that no tail can dominate the fit.
    """
    x = _standardised(choice, centres, scales)
    first, *others = map(_bounded, x[: len(choice.variables)])
    powers = _chebyshev(first, _DEGREE)
    mixed = [other * power for other in others for power in powers[: _MIXED_DEGREE + 1]]
    squares = [other**2 * power for other in others for power in powers[:2]]
    pairs = [a * b for a, b in itertools.combinations(others, 2)]
    return powers + mixed + squares + pairs + x[len(choice.variables) :]


def _bounded(x: Float[Array, " paths"]) -> Float[Array, " paths"]:
    """Map a standardised variable smoothly into (-1, 1)."""
    return x / jnp.sqrt(4 + x**2)


def _chebyshev(x: Float[Array, " paths"], degree: int) -> list[Float[Array, " paths"]]:
    """Return the Chebyshev polynomials of x, from degree 0 up to `degree`."""
    polynomials = [jnp.ones_like(x), x]
    while len(polynomials) <= degree:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials
