"""The variance of a stochastic-local volatility: Heston's fit to the chain, with its xi times the mixing."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import polars as pl

from jaxsir.calibration.parametrisation.mapping import ROOM
from jaxsir.calibration.parametrisation.space import Bounds, Fixed, ParameterSpace
from jaxsir.core.checks import NONNEGATIVE, as_real, require
from jaxsir.core.names import MIXING
from jaxsir.market.chains.quotes import curves_of
from jaxsir.models.base import Model
from jaxsir.models.equity.heston import Heston
from jaxsir.models.equity.stochastic_local_vol import VARIANCE_FIELDS, StochasticLocalVol

MIXING_ROW = "mixing"
"""The name of the mixing in a fit's table of parameters."""


def checked_mixing(model: Model, mixing: float | None) -> float | None:
    """Return the mixing of a stochastic-local volatility, or None for any other model."""
    if not isinstance(model, StochasticLocalVol):
        if mixing is not None:
            raise ValueError(f"mixing (--mixing) is for stochastic-local-vol, not {model.label}. Leave it out.")
        return None
    number = as_real(MIXING if mixing is None else mixing, "mixing")
    require(NONNEGATIVE, mixing=number)
    if number.ndim:
        raise ValueError(f"mixing has shape {number.shape}: it must be one number, usually between 0 and 1.")
    return float(number)


def unmixed(model: Any, table: pl.DataFrame, mixing: float = 1.0) -> tuple[Heston, Bounds | None]:
    """Return the Heston model behind a model's variance, at the deterministic rates of its quotes, and its bounds.

    The bounds leave room for the model's correlation with its rate.
    """
    rates, dividend = curves_of(table, float(model.spot))
    fields = {name: getattr(model, name) for name in VARIANCE_FIELDS} | {"xi": model.xi / mixing}
    heston = Heston(spot=model.spot, rates=rates, dividend=dividend, **fields)
    if model.rho_sr is None:
        return heston, None
    room = ROOM * math.sqrt(1 - float(model.rho_sr) ** 2)
    return heston, {"rho": (-room, room)}


def with_variance(
    model: Model, table: pl.DataFrame, fixed: Fixed | None, mixing: float, calibrate: Callable[..., Any]
) -> tuple[Model, list[str], Any]:
    """Return the model with its fitted and mixed variance, the names that are then all held, and Heston's fit.

    Args:
        calibrate: fits a starting model to the quotes of `table`, and takes `fixed` and `bounds`.
    """
    space = ParameterSpace(model, fixed, None)
    held = [name for name in space.known if name not in space.names]
    start, bounds = unmixed(space.model, table)
    bounds = None if "rho" in held else bounds
    heston = calibrate(start, fixed=[name for name in VARIANCE_FIELDS if name in held], bounds=bounds)
    fields = {name: getattr(heston.model, name) for name in VARIANCE_FIELDS} | {"xi": mixing * heston.model.xi}
    return space.model.replace(**fields), [*held, *VARIANCE_FIELDS], heston


def with_variance_rows(fit: Any, heston: Any, mixing: float) -> Any:
    """Return the fit of a leverage with the statuses and errors of Heston's fit, and with a row for the mixing.

    Both fits are of the class `Fit`, whose module imports this one.
    """
    scale = pl.when(pl.col("name") == "xi").then(mixing).otherwise(1.0)
    rows = heston.parameters.with_columns(pl.col("value", "stderr") * scale)
    row = pl.DataFrame([(MIXING_ROW, mixing, None, "fixed")], schema=rows.schema, orient="row")
    others = fit.parameters.filter(~pl.col("name").is_in(VARIANCE_FIELDS))
    note = (
        f"xi is that of Heston's fit times the mixing of {mixing:g}. Vanilla options cannot identify the mixing, so "
        "choose it (--mixing) from the prices of barriers or cliquets."
    )
    return dataclasses.replace(
        fit, parameters=pl.concat([rows, row, others]), correlations=heston.correlations, notes=(*fit.notes, note)
    )
