"""The kinds of field that rate models share, with what a calibration needs to know of them."""

from typing import Any

from jaxsir.core.fields import FINITE, NONNEGATIVE, Layer, parameter
from jaxsir.models.outline import Outline

SPEED_BOUNDS = (0.0, 50.0)
VOLATILITY_BOUNDS = (0.0, 3.0)

NOISE = Layer("noise", 0.0, nested=True)
"""Without it the rate is constant."""
MOVING_MEAN = Layer("moving mean", 0.0, needs=NOISE.name)
"""Without it the rate is Vasicek's."""


def short_rate(market: Outline) -> float:
    return market.short_rate


def long_rate(market: Outline) -> float:
    return market.long_rate


def curve_rate(guess: Any, role: str | None = None) -> Any:
    """A rate that moves today's curve and nothing else."""
    return parameter(FINITE, bounds=(-0.5, 1.0), curve_only=True, guess=guess, role=role)


def speed(guess: float, layer: Layer) -> Any:
    return parameter(NONNEGATIVE, bounds=SPEED_BOUNDS, guess=guess, layer=layer._replace(switch=False))


def gaussian_speed(guess: float, layer: Layer, **declared: Any) -> Any:
    """Only options on rates can show that it is negative, so other fits keep it at zero or more."""
    ranges: dict[str, Any] = {"bounds": SPEED_BOUNDS, "bounds_on_rates": (-0.3, SPEED_BOUNDS[1])}
    return parameter(FINITE, **ranges, guess=guess, layer=layer._replace(switch=False), **declared)


def volatility(guess: float, layer: Layer, **declared: Any) -> Any:
    return parameter(NONNEGATIVE, bounds=VOLATILITY_BOUNDS, guess=guess, layer=layer, **declared)
