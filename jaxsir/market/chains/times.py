"""Parse the day and moment of each quote and its expiry, from columns, symbols and titles."""

import dataclasses
import datetime as dt
import re
from collections.abc import Mapping

import polars as pl

from jaxsir.market.chains.expiries import unit_remedy
from jaxsir.market.chains.titles import title_date, title_expiry, title_section, title_stamp
from jaxsir.market.chains.vocabulary import SPANS
from jaxsir.market.tables.cells import Stamps, distinct, lookup, split_stamps
from jaxsir.market.tables.dates import (
    DAYS_PER_YEAR,
    is_us_zone,
    parse_dates,
    parse_month,
    parse_tenor,
    readings,
    utc_offset,
)
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.numbers import blank_missing
from jaxsir.market.tables.table import Table


@dataclasses.dataclass
class Times:
    """The parsed dates and times of a table. `guessed_unit` and `last_trade` are passed on to `Values`."""

    columns: dict[str, pl.Expr]
    """The columns date; moment (in Unix seconds, as if a stamp without a zone were in UTC), offset (of its zone, in
    seconds) and us_zone; expiry_date and month_only (whether its day is assumed); span (the years to expiry where the
    file gives those) and timed (whether the span is to be trusted over the dates)."""
    guessed_unit: str | None
    last_trade: dt.date | None


def first_of(dtype: pl.DataType | type[pl.DataType], *columns: pl.Series | None) -> pl.Expr:
    """Return each row's first value that is not null among the columns. A column of one value stands for all rows."""
    given = [pl.lit(x[0], dtype) if len(x) == 1 else pl.lit(x) for x in columns if x is not None and x.count()]
    if not given:
        return pl.lit(None, dtype)
    return pl.coalesce(given) if len(given) > 1 else given[0]


def parse_times(
    table: Table,
    numbers: Mapping[str, pl.Series],
    symbols: Mapping[str, pl.Series],
    dayfirst: bool | None,
    log: ReadingLog,
) -> Times:
    """Return the dates and times of a table, given its parsed `numbers` by meaning and the columns of its `symbols`.

    All the dates are parsed together, so that any one of them can settle the order of day and month.
    """
    cells, in_symbols = table.cells, symbols.get("expiry_date")
    texts = {"expiry": cells.get_column("expiry_date", default=None)}
    clock = sections = None
    if "date" in cells.columns and blank_missing(cells["date"].unique()).count():
        clock = split_stamps(cells["date"])
        texts["date"] = clock.day
    else:
        texts["stamp"] = table.stated(title_stamp, pl.String, everywhere=True)
        texts["trade"] = split_stamps(cells["last_trade"]).day if "last_trade" in cells.columns else None
        sections = table.stated(lambda title: getattr(title_section(title), "date", None), pl.Date, everywhere=True)
    span, guessed = _years_to_expiry(table, numbers, log)
    headed = months = None
    if texts["expiry"] is None and (in_symbols is None or not in_symbols.count()):
        headed = table.stated(lambda title: getattr(title_section(title), "expiry", None), pl.Date)
        texts["expiry"] = table.stated(title_expiry, pl.String)
        if texts["expiry"] is None and headed is None and span is None and "expiry_month" in cells.columns:
            months = lookup(cells["expiry_month"], _third_friday, pl.Date)
        elif texts["expiry"] is None and headed is None and span is None:
            texts["expiry"] = _bare_dates(table, "expiries", log)

    known = []
    if texts["expiry"] is not None and in_symbols is not None:
        known = pl.DataFrame({"text": texts["expiry"], "date": in_symbols}).drop_nulls().unique().rows()
    if (stamps := texts.get("stamp")) is not None and sections is not None:
        known += [(text, day) for text in stamps.drop_nulls().unique() for day in sections.drop_nulls().unique()]
    if span is not None and texts["expiry"] is not None and (starts := texts.get("date")) is not None:
        known += _dates_settled_by_spans(pl.DataFrame({"start": starts, "end": texts["expiry"], "span": span}))
    given = {name: column for name, column in texts.items() if column is not None}
    written = [text for column in given.values() for text in column.drop_nulls().unique(maintain_order=True)]
    dates = parse_dates(written, dayfirst, log, known)
    days = {name: lookup(column, dates.get, pl.Date) for name, column in given.items()}
    if stamps is not None:
        clock = split_stamps(stamps)
    elif sections is not None:
        log.note("The date comes from the days to expiry in the headings.")
    expiry = first_of(pl.Date, days.get("expiry"), in_symbols, headed, months)
    if not {"date", "stamp"} & days.keys() and sections is None:
        sections = _days_of_sheets(table, expiry, dayfirst, log)

    date = first_of(pl.Date, days.get("date"), days.get("stamp"), sections)
    columns = {
        "date": date,
        **_moments(table, date, clock, log),
        "month_only": pl.lit(months is not None),
        "expiry_date": expiry,
        "span": first_of(pl.Float64, span),
        "timed": pl.lit(False),
    }
    return Times(columns, guessed, max(days["trade"].drop_nulls(), default=None) if "trade" in days else None)


