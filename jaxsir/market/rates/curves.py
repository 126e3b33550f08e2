"""Defines `read_curve`, which turns a table of zero rates, par rates or discount factors into a `ZeroCurve`."""

import datetime as dt
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsir.core.files import Source
from jaxsir.market.rates.conventions import Conventions
from jaxsir.market.rates.history import curve_from_history
from jaxsir.market.rates.pillars import CurveDialect, curve_from_pillars
from jaxsir.market.rates.units import parse_rate
from jaxsir.market.tables.companion import Companion
from jaxsir.market.tables.dates import as_date
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.header import find_header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen
from jaxsir.market.tables.sources import read_grids, source_name
from jaxsir.models.base import Model, RateModel
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.flat import as_curve


def read_curve(
    source: Source,
    *,
    date: dt.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    kind: str | None = None,
    basis: int | None = None,
    period: float | str | None = None,
) -> ZeroCurve:
    """Read a zero curve from a path or a frame. docs/files.md lists the layouts.

    Args:
        source: a path, or a pandas or polars frame.
        date: the day of the curve, if the file holds many. A day without rates takes the last one before it.
        columns: the file's name for "maturity", "end_date", "years", "months", "days", "rate", "zero", "par",
            "bid", "ask", "discount", "period", "basis" or "date".
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
        kind: "zero", "par" or "discount", where the file does not say. Par rates are bootstrapped.
        basis: for par swaps, the days of a year's accrual, 360 or 365. The default is that of the index which
            the file names, such as 360 for SOFR, or else 365 with a warning.
        period: for par swaps, the time between fixed payments, in years or as a tenor. The default is a year.

    Returns:
        A `ZeroCurve` of continuously compounded decimals.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> swaps = pl.DataFrame({"maturity": ["1Y", "2Y", "5Y"], "rate": ["3.0%", "3.2%", "3.5%"]})
        >>> print(js.zero_rate(js.read_curve(swaps, kind="par", basis=365), [1.0, 5.0]).round(5))
        [0.02956 0.03455]
    """
    log, day = ReadingLog(source_name(source)), None if date is None else as_date(date, "date")
    given = Conventions.of(kind=kind, basis=basis, period=period)
    curve = curve_from(day, given, read_grids(source), Chosen(columns or {}), dayfirst, log)
    log.emit()
    return curve


def given_curve(
    value: Any, name: str, date: dt.date | None, log: ReadingLog, basis: int | None = None
) -> RateModel | None:
    """Return a reader's `curve` or `dividend` argument as a rate model, or None if it is not given.

    The value is a model, a number, or a file to read at the quotes' date. A file's own options may give its `kind` and
    its `basis`. That basis takes precedence over the argument `basis`, which belongs to the quotes.
    """
    if value is None:
        return None
    if isinstance(value, Companion):
        given = Conventions.of(**value.options | {"basis": value.options.get("basis") or basis})
        value = value.read(functools.partial(curve_from, date, given), log)
    elif not isinstance(value, Model) and np.ndim(value) == 0:
        value = parse_rate(value, name, log)
    if (curve := as_curve(value, name)).shape:
        raise ValueError(f"{name} has shape {curve.shape}: it must be one number or one ZeroCurve.")
    return curve


def curve_from(
    date: dt.date | None, given: Conventions, grids: list[Grid], chosen: Chosen, dayfirst: bool | None, log: ReadingLog
) -> ZeroCurve:
    """Return the curve of one day, from grids that have either a row for each day or a row for each maturity."""
    if not chosen.names.keys() - {"date"}:
        read = functools.partial(curve_from_history, grids, chosen.names.get("date"), date, dayfirst, given, log)
        history = read()
        # A table with a row for each maturity may also have headers such as "Euribor 6M", so it is tried first.
        if history is None and all(find_header(grid, CurveDialect(), chosen, log.trial()).problem for grid in grids):
            history = read(labelled=True)
        if history is not None:
            return history
    return curve_from_pillars(grids, chosen, date, dayfirst, given, log)
