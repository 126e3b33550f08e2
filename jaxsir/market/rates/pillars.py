"""Tables with a row for each maturity."""

import datetime as dt
import re
from collections.abc import Collection

import numpy as np
import polars as pl

from jaxsir.market.rates.history import on_day
from jaxsir.market.rates.publishers import OPTIONMETRICS_HEADER
from jaxsir.market.rates.units import as_decimal_rates
from jaxsir.market.tables.cells import holds_dates, lookup, mostly_dates, parse_date_columns, parse_spans
from jaxsir.market.tables.dates import DAYS_PER_YEAR, UnknownOrderError, parse_tenor
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Column, Dialect, Header, as_chosen
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import BY_CONTENTS, BY_USER, Chosen, Vocabulary, column_flag
from jaxsir.market.tables.spare import Caution, warn_of_spare
from jaxsir.market.tables.table import Table, find_table
from jaxsir.models.rates.curve import ZeroCurve

_SPANS = ("days", "years", "months", "maturity")
"""From the most exact to the least. Dates go before them all."""
_TIMES = ("end_date", *_SPANS)
_AS_ZERO = "The rates are read as continuously compounded zero rates."
_CAUTIONS = [
    Caution(
        f"it suggests par or forward rates. {_AS_ZERO}",
        value=r"(?i)\b(swaps?|ois|irs|par|depo\w*|fut\w*|fra|forward)\b",
    ),
    Caution(f"it may give another convention. {_AS_ZERO}", "compound|daycount|basis|convention", r"(?i)^(?!cont)"),
    Caution("it may have to be added to the rates.", "spread|shift"),
]
_OF_ANY_CURVE = [
    Caution(
        "bare maturities are read as years. Write them as tenors, such as 3M.",
        value=r"(?i)^(d|dy|w|wk|m|mo|days?|weeks?|months?)$",
    ),
    Caution(
        "its rows are all taken as one curve. Keep those of one.",
        "currency|ccy|curve|country|index",
        r"^\D+$",
        if_varies=True,
    ),
]


class Curves(Dialect):
    vocabulary = Vocabulary(
        {
            "maturity": "maturity tenor term expiry time pillar",
            "end_date": "maturitydate enddate paymentdate pillardate expirydate",
            "years": "years t ttm tau maturityyears yearfraction",
            "months": "months",
            "days": "days daystomaturity maturitydays",
            "rate": "zerorate zerorates zcrate zero spotrate spotrates zeroyield rate rates yield r",
            "discount": "discount discounts discountfactor discountfactors df",
            "date": "date curvedate asof asofdate observationdate quotedate",
        },
        {
            "years": "(maturity|term|tenor|time|t)(in)?(years?|yrs)|yearfrac",
            "days": "(term|tenor|time)(in)?days?",
            "months": "(maturity|term|tenor|time)(in)?months?",
        },
    )

    def missing(self, found: Collection[str]) -> str | None:
        if not set(_TIMES).intersection(found):
            return "the maturity"
        return None if {"rate", "discount"}.intersection(found) else "the rate or the discount factor"

    def settle(self, named: list[Column], header: Header, log: Log) -> list[Column]:
        sample = header.sample
        named = [
            c._replace(meaning="end_date")
            if c.meaning == "maturity" and sample[str(c.place)].count() and mostly_dates(sample[str(c.place)])
            else c
            for c in named
        ]
        for place in header.unused(named):
            cells = sample[str(place)].drop_nulls()
            if len(cells) > 1 and np.mean([parse_tenor(cell) is not None for cell in cells]) > 0.8:
                named += [Column(place, "maturity", BY_CONTENTS)] * (cells.n_unique() > 1)
            elif holds_dates(cells) and not re.search("(?i)start|settle|fix|spot|update", header.name(place)):
                named.append(Column(place, "date", BY_CONTENTS))
        named = [_date_or_pillar(column, named, header) for column in named]
        return super().settle(as_chosen(as_chosen(named, _TIMES), ("rate", "discount")), header, log)


