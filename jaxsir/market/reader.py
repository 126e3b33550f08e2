"""`read_quotes`: the whole pipeline, from a file to `Quotes`."""

import copy
import datetime as dt
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxsir.market.carry import Given
from jaxsir.market.cleaning import clean
from jaxsir.market.conventions import apply_conventions
from jaxsir.market.curves import given_curve
from jaxsir.market.dates import as_date
from jaxsir.market.dividends import given_dividend
from jaxsir.market.expiries import unit_remedy, with_expiry
from jaxsir.market.grid import LINE
from jaxsir.market.layout import find_table
from jaxsir.market.log import Log
from jaxsir.market.matrix import find_matrix
from jaxsir.market.quotes import Quotes
from jaxsir.market.sources import read_grids, source_name
from jaxsir.market.style import as_style
from jaxsir.market.titles import title_spot
from jaxsir.market.values import parse_values
from jaxsir.market.vocabulary import OPTIONS
from jaxsir.models.rates.curve import ZeroCurve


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
    exercise: str | None = None,
) -> Quotes:
    """Read one day's option chain. Every keyword is optional and overrides the file.

    Args:
        source: a path, or a pandas or polars frame. docs/files.md lists the formats and layouts.
        date: the day of the quotes. In a file of many days it picks one.
        expiry: a date, a tenor such as "30d", or years, for a file that holds a single expiry.
        curve: a `ZeroCurve`, a rate or a curve file, for the discount factors. By default they come from parity.
        dividend: one yield, a `ZeroCurve` of yields, `CashDividends`, or a file of yields or of ex-dates and amounts,
            for the forwards. By default they come from parity.
        columns: the file's name for each meaning that is not recognised, as in {"strike": "Basispreis"}.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
        exercise: "american" or "european". By default it is inferred. American quotes become European equivalents.

    Returns:
        `Quotes`, whose `.notes`, `.warnings` and `.dropped` say what was inferred, assumed and left out.
    """
    if spot is not None and (isinstance(spot, str) or not 0 < spot < math.inf):
        raise ValueError(f"spot is {spot!r}: it must be a number above zero.")
    chain = Chain(source, columns, dayfirst, as_style(exercise))
    rows, day = chain.on_day(None if date is None else as_date(date, "date"))
    quotes = chain.quotes(rows, day, chain.log, spot=spot, expiry=expiry, curve=curve, dividend=dividend)
    chain.log.emit()
    return quotes


