"""A vector of free parameters with its loss."""

from typing import NamedTuple

import numpy as np

from jaxsir.calibration.parametrisation.space import Vector
from jaxsir.calibration.residuals.evaluator import Evaluator


class Point(NamedTuple):
    """The free parameters `x` and their loss, which is infinite where the model cannot be priced."""

    loss: float
    x: Vector


def best_of(*points: Point) -> Point:
    """Return the point with the lowest loss. An earlier one wins a tie to rounding, so that a simpler model is kept."""
    lowest = min(point.loss for point in points)
    return next(point for point in points if point.loss <= lowest * (1 + 1e-7))


def evaluate(evaluator: Evaluator, x: Vector) -> Point:
    """Return the parameters x with their loss."""
    residuals, _ = evaluator.linearise(x)
    loss = float(residuals @ residuals)
    return Point(loss if np.isfinite(loss) else np.inf, x)
