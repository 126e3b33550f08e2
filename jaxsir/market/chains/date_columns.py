"""Tell which date is which, in columns whose names do not say or mislead."""

import datetime as dt
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxsir.market.chains.contents import holds_months, numbers_in, taken
from jaxsir.market.chains.symbols import parse_symbols
from jaxsir.market.chains.titles import title_stamp
from jaxsir.market.chains.vocabulary import SPANS
from jaxsir.market.tables.cells import holds_dates, split_stamps
from jaxsir.market.tables.dates import DAYS_PER_YEAR, readings
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_CONTENTS, BY_USER, column_flag, normalise

_OTHER_DATES = re.compile(r"(?i)div|earn|list|issue|note|comment|settle|deliver|first|start|creat|activ")
_OF_TRADES = re.compile(r"(?i)last")
_OF_QUOTES = re.compile(r"(?i)quote|trad|session|snap|biz|business|as.?of|pric|obs")
_OF_EXPIRY = re.compile(r"(?i)exp|matur")
_OF_CLOCK = re.compile(r"(quote|snap|snapshot|asof|data)?(read|date)?time(stamp)?(utc|gmt|[ecmp][sd]?t)?")

Known = dict[str, int]
"""Maps each meaning to the place of its column."""


def with_dates(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Add the columns of dates, contract months and times of day that their names did not give."""
    named = _with_unnamed_dates(named, header, log)
    known = _places(named)
    if not known.keys() & {"expiry_date", "expiry_month", "symbol", *SPANS}:
        places = [place for place in header.unused(named) if not _OTHER_DATES.search(header.name(place))]
        if len(months := [place for place in places if holds_months(header.sample[str(place)], False)]) == 1:
            named.append(taken(months[0], "expiry_month", header, log))
    spare_dates = [c.place for c in named if c.meaning == "date" and c.place != known.get("date")]
    for place in spare_dates + header.unused(named):
        if _OF_CLOCK.fullmatch(normalise(header.name(place))):
            # The times of the options' last trades would be many.
            seconds = split_stamps(header.sample[str(place)]).seconds
            if seconds.count() > 0.9 * len(seconds) and 4 * seconds.n_unique() <= max(len(seconds), 4):
                return [*(c for c in named if c.place != place), Column(place, "clock", BY_CONTENTS)]
    return named


def _with_unnamed_dates(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Return the columns with any expiry, quote date or date of last trade that only its contents show.

    A column that was named as the quote date is corrected if it holds the dates of last trades.
    """
    known = _places(named)
    named = [c._replace(meaning="last_trade") if _holds_last_trades(c, known, header) else c for c in named]
    known, days = _places(named), {}
    for place in header.unused(named):
        name, cells = header.name(place), header.sample[str(place)].drop_nulls()
        # Serial days and Unix times look like any other number.
        hinted = (
            re.search(r"(?i)date|time|stamp|(^|_)(day|ts)$", name)
            and not cells.str.contains(r"^\d{1,9}\.\d*[1-9]").any()
        )
        if not _OTHER_DATES.search(name) and holds_dates(cells, bool(hinted)):
            days[place] = _day_numbers(place, header)
    if not days:
        return named
    expiry = _known_expiry(known, header)
    if expiry is None and (found := _find_expiry(days, known, header)) is not None:
        named.append(taken(found, "expiry_date", header, log))
        known["expiry_date"], expiry = found, days.pop(found)
    return named + list(_earlier_dates(days, expiry, known, header, log))


def _places(named: list[Column]) -> Known:
    """Return the place of the best column for each meaning, leaving out those that their contents belie."""
    return {c.meaning: c.place for c in sorted(named, key=lambda c: -c.rank) if c.rank <= BY_CONTENTS}


def _day_numbers(place: int, header: Header) -> Float[np.ndarray, "2 rows"]:
    """Return a column's sampled dates as ordinal days or NaN: one row read month first, and one read day first."""
    pairs = [readings(text) if text else (None, None) for text in split_stamps(header.sample[str(place)]).day]
    return np.array([[dt.date.toordinal(day) if day else np.nan for day in pair] for pair in pairs]).reshape(-1, 2).T


def _days_between(
    later: Float[np.ndarray, "2 rows"], earlier: Float[np.ndarray, "2 rows"]
) -> Float[np.ndarray, " dated_rows"]:
    """Return the days from `earlier` to `later`, for the rows that have both dates.

    Each argument has a row read month first and a row read day first. The reading that puts more dates in order is
    used.
    """
    gaps = max(later - earlier, key=lambda gap: (gap >= -3).sum())
    return gaps[np.isfinite(gaps)]


def _known_expiry(known: Known, header: Header) -> Float[np.ndarray, "2 rows"] | None:
    """Return the sampled expiries as `_day_numbers`, from their column or from the symbols, or None without either."""
    if "expiry_date" in known:
        return _day_numbers(known["expiry_date"], header)
    if "symbol" not in known:
        return None
    in_symbols = parse_symbols(header.sample[str(known["symbol"])])["expiry_date"].to_physical().to_numpy()
    return np.tile(in_symbols + dt.date(1970, 1, 1).toordinal(), (2, 1))


def _find_expiry(days: dict[int, Float[np.ndarray, "2 rows"]], known: Known, header: Header) -> int | None:
    """Return the place of the expiry among the columns in `days`, which maps places to `_day_numbers`, or None.

    The expiry is the latest date of its row, and keeps step with any time to expiry.
    """
    span = next((numbers_in(known[name], header) for name in SPANS if name in known), None)
    others = days | ({known["date"]: _day_numbers(known["date"], header)} if "date" in known else {})
    for place, candidate in days.items():
        gaps = [_days_between(candidate, other) for key, other in others.items() if key != place]
        if span is not None:
            starts = [x[np.isfinite(x)] for unit in (1, DAYS_PER_YEAR) for x in candidate - unit * span]
            fits = np.ptp(candidate[np.isfinite(candidate)]) > 5 and any(len(x) > 3 and np.ptp(x) < 3 for x in starts)
        elif gaps:
            fits = all(len(gap) and (gap >= 0).mean() > 0.9 for gap in gaps) and any(gap.any() for gap in gaps)
        else:
            fits = any(map(title_stamp, header.titles))
        if fits or _OF_EXPIRY.search(header.name(place)):
            return place
    return None


def _earlier_dates(
    days: dict[int, Float[np.ndarray, "2 rows"]],
    expiry: Float[np.ndarray, "2 rows"] | None,
    known: Known,
    header: Header,
    log: ReadingLog,
) -> Iterator[Column]:
    """Yield the columns in `days` that give the date of the quotes or of last trades, and warn of any conflict.

    `days` maps the place of each unused column of dates to its `_day_numbers`.
    """
    quoted = []
    for place, candidate in days.items():
        name, gap = header.name(place), np.array([99.0]) if expiry is None else _days_between(expiry, candidate)
        if not len(gap) or ((abs(gap) <= 4).all() and np.ptp(candidate[np.isfinite(candidate)]) > 0):
            continue  # the expiry again, or the last day of trading
        if _OF_EXPIRY.search(name) and (abs(gap) > 4).mean() > 0.1:
            log.warn(f"The column {name!r} gives other expiries than those that are used. Remove whichever is wrong.")
        elif (gap >= -3).mean() < 0.8 or _OF_EXPIRY.search(name):
            continue
        elif not _OF_TRADES.search(name) and _holds_quote_dates(place, known, header):
            quoted.append(place)
        elif "last_trade" not in known and (expiry is not None or _OF_TRADES.search(name)):
            yield Column(known.setdefault("last_trade", place), "last_trade", BY_CONTENTS)
    likely = [place for place in quoted if _OF_QUOTES.search(header.name(place))]
    if "date" in known:
        for place in likely:
            if (_days_between(_day_numbers(known["date"], header), days[place]) != 0).any():
                used, name = header.name(known["date"]), header.name(place)
                log.warn(f"{used!r} and {name!r} disagree. To use the second, pass {column_flag('date', name)}.")
    elif (quoted := likely or quoted) and all(np.array_equal(days[x], days[quoted[0]], True) for x in quoted):
        # Beside a single time to expiry, a single date may as well be the expiry.
        spans_vary = any(header.sample[str(known[name])].n_unique() > 1 for name in SPANS if name in known)
        if expiry is not None or spans_vary or likely:
            yield taken(quoted[0], "date", header, log)
    elif quoted:
        names = " or ".join(repr(header.name(place)) for place in quoted)
        log.warn(f"The day of the quotes may be in {names}, and neither is used. Choose with --column date=NAME.")


def _holds_quote_dates(place: int, known: Known, header: Header) -> bool:
    """Return whether a column of dates may hold the day of the quotes.

    Such a column holds one day, or several on which the same options come again. Dates of last trades do neither.
    """
    days = split_stamps(header.below[str(place)]).day.alias("day")
    if days.drop_nulls().n_unique() == 1:
        return not any(map(title_stamp, header.titles)) and days.count() > 0.9 * len(days)
    options = header.below.select(*_option_keys(known), days)
    return options.width > 1 and options.drop("day").n_unique() <= 0.75 * options.n_unique()


def _holds_last_trades(column: Column, known: Known, header: Header) -> bool:
    """Return whether a column with a name such as Trade Date holds the date of each option's last trade.

    Such dates differ within an expiry, and no option repeats.
    """
    named = column.meaning == "date" and column.rank != BY_USER and "trad" in header.name(column.place).lower()
    if not named or "expiry_date" not in known or len(_option_keys(known)) < 2:
        return False
    rows, expiry = header.below, str(known["expiry_date"])
    pairs = rows.select(expiry, day=split_stamps(rows[str(column.place)]).day).unique()
    return rows.select(_option_keys(known)).n_unique() == len(rows) and len(pairs) >= 2 * pairs[expiry].n_unique() > 0


def _option_keys(known: Known) -> list[str]:
    """Return the grid's names for the columns that tell options apart."""
    names = ["strike", "symbol", "type", "is_call", "is_put", *(["expiry_date"] if "expiry_date" in known else SPANS)]
    return sorted({str(known[name]) for name in names if name in known})