class Chain:
    """A source that has been parsed, and may hold many days."""

    def __init__(
        self, source: Any, columns: Mapping[str, str] | None, dayfirst: bool | None, american: bool | None
    ) -> None:
        self.dayfirst, self.american = dayfirst, american
        self.log = log = Log(source_name(source))
        self.table = find_table(read_grids(source), OPTIONS, columns or {}, _missing, log, otherwise=find_matrix)
        values = parse_values(self.table, dayfirst, log)
        self.guessed_unit, self.last_trade = values.guessed_unit, values.last_trade
        no_strike = ~pl.coalesce("strike", "moneyness").is_finite().fill_null(False)
        if len(skipped := values.rows.filter(no_strike)):
            log.note(f"The first row with no readable strike is on line {skipped[LINE][0]}.")
        rows = log.drop(values.rows, no_strike, "no readable strike")
        log.require_rows(rows)
        self.rows = apply_conventions(rows, self.table, log)
        self.days: list[dt.date] = self.rows["date"].drop_nulls().unique().sort().to_list()

    def on_day(self, date: dt.date | None) -> tuple[pl.DataFrame, dt.date | None]:
        days, log = self.days, self.log
        if not days and date is None and self.last_trade is not None:
            log.warn(f"The date is taken from the latest trade, {self.last_trade}. Pass --date (date=) to set it.")
            return self.rows, self.last_trade
        if len(days) <= 1:
            return self.rows, date or next(iter(days), None)
        if date not in days:
            raise log.error(
                f"it holds {len(days)} days, from {days[0]} to {days[-1]}. Pick one of them with --date (date=)."
            )
        return log.drop(self.rows, pl.col("date").ne_missing(date), "quoted on another day"), date

    def by_day(self) -> Iterator[tuple[dt.date, pl.DataFrame]]:
        if len(self.days) > 1:
            dated = self.log.drop(self.rows, pl.col("date").is_null(), "no readable date")
            yield from ((day, rows) for (day,), rows in dated.group_by("date", maintain_order=True))
            return
        rows, day = self.on_day(None)
        if day is None:
            raise self.log.error("a panel needs the date of the quotes, and there is none. Add a date column.")
        yield day, rows

    def log_for(self, day: dt.date) -> Log:
        log = copy.deepcopy(self.log)
        if len(self.days) > 1:
            log.source += f" ({day})"
        return log

    def quotes(
        self,
        rows: pl.DataFrame,
        day: dt.date | None,
        log: Log,
        *,
        spot: float | None = None,
        expiry: Any = None,
        curve: Any,
        dividend: Any,
    ) -> Quotes:
        rates, yields = given_curve(curve, "curve", day, log), given_dividend(dividend, day, self.dayfirst, log)
        rows = with_expiry(rows, day, expiry, log)
        spot = self._spot(rows.filter(pl.col("expiry") > 0), log) if spot is None else float(spot)
        table, spot = clean(self._with_strikes(rows, spot, log), Given(spot, rates, yields, self.american), log)
        self._check_scale(table, spot, yields is None, log)

        nodes = table.unique("expiry").sort("expiry")
        times, discounts, forwards = (nodes[name].to_numpy() for name in ("expiry", "discount", "forward"))
        return Quotes(
            table=table,
            spot=spot,
            date=day,
            curve=rates if isinstance(rates, ZeroCurve) else ZeroCurve(times=times, rates=-np.log(discounts) / times),
            dividend=ZeroCurve(times=times, rates=-np.log(discounts * forwards / spot) / times),
            dropped=dict(log.dropped),
            notes=tuple(log.notes),
            warnings=tuple(log.warnings),
            source=log.source,
        )

    def _spot(self, rows: pl.DataFrame, log: Log) -> float | None:
        spots = rows["spot"].to_numpy()
        if len(spots := spots[spots > 0]) == 0:
            return title_spot(self.table.titles)
        if spots.max() > 1.05 * spots.min():
            raise log.error(
                f"its spot runs from {spots.min():g} to {spots.max():g}, so it seems to mix days or underlyings. "
                "Keep the rows of one, or pass --spot (spot=)."
            )
        if spots.max() > spots.min():
            log.note(f"The spot runs from {spots.min():g} to {spots.max():g}; the median is used.")
        return float(np.median(spots))

    def _with_strikes(self, rows: pl.DataFrame, spot: float | None, log: Log) -> pl.DataFrame:
        names = rows.select(pl.coalesce("underlying", "root").str.strip_prefix("^").str.strip_suffix("W")).to_series()
        names = names.drop_nulls().unique().sort()
        if rows["underlying"].is_not_null().any() and len(names) > 1:
            raise log.error(f"it mixes the underlyings {', '.join(names.head(5))}. Keep the rows of one.")
        if not self.table.is_matrix or spot is None:  # without a spot, the next stage asks for one
            return rows
        levels = rows.select(pl.coalesce("moneyness", "strike")).to_series().to_numpy()
        if rows["moneyness"].is_null().all():
            if not (levels.min() < 100 < levels.max() <= 400) or levels.min() <= spot <= levels.max():
                return rows
            log.note("The levels surround 100 and not the spot, so they are percentages of the spot.")
        return rows.with_columns(strike=levels * spot / (100 if np.median(levels) > 10 else 1))

    def _check_scale(self, quotes: pl.DataFrame, spot: float, own_forwards: bool, log: Log) -> None:
        """Refuse a result that shows some unit to be wrong."""
        nearest = quotes.row(0, named=True)
        prepaid = nearest["forward"] * nearest["discount"]
        if own_forwards and abs(math.log(prepaid / spot)) > 0.1 + 0.2 * nearest["expiry"]:
            raise log.error(
                f"the spot is {spot:g}, but the options point to about {prepaid:.5g}. "
                "Check it, or pass --spot (spot=). If a large dividend is due, pass --dividend (dividend=)."
            )
        central = quotes.sort((pl.col("strike") / pl.col("forward")).log().abs()).head(9)
        if not 1 / 3 < (ratio := central["strike"][0] / central["forward"][0]) < 3:
            raise log.error(
                f"the nearest strike is {ratio:.3g} times the forward. Check their units, and --spot (spot=)."
            )
        vol = float(np.median(central["implied_vol"].to_numpy()))
        if self.guessed_unit and not 0.03 <= vol <= 2.5:
            header = self.table.headers.get("expiry") or self.table.headers["time"]
            raise log.error(
                f"with {header!r} read as {self.guessed_unit}, volatilities are about {vol:.1%}. {unit_remedy(header)}"
            )
        if not 0.01 <= vol <= 5:
            log.warn(
                f"Volatilities at the money are about {vol:.2%}. Check that prices and strikes have the same unit."
            )


def _missing(found: Collection[str]) -> str | None:
    if not {"strike", "symbol"}.intersection(found):
        return "the strike"
    if not {"price", "last", "settle", "implied_vol"}.intersection(found) and not {"bid", "ask"}.issubset(found):
        return "the price (or bid and ask, or implied_vol)"
    return None
