"""`read_quotes`: the whole pipeline, from a file to `Quotes`."""

import datetime as dt
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.market.carry import Given
from jaxsir.market.cleaning import clean
from jaxsir.market.curves import given_curve
from jaxsir.market.dates import as_date
from jaxsir.market.grid import LINE, read_grid, source_name
from jaxsir.market.layout import Table, find_table
from jaxsir.market.log import Log
from jaxsir.market.quotes import Quotes
from jaxsir.market.titles import title_spot
from jaxsir.market.values import parse_values, unit_remedy, with_expiry
from jaxsir.market.vocabulary import OPTIONS
from jaxsir.models.rates.curve import ZeroCurve

EXPIRY_COLUMNS = {"expiry", "years", "days", "time", "symbol"}
TYPE_COLUMNS = {"type", "is_call", "is_put", "symbol"}


def read_quotes(
    source: Any,
    *,
    spot: float | None = None,
    date: dt.date | str | None = None,
    expiry: dt.date | str | float | None = None,
    curve: Any = None,
    dividend: Any = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> Quotes:
    """Read one day's option chain. Every keyword is optional and overrides the file.

    Args:
        source: a path, or a pandas or polars frame. docs/files.md lists the layouts.
        date: the day of the quotes. In a file of many days it picks one.
        expiry: a date, a tenor such as "30d", or years, for a file that holds a single expiry.
        curve: a `ZeroCurve`, a rate or a curve file, for the discount factors. By default they come from parity.
        dividend: a `ZeroCurve` of yields or one yield, for the forwards. By default they come from parity.
        columns: the file's name for each meaning that is not recognised, as in {"strike": "Basispreis"}.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.

    Returns:
        `Quotes`, whose `.notes`, `.warnings` and `.dropped` say what was inferred, assumed and left out.
    """
    log = Log(source_name(source))
    table = find_table(read_grid(source), OPTIONS, columns or {}, _missing, log)
    found = set(table.cells.columns)
    if expiry is None and not found & EXPIRY_COLUMNS:
        raise log.error("it has no expiry column. Pass --expiry (expiry=), or name one with --column expiry=NAME.")
    if found & {"bid", "price", "last"} and not found & TYPE_COLUMNS:
        raise log.error("nothing says which options are calls. Add a type column, or pass --column type=NAME.")

    values = parse_values(table, dayfirst, log)
    no_strike = pl.col("strike").is_null() | pl.col("strike").is_nan()
    if len(skipped := values.rows.filter(no_strike)):
        log.note(f"The first row with no readable strike is on line {skipped[LINE][0]}.")
    rows = log.drop(values.rows, no_strike, "no readable strike")
    log.require_rows(rows)
    rows, day = _one_day(rows, None if date is None else as_date(date, "date"), log)
    if len(names := rows["underlying"].drop_nulls().str.replace(r"^\^|W$", "").unique().sort()) > 1:
        raise log.error(f"it mixes the underlyings {', '.join(names.head(5))}. Keep the rows of one.")
    rows = with_expiry(rows, day, expiry, log)
    rates, yields = given_curve(curve, "curve", day, log), given_curve(dividend, "dividend", day, log)
    given = Given(_spot(spot, rows.filter(pl.col("expiry") > 0), table, log), rates, yields)
    clean_table, level = clean(rows, given, log)
    _check_scale(clean_table, level, values.guessed_unit, table, log)

    nodes = clean_table.unique("expiry").sort("expiry")
    times, discounts, forwards = (nodes[name].to_numpy() for name in ("expiry", "discount", "forward"))
    log.emit()
    return Quotes(
        table=clean_table,
        spot=level,
        date=day,
        curve=rates if isinstance(rates, ZeroCurve) else ZeroCurve(times=times, rates=-np.log(discounts) / times),
        dividend=ZeroCurve(times=times, rates=-np.log(discounts * forwards / level) / times),
        dropped=dict(log.dropped),
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        source=log.source,
    )


def _missing(found: Collection[str]) -> str | None:
    if not {"strike", "symbol"}.intersection(found):
        return "the strike"
    if not {"price", "last", "implied_vol"}.intersection(found) and not {"bid", "ask"}.issubset(found):
        return "the price (or bid and ask, or implied_vol)"
    return None


def _one_day(rows: pl.DataFrame, date: dt.date | None, log: Log) -> tuple[pl.DataFrame, dt.date | None]:
    days = rows["date"].drop_nulls().unique().sort().to_list()
    if len(days) <= 1:
        return rows, date or next(iter(days), None)
    if date not in days:
        raise log.error(
            f"it holds {len(days)} days, from {days[0]} to {days[-1]}. Pick one of them with --date (date=)."
        )
    return log.drop(rows, pl.col("date").ne_missing(date), "quoted on another day"), date


def _spot(spot: float | None, rows: pl.DataFrame, table: Table, log: Log) -> float | None:
    if spot is not None:
        if isinstance(spot, str) or not 0 < spot < math.inf:
            raise ValueError(f"spot is {spot!r}: it must be a number above zero.")
        return float(spot)
    spots = rows["spot"].to_numpy()
    if len(spots := spots[spots > 0]) == 0:
        return title_spot(table.titles)
    if spots.max() > 1.05 * spots.min():
        raise log.error(
            f"its spot runs from {spots.min():g} to {spots.max():g}, so it seems to mix days or underlyings. "
            "Keep the rows of one, or pass --spot (spot=)."
        )
    if spots.max() > spots.min():
        log.note(f"The spot runs from {spots.min():g} to {spots.max():g}; the median is used.")
    return float(np.median(spots))


def _check_scale(quotes: pl.DataFrame, spot: float, guessed_unit: str | None, table: Table, log: Log) -> None:
    """Refuse a result that shows some unit to be wrong."""
    nearest = quotes.row(0, named=True)
    prepaid = nearest["forward"] * nearest["discount"]
    if abs(math.log(prepaid / spot)) > 0.1 + 0.2 * nearest["expiry"]:
        raise log.error(
            f"the spot is {spot:g}, but the options point to about {prepaid:.5g}. Check it, or pass --spot (spot=)."
        )
    central = quotes.sort((pl.col("strike") / pl.col("forward")).log().abs()).head(9)
    vol = float(np.median(central["implied_vol"].to_numpy()))
    if guessed_unit and not 0.03 <= vol <= 2.5:
        header = table.headers.get("expiry") or table.headers["time"]
        raise log.error(
            f"with {header!r} read as {guessed_unit}, volatilities are about {vol:.1%}. {unit_remedy(header)}"
        )