def _years_to_expiry(
    table: Table, numbers: Mapping[str, pl.Series], log: ReadingLog
) -> tuple[pl.Series | None, str | None]:
    """Return the years from the first of `SPANS` that the table has, and the unit of bare numbers if it was guessed."""
    names = [name for name in SPANS if name in numbers and numbers[name].count()]
    if not names:
        return None, None
    years, header = numbers[names[0]], table.headers[names[0]]
    if names[:2] == ["years", "days"] and "expiry_date" not in table.headers:
        gap = (years - numbers["days"]).fill_nan(None).abs()
        if (apart := (gap > 1.5 / DAYS_PER_YEAR + 0.02 * years).fill_null(False)).any():
            line, other = table.cells[LINE][apart.arg_true()[0]], table.headers["days"]
            log.warn(
                f"{header!r} and {other!r} disagree, as on line {line}. {header!r} is used; remove it if it is wrong."
            )
    if names[0] in ("years", "days"):
        return years, None
    is_bare = lookup(table.cells[names[0]], lambda text: parse_tenor(text) is None, pl.Boolean)
    bare = years.filter(is_bare & years.is_finite()).to_numpy()
    if not len(bare):
        return years, None
    if "expiry_date" not in table.headers and all(re.fullmatch(r"[2-9]\d(0[1-9]|1[0-2])", f"{x:g}") for x in set(bare)):
        raise log.error(
            f"the numbers in {header!r}, such as {bare[0]:g}, may be days, or years with months. Write months as "
            f"YYYY-MM, or for days pass {column_flag('days', header)} (columns=)."
        )
    is_ambiguous = 10 < bare.max() <= 50 and (bare == bare.round()).all()
    if is_ambiguous and "expiry_date" not in table.headers:  # dates would show whether a guess is right
        raise log.error(f"the numbers in {header!r} may be days or years. {unit_remedy(header)}")
    unit = "days" if is_ambiguous or bare.max() > 50 else "years"
    log.note(f"The numbers in {header!r} are read as {unit} to expiry.")
    return (years / DAYS_PER_YEAR).zip_with(is_bare.fill_null(False), years) if unit == "days" else years, unit


