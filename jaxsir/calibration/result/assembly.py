"""The one place where a `Fit` is put together from a minimum."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.models.base import Model
from jaxsir.pricing.prices import accuracy_message


def assemble_fit(
    problem: CalibrationProblem,
    model: Model,
    prices: Float[np.ndarray, " quotes"],
    *,
    unreliable: int,
    loss: str,
    converged: bool,
    parameters: pl.DataFrame,
    correlations: pl.DataFrame,
    settings: FitSettings,
    cautions: Callable[[pl.DataFrame], list[str]],
    **columns: np.ndarray,
) -> Fit:
    """Return the `Fit` of a model, which keeps the source, the notes and the warnings of the problem's quotes.

    Args:
        prices: the model's prices of the quotes.
        unreliable: how many of those the method of the `settings` cannot vouch for.
        cautions: gives the warnings about this fit from its table of residuals.
        columns: further columns of that table.
    """
    residuals = problem.table.with_columns(model_price=prices, **problem.model_columns(prices), **columns)
    warnings = [*problem.record["warnings"], *cautions(residuals)]
    if unreliable:
        assert settings.method is not None
        warnings.append(accuracy_message(unreliable, len(residuals), settings.method))
    record: dict[str, Any] = problem.record | {"warnings": tuple(warnings)}
    return Fit(
        model=model,
        mse=float(np.mean((prices - problem.prices) ** 2)),
        loss=loss,
        converged=converged,
        parameters=parameters,
        correlations=correlations,
        residuals=residuals,
        _settings=settings,
        **record,
    )
