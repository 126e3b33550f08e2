"""Run the whole pipeline, from a source to the `Quotes` of each of its days."""

import datetime as dt
import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxsir.market.chains.carry import GivenCarry
from jaxsir.market.chains.cleaning import clean
from jaxsir.market.chains.columns import Chains
from jaxsir.market.chains.conventions import apply_conventions
from jaxsir.market.chains.days import by_snapshot, calendar_of
from jaxsir.market.chains.dividends import given_dividend
from jaxsir.market.chains.expiries import unit_remedy, with_expiry
from jaxsir.market.chains.matrix import LEVELS
from jaxsir.market.chains.parsing import parse_values
from jaxsir.market.chains.quotes import AmericanChain, Quotes, curves_of
from jaxsir.market.chains.roots import of_one_underlying
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.market.chains.tickers import ticker_in_titles, ticker_of_chain
from jaxsir.market.chains.units import in_quote_currency
from jaxsir.market.chains.vendors import VENDORS
from jaxsir.market.rates.curves import given_curve
from jaxsir.market.tables.cells import distinct
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.sources import read_grids, source_name
from jaxsir.market.tables.table import FEW, find_table
from jaxsir.market.tables.unused import described
from jaxsir.models.rates.curve import ZeroCurve

_FEW_DAYS = 7.5  # below this, six hours more change a volatility by about 2% of itself or more