def _date_or_pillar(column: Column, named: list[Column], header: Header) -> Column:
    """A column of dates gives the day of the curve, unless every maturity has a date of its own."""
    if column.meaning != "date" or column.rank == BY_USER:
        return column
    spans = [str(c.place) for c in named if c.meaning in _TIMES] or [
        str(c.place) for c in named if c.meaning == "discount"
    ]
    rows = header.below.select(str(column.place), *spans[:1]).drop_nulls()
    own = len(rows) > 1 and spans and all(cells.n_unique() > max(0.8 * len(rows), 1) for cells in rows)
    return Column(column.place, "end_date", BY_CONTENTS) if own else column


def curve_from_pillars(
    grids: list[Grid], chosen: Chosen, date: dt.date | None, dayfirst: bool | None, log: Log
) -> ZeroCurve:
    table = find_table(grids, Curves(), chosen, log)
    cells, kind = table.cells, "discount" if "discount" in table.headers else "rate"
    kind = "rate" if "rate" in table.headers and not cells[kind].count() else kind
    spans = [name for name in _SPANS if name in table.headers]
    try:
        dates = parse_date_columns({x: cells[x] for x in ("date", "end_date") if x in table.headers}, dayfirst, log)
    except UnknownOrderError:
        if "date" in table.headers or not spans:
            raise
        log.note(f"{table.headers['end_date']!r} may have the day or the month first, and is not used.")
        dates = {}
    values = [name for name in ("rate", "discount") if name in table.headers]
    rows = cells.select(LINE, **dates, **parse_spans(cells, {name: name == "days" for name in spans}, values, log))
    if "months" in spans:
        in_years = lookup(cells["months"], parse_tenor, pl.Float64)
        rows = rows.with_columns(months=in_years.fill_null(rows["months"] / 12))
    if "maturity" in spans:
        rows = rows.with_columns(is_tenor=lookup(cells["maturity"], parse_tenor, pl.Float64).is_not_null())
    if "date" in dates and dates["date"].count():
        date = on_day(dates["date"], date, log)
        rows = rows.filter((pl.col("date") == date).fill_null(True))
    if "maturity" in spans and (rows["maturity"].fill_nan(None) > 100).any():
        log.note(f"The numbers in {table.headers['maturity']!r} are read as days.")
        rows = rows.with_columns(pl.col("maturity") / pl.when("is_tenor").then(1.0).otherwise(DAYS_PER_YEAR))
    elif spans == ["maturity"] and (rows["maturity"].fill_nan(None).filter(~rows["is_tenor"]) > 50).any():
        header = table.headers["maturity"]
        log.warn(f"The numbers in {header!r} are read as years. If they are days, pass {column_flag('days', header)}.")
    warn_of_spare(table, _OF_ANY_CURVE, log)

    rows = _usable(rows.with_columns(time=_times(rows, table, date, log), value=kind), kind, log)
    nodes = rows["time"].to_numpy()
    if kind == "rate":
        warn_of_spare(table, _CAUTIONS, log)
        log.note("The rates are taken as continuously compounded zero rates.")
        titles = " ".join(cell for title in table.titles for cell in title.cells)
        if re.search(r"(?i)\b(forward|fwd)", titles):
            log.warn(f"Its title speaks of forward rates. {_AS_ZERO}")
        if re.search(r"(?i)\bbps?\b", table.headers[kind]):
            log.note("The rates are in basis points.")
            return ZeroCurve(times=nodes, rates=rows["value"].to_numpy() / 1e4)
        if len(bad := rows.filter(pl.col("value").abs() >= 100)):
            raise log.error(
                f"the rate on line {bad[LINE][0]} is {bad['value'][0]:g}. For basis points, put (bp) in the header."
            )
        marked = "%" in table.headers[kind] and not cells[kind].str.contains("%", literal=True).any()
        vendor = {name.lower() for name in table.headers.values()} == OPTIONMETRICS_HEADER
        return ZeroCurve(times=nodes, rates=as_decimal_rates(rows["value"], "rates", marked, log, vendor).to_numpy())
    if len(bad := rows.filter(~pl.col("value").is_between(0, 2, closed="none"))):
        raise log.error(
            f"the discount factor on line {bad[LINE][0]} is {bad['value'][0]:g}. It must be per unit, as 0.95."
        )
    rates = -np.log(rows["value"].to_numpy()) / nodes
    if "rate" in values:
        _compare_rates(rates, rows, table, log)
    return ZeroCurve(times=nodes, rates=rates)


