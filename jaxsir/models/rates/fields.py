"""The kinds of field that rate models share, with what a calibration needs to know of them."""

from collections.abc import Callable
from typing import Any

from jaxsir.core.checks import FINITE, NONNEGATIVE
from jaxsir.core.fields import Feature, parameter
from jaxsir.core.types import FieldSpecifier
from jaxsir.models.market_summary import MarketSummary

MEAN_REVERSION_BOUNDS = (0.0, 50.0)
VOLATILITY_BOUNDS = (0.0, 3.0)

RANDOM_RATE = Feature("volatility", 0.0, nested=True)
"""The feature without which the rate is constant."""
MOVING_MEAN = Feature("moving mean", 0.0, needs=RANDOM_RATE.name)
"""The feature without which the rate is Vasicek's."""


def short_rate(market: MarketSummary) -> float:
    """Return the market's short rate, as the start of a fit."""
    return market.short_rate


def long_rate(market: MarketSummary) -> float:
    """Return the market's long rate, as the start of a fit."""
    return market.long_rate


def curve_rate(guess: Callable[[MarketSummary], float], role: str | None = None) -> FieldSpecifier:
    """Declare a field for a rate that moves today's curve and nothing else."""
    return parameter(FINITE, bounds=(-0.5, 1.0), curve_only=True, guess=guess, role=role)


def mean_reversion(guess: float, feature: Feature) -> FieldSpecifier:
    """Declare a field for a mean reversion that cannot be negative, and that belongs to `feature`."""
    return parameter(NONNEGATIVE, bounds=MEAN_REVERSION_BOUNDS, guess=guess, feature=feature._replace(switch=False))


def one_factor_mean_reversion() -> FieldSpecifier:
    """Declare the mean reversion of a Gaussian short rate, whose volatility is `one_factor_volatility`."""
    return gaussian_mean_reversion(0.3, RANDOM_RATE, second_guess=20.0)


def one_factor_volatility(**declared: Any) -> FieldSpecifier:
    """Declare the volatility of a Gaussian short rate.

    Fitted to equity options, the rate often does best as a fast second factor of the stock's variance. The second
    guesses of this field and of `one_factor_mean_reversion` lie in that valley.
    """
    return volatility(0.02, RANDOM_RATE, second_guess=1.5, **declared)


def gaussian_mean_reversion(guess: float, feature: Feature, **declared: Any) -> FieldSpecifier:
    """Declare a field for the mean reversion of a Gaussian factor, which may be negative.

    Only options on rates can show that it is negative, so other fits keep it at zero or more.
    """
    ranges: dict[str, Any] = {"bounds": MEAN_REVERSION_BOUNDS, "bounds_on_rates": (-0.3, MEAN_REVERSION_BOUNDS[1])}
    return parameter(FINITE, **ranges, guess=guess, feature=feature._replace(switch=False), **declared)


def volatility(guess: float, feature: Feature, **declared: Any) -> FieldSpecifier:
    """Declare a field for a rate's volatility. At zero it switches `feature` off."""
    return parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, guess=guess, feature=feature, **declared)