def _dates_settled_by_spans(rows: pl.DataFrame) -> list[tuple[str, dt.date]]:
    """Return (text, date) for the dates of rows whose time to expiry fits only one order of day and month.

    The columns are the texts of the quote date and of the expiry, and the years between them. A sample of the rows is
    used.
    """
    known: list[tuple[str, dt.date]] = []
    for start, end, span in rows.gather_every(len(rows) // 200 + 1).drop_nulls().unique().rows():
        orders = zip(readings(start), readings(end), strict=True)
        fits = [(a, b) for a, b in orders if a and b and abs((b - a).days - DAYS_PER_YEAR * span) < 4 + 8 * span]
        if len(fits) == 1:
            known += zip((start, end), fits[0], strict=True)
    return known


def _moments(table: Table, date: pl.Expr, clock: Stamps | None, log: ReadingLog) -> dict[str, pl.Expr]:
    """Return the columns moment, offset and us_zone, from the date's own time of day or from a column of times."""
    lines, header = table.cells.select(LINE), table.headers.get("date", "")
    if "clock" in table.cells.columns and (clock is None or not (clock.seconds > 0).any()):
        clock, header = split_stamps(table.cells["clock"]), table.headers["clock"]
        # A stamp of another day than the quotes is that of their download.
        own_days = [lookup(clock.day, lambda text, i=i: readings(text)[i], pl.Date) for i in (0, 1)]  # type: ignore[misc]
        same_day = clock.day.is_null() | (date == own_days[0]) | (date == own_days[1])
        clock = clock._replace(seconds=lines.select(pl.when(same_day).then(clock.seconds)).to_series())
    if clock is None or not (clock.seconds > 0).any():
        return {"moment": pl.lit(None, pl.Float64), "offset": pl.lit(None, pl.Float64), "us_zone": pl.lit(False)}
    in_header = re.sub(r"(?i)date|time|stamp|_(?!york|angeles)", " ", header)
    zone = first_of(pl.String, clock.zone, pl.Series([in_header]))
    places = lines.with_columns(zone=zone, date=date).drop(LINE)
    known = places.drop_nulls().unique()
    known = known.with_columns(offset=pl.Series([utc_offset(*row) for row in known.rows()], dtype=pl.Float64))
    if unknown := distinct(known.filter(pl.col("offset").is_null(), pl.col("zone") != in_header), "zone"):
        log.warn(
            f"{unknown[0]!r} after the time of the quotes is no known time zone, so that time is taken as the "
            "market's, which is New York's in the US. Write the zone as an offset, such as -05:00."
        )
    offset = first_of(pl.Float64, places.join(known, ["zone", "date"], "left", maintain_order="left")["offset"])
    return {
        "moment": 86400.0 * date.cast(pl.Float64) + first_of(pl.Float64, clock.seconds) - offset.fill_null(0.0),
        "offset": offset,
        "us_zone": pl.lit(any(map(is_us_zone, known["zone"].unique()))),
    }


def _third_friday(month: str) -> dt.date | None:
    """Return the day on which the standard options of a contract month expire at most exchanges."""
    first = parse_month(month)
    return first and first + dt.timedelta(days=14 + (4 - first.weekday()) % 7)


def _bare_dates(table: Table, role: str, log: ReadingLog) -> pl.Series | None:
    """Return each row's date as text from its sheet's name or heading, with a warning that these are taken as `role`.

    Return None unless there are two or more different dates, since one alone may mean anything.
    """
    texts = table.stated(title_date, pl.String)
    if texts is None or texts.drop_nulls().n_unique() < 2:
        return None
    log.warn(
        f"The dates that name its sheets or head its rows, such as {texts.drop_nulls()[0]!r}, are taken as {role}."
    )
    return texts


def _days_of_sheets(table: Table, expiry: pl.Expr, dayfirst: bool | None, log: ReadingLog) -> pl.Series | None:
    """Return each row's quote date from its sheet's name or heading, or None if those are missing or are expiries."""
    trial = log.trial()
    texts = _bare_dates(table, "the days of the quotes", trial)
    if texts is None:
        return None
    pairs = table.cells.select(LINE).with_columns(text=texts, expiry=expiry).drop(LINE).drop_nulls().unique().rows()
    if not pairs or 2 * sum(day in readings(text) for text, day in pairs) > len(pairs):
        return None
    log.accept(trial)
    return lookup(texts, parse_dates(texts.drop_nulls().unique().sort(), dayfirst, log).get, pl.Date)