class ParsedChain:
    """A source that has been parsed, and may hold many days."""

    def __init__(self, source: object, settings: ReaderSettings) -> None:
        self.settings, self.log = settings, ReadingLog(source_name(source))
        for vendor in VENDORS:
            source = vendor.as_frame(source)
        log = self.log
        table = find_table(read_grids(source), Chains(), settings.columns, log)
        values = parse_values(table, settings.dayfirst, log)
        table.cells = table.cells.clear()
        self._ticker_in_titles = ticker_in_titles(table)
        self.headers, self.guessed_unit, self.last_trade = table.headers, values.guessed_unit, values.last_trade
        self.varying = [described(name, seen) for name, seen in table.spare.items() if 1 < len(seen) <= FEW]

        rows, no_strike = values.rows, ~pl.coalesce("strike", "moneyness").is_finite().fill_null(False)
        if (line := rows.select(pl.col(LINE).filter(no_strike).min()).item()) is not None:
            log.note(f"The first row with no readable strike is on line {line}.")
        rows = log.drop(rows, no_strike, "no readable strike")
        log.require_rows(rows)
        if {"years", "days"} & (settings.columns.names.keys() - settings.columns.optional):
            rows = rows.with_columns(timed=True)
        rows = by_snapshot(rows, log)
        self._calendar = calendar_of(rows, self.headers, log)
        self.moved = self._calendar.moved
        rows = apply_conventions(rows, table, log)
        self.rows = rows.with_columns(pl.col("date").replace(self.moved)) if self.moved else rows
        self.days: list[dt.date] = distinct(self.rows, "date")

    def keep_day(self, date: dt.date | None) -> dt.date | None:
        """Narrow `rows` to one day, and return that day, or None if it is unknown. `date` is the user's choice."""
        days, log = self.days, self.log
        if not days and date is None and self.last_trade is not None:
            log.warn(f"The date is taken from the latest trade, {self.last_trade}. Pass --date (date=) to set it.")
            return self.last_trade
        if len(days) <= 1:
            return date or self._report_date(next(iter(days), None), log)
        if date is not None and date not in days:
            date = self.moved.get(date)
        if date not in days:
            raise log.error(
                f"it holds {len(days)} days, from {days[0]} to {days[-1]}. Pick one of them with --date (date=)."
            )
        self.rows = log.drop(self.rows, pl.col("date").ne_missing(date), "quoted on another day")
        return self._report_date(date, log)

    def _report_date(self, date: dt.date | None, log: ReadingLog) -> dt.date | None:
        """Log any reason to question the day of the quotes, such as a market that was shut, and return that day."""
        for shut in (day for day, earlier in self.moved.items() if earlier == date):
            (log.note if self._calendar.is_sure else log.warn)(
                f"The market was shut at the quotes' time on {shut:%A} {shut}, so the prices are taken as those of "
                f"{date}. If it was open, pass --date (date=)."
            )
        if date in self._calendar.if_in_us:
            log.warn(
                f"Nothing shows where these options trade, so the date {date} stands. US markets were shut at the "
                f"quotes' time, so for US options pass the day {self._calendar.if_in_us[date]} as --date (date=)."
            )
        return date

    def by_day(self) -> Iterator[tuple[dt.date, pl.DataFrame]]:
        """Yield each day with its rows. Raise if the quotes have no date."""
        if len(self.days) > 1:
            dated = self.log.drop(self.rows, pl.col("date").is_null(), "no readable date")
            yield from ((day, rows) for (day,), rows in dated.group_by("date", maintain_order=True))
        elif day := self.keep_day(None):
            yield day, self.rows
        else:
            raise self.log.error("a panel needs the date of the quotes, and there is none. Add a date column.")

    def log_for(self, day: dt.date) -> ReadingLog:
        """Return a separate log for one day, with what there is to say about its date."""
        log = self.log.trial()
        self._report_date(day, log)
        if len(self.days) > 1:
            log.source += f" ({day})"
        return log

    def quotes(
        self,
        rows: pl.DataFrame,
        day: dt.date | None,
        log: ReadingLog,
        *,
        spot: float | None = None,
        expiry: object = None,
    ) -> Quotes:
        """Return the clean `Quotes` of one day's parsed rows. `spot` and `expiry` override the file."""
        rates = given_curve(self.settings.curve, "curve", day, log)
        yields = given_dividend(self.settings.dividend, day, log)
        before_close = self._calendar.before_close.get(day, 0.0) if day else 0.0
        rows = with_expiry(of_one_underlying(rows, log), day, expiry, self.headers, log, before_close)
        underlying = ticker_of_chain(rows, self._ticker_in_titles)
        self._check_time_of_day(rows, day, log)
        spot = self._spot_in_file(rows, log) if spot is None else float(spot)
        rows, spot = in_quote_currency(self._with_absolute_strikes(rows, spot, log), spot, log)
        table, carried = clean(rows, GivenCarry(spot, rates, yields, self.settings.american), self.varying, log)
        spot, american = carried.spot, None
        if table["american"].any():
            stock, has_known_dividends = carried.stock, yields is not None
            american = AmericanChain(
                table, stock.spot, carried.has_known_discounts, has_known_dividends, stock.dividends
            )
        self._check_scale(table, spot, yields is None, log)

        curve, dividend = curves_of(table, spot)
        return Quotes(
            table=table.drop("american"),
            spot=spot,
            date=day,
            curve=rates if isinstance(rates, ZeroCurve) else curve,
            dividend=dividend,
            dropped=dict(log.dropped),
            notes=tuple(log.notes),
            warnings=tuple(log.warnings),
            source=log.source,
            underlying=underlying,
            _american=american,
        )

    def _check_time_of_day(self, rows: pl.DataFrame, day: dt.date | None, log: ReadingLog) -> None:
        """Warn if hours that cannot be counted are a sizeable part of the nearest expiry."""
        if day is None or (time := self._calendar.early.get(day)) is None:
            return
        days = pl.col("expiry") * DAYS_PER_YEAR
        if rows.select((days.is_between(0.5, _FEW_DAYS) & ((days - days.round()).abs() < 1e-6)).any()).item():
            log.warn(
                f"The quotes are stamped {time:%H:%M}, but this market's hours are not known, so whole days are "
                "counted. That overstates the volatilities of the first week. Give the exact times to expiry in a "
                "column, and pass --column years=NAME or --column days=NAME (columns=)."
            )

    def _spot_in_file(self, rows: pl.DataFrame, log: ReadingLog) -> float | None:
        """Return the median spot in the file's columns, else in its titles, else None. Raise if it varies over 5%."""
        for name in ("spot", "title_spot"):
            spots = pl.col(name).fill_nan(None).filter(pl.col(name) > 0, pl.col("expiry") > 0)
            low, middle, high = rows.select(low=spots.min(), middle=spots.median(), high=spots.max()).row(0)
            if middle is not None:
                break
        else:
            return None
        if high > 1.05 * low:
            raise log.error(
                f"its spot runs from {low:g} to {high:g}, so it seems to mix days or underlyings. "
                "Keep the rows of one, or pass --spot (spot=)."
            )
        if high > low:
            log.note(f"The spot runs from {low:g} to {high:g}; the median is used.")
        return float(middle)

    def _with_absolute_strikes(self, rows: pl.DataFrame, spot: float | None, log: ReadingLog) -> pl.DataFrame:
        """Return the rows with strikes that are fractions or percentages of the spot converted to prices."""
        relative = "moneyness" in self.headers and "strike" not in self.headers
        if not (relative or self.headers.get("strike") == LEVELS):
            return rows
        if spot is None:
            if relative:
                raise log.error(
                    "its strikes are relative. Pass --curve (curve=), --spot (spot=), --dividend (dividend=)."
                )
            return rows
        levels = rows.select(pl.coalesce("moneyness", "strike")).to_series().to_numpy()
        if not relative:
            if not (levels.min() < 100 < levels.max() <= 400) or levels.min() <= spot <= levels.max():
                return rows
            log.note("The levels surround 100 and not the spot, so they are percentages of the spot.")
        return rows.with_columns(strike=levels * spot / (100 if np.median(levels) > 10 else 1))

    def _check_scale(self, quotes: pl.DataFrame, spot: float, implied_forwards: bool, log: ReadingLog) -> None:
        """Raise or warn if the clean quotes show that the spot or some unit is wrong.

        The spot is compared with the nearest forward only if `implied_forwards`, that is, if no dividend was given.
        """
        nearest = quotes.row(0, named=True)
        prepaid = nearest["forward"] * nearest["discount"]
        if implied_forwards and abs(math.log(prepaid / spot)) > 0.1 + 0.2 * nearest["expiry"]:
            raise log.error(
                f"the spot is {spot:g}, but the options point to about {prepaid:.5g}. "
                "Check it, or pass --spot (spot=). If a large dividend is due, pass --dividend (dividend=)."
            )
        central = quotes.select("strike", "forward", "implied_vol").bottom_k(
            9, by=(pl.col("strike") / pl.col("forward")).log().abs()
        )
        ratio = min(central["strike"] / central["forward"], key=lambda x: abs(math.log(x)))
        if not 1 / 3 < ratio < 3:
            raise log.error(
                f"the nearest strike is {ratio:.3g} times the forward. Check their units, and --spot (spot=)."
            )
        vol = float(np.median(central["implied_vol"].to_numpy()))
        if self.guessed_unit and not 0.03 <= vol <= 2.5:
            header = self.headers.get("expiry") or self.headers["time"]
            raise log.error(
                f"with {header!r} read as {self.guessed_unit}, volatilities are about {vol:.1%}. {unit_remedy(header)}"
            )
        if vol < 0.04 and nearest["expiry"] > 5 and (name := self.headers.get("years")):
            log.warn(f"With {name!r} read as years, volatilities are about {vol:.1%}. {unit_remedy(name)}")
        elif not 0.01 <= vol <= 5:
            log.warn(
                f"Volatilities at the money are about {vol:.2%}. Check that prices and strikes have the same unit."
            )
