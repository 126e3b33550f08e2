"""A market in a few numbers, from which the fields of a model guess where a fit should start."""

from typing import NamedTuple


class MarketSummary(NamedTuple):
    """The rates and the variances of a market, at its short and its long end.

    The variances are squared implied volatilities at the money. A market without a stock keeps their defaults.
    """

    short_rate: float
    long_rate: float
    short_variance: float = 0.04
    long_variance: float = 0.04
    typical_variance: float = 0.04
    rising_skew: bool = False
    """Whether high strikes have the higher volatilities."""