def _times(rows: pl.DataFrame, table: Table, date: dt.date | None, log: Log) -> pl.Series:
    """Years, from the most exact column. The others are compared with it."""
    found = {name: rows[name] for name in _SPANS if name in rows.columns and rows[name].is_finite().any()}
    if "end_date" in rows.columns and (start := _start(rows, found, table, date, log)):
        found = {"end_date": (rows["end_date"] - start).dt.total_days() / DAYS_PER_YEAR} | found
    if not found:
        return pl.Series([None] * len(rows), dtype=pl.Float64)
    (best, times), *others = found.items()
    for name, other in others:
        apart = ((times - other).abs() > (0.1 * times).clip(1.5 / DAYS_PER_YEAR)).fill_null(False) & other.is_finite()
        if (apart := apart & times.is_finite()).any():
            i = apart.arg_true()[0]
            log.warn(
                f"{table.headers[best]!r} and {table.headers[name]!r} disagree: on line {rows[LINE][i]} they give "
                f"{DAYS_PER_YEAR * times[i]:.0f} and {DAYS_PER_YEAR * other[i]:.0f} days. {table.headers[best]!r} is "
                f"used. To use the other, pass {column_flag(name, table.headers[name])} (columns=)."
            )
            break
    return times


def _start(
    rows: pl.DataFrame, spans: dict[str, pl.Series], table: Table, date: dt.date | None, log: Log
) -> dt.date | None:
    """The day from which the maturity dates count, or None to do without them."""
    dated, span = rows.drop_nulls("end_date").sort("end_date"), next(iter(spans), None)
    if dated.is_empty():
        return None
    first = dated.row(0, named=True)
    if any(first[name] == 0 for name in spans) or (
        first.get("discount") == 1 and not any(first[x] and first[x] > 0 for x in spans)
    ):
        if date is not None and abs((first["end_date"] - date).days) > 7:
            log.warn(
                f"The curve starts on {first['end_date']}, which is far from {date}. Its maturities count from there."
            )
        return first["end_date"]
    if span is None:
        if date is None:
            raise log.error("it gives maturity dates but not the date of the curve. Pass --date YYYY-MM-DD (date=).")
        return date
    used = f"{table.headers[span]!r} is used and not {table.headers['end_date']!r}"
    if date is None:
        log.note(f"The day of the curve is not known, so {used}. Pass --date (date=) to count exact days.")
        return None
    late = ((dated["end_date"] - date).dt.total_days() - DAYS_PER_YEAR * dated[span]).drop_nulls().drop_nans()
    if len(late) and abs(days := np.median(late[:3].to_numpy())) > 10:
        log.warn(
            f"The curve seems to be of {abs(days):.0f} days {'after' if days > 0 else 'before'} {date}, so {used}."
        )
        return None
    return date


def _usable(rows: pl.DataFrame, kind: str, log: Log) -> pl.DataFrame:
    usable = pl.col("time").is_finite() & (pl.col("time") >= 0) & pl.col("value").is_finite()
    if len(bad := rows.filter(~usable.fill_null(False))):
        log.warn(
            f"{len(bad)} rows have no usable maturity or {kind} and are left out, the first on line {bad[LINE][0]}."
        )
    rows = rows.filter(usable & ((pl.col("time") > 0) | (kind == "rate"))).unique(["time", "value"]).sort("time", LINE)
    if rows.is_empty():
        raise log.error(f"no row has both a maturity and a {kind}. Check the columns.")
    if len(twice := rows.filter(pl.col("time").is_duplicated())):
        raise log.error(f"lines {twice[LINE][0]} and {twice[LINE][1]} give two values for one maturity. Remove one.")
    return rows


def _compare_rates(rates: np.ndarray, rows: pl.DataFrame, table: Table, log: Log) -> None:
    """They may differ by their unit, and by what compounding or a par rate explains."""
    stated = rows["rate"].to_numpy()
    if not (known := np.isfinite(stated)).any():
        return
    gap = min(np.median(abs(stated[known] / unit - rates[known])) for unit in (1, 100))
    if gap > 0.002 + 0.1 * np.median(abs(rates)):
        log.warn(
            f"{table.headers['rate']!r} and {table.headers['discount']!r} disagree by about {gap:.1%} in the rate. "
            f"The discount factors are used. To use the rates, pass {column_flag('rate', table.headers['rate'])}."
        )
