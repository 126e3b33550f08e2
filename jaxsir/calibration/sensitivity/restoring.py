"""Sets up the loss of a finished fit again from its tables, so that fresh and saved fits differentiate alike."""

from typing import Any

import polars as pl

from jaxsir.calibration.residuals.problems import problem_of_fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.minimum import Minimum, ParametricMinimum
from jaxsir.calibration.surface.composite import leverage_minimum
from jaxsir.calibration.surface.sensitivity import SurfaceMinimum
from jaxsir.models.component import Part

_MOST_GAIN = 0.01  # the share of the loss that one more step may remove, if the settings are assumed


def restored_minimum(
    model: Any, residuals: pl.DataFrame, parameters: pl.DataFrame, loss: str, settings: FitSettings | None
) -> Minimum:
    """Return the minimum of the loss that a converged fit reached.

    Args:
        settings: None for a file that does not record them. The defaults are then assumed, and checked.
    """
    if Part.CASH_DIVIDENDS in model.parts:
        raise ValueError(
            "The risk to the quotes is not known under cash dividends. Fit again with refine_exercise=False."
        )
    assumed = settings or FitSettings()
    problem = problem_of_fit(model, residuals, assumed.curve)
    minimum: Minimum
    if Part.SURFACE in model.parts and model.equity_dynamics.factors:
        minimum = leverage_minimum(problem, parameters, assumed)
    elif Part.SURFACE in model.parts:
        minimum = SurfaceMinimum.of(problem, assumed)
    else:
        minimum = ParametricMinimum.of(problem, parameters, loss, assumed)
    if settings is None and not minimum.remaining_gain() < _MOST_GAIN:
        raise ValueError(
            "This fit is no minimum of the default loss, and its file does not record the weights, `robust` or "
            "`previous` that it was made with. Fit and save it again to get its risk to the quotes."
        )
    return minimum
