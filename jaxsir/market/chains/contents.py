"""Columns of symbols, types, styles, tickers and dates, told by what they hold."""

import datetime as dt
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxsir.market.chains.symbols import parse_symbols, parse_types, ticker_of, type_of
from jaxsir.market.chains.titles import title_stamp
from jaxsir.market.tables.cells import holds_dates, mostly_dates, split_stamps
from jaxsir.market.tables.dates import readings
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import BY_CONTENTS, BY_PATTERN, BY_USER
from jaxsir.market.tables.numbers import is_number, parse_numbers

_OTHER_DATES = re.compile(r"(?i)div|earn|list|issue|note|comment|settle|deliver|first|start|creat|activ")
_OF_TRADES = re.compile(r"(?i)last")
_OF_QUOTES = re.compile(r"(?i)quote|trad|session|snap|biz|business|as.?of|pric|obs")
_OF_EXPIRY = re.compile(r"(?i)exp|matur")
_SPANS = {"expiry", "years", "days", "time"}


def numbers_in(place: int, header: Header) -> np.ndarray:
    """Of the sample, with NaN for anything else."""
    try:
        return parse_numbers({"": header.sample[str(place)]}, Log(""))[""].to_numpy()
    except ValueError:
        return np.full(len(header.sample), np.nan)


def checked(named: list[Column], header: Header) -> list[Column]:
    """Names are used loosely: Symbol may be the option's or the stock's, and Expiry a date or a span."""
    found = []
    for column in named:
        cells, meaning = header.sample[str(column.place)].drop_nulls(), column.meaning
        if meaning in ("expiry", "expiry_date") and len(cells):
            actual = "expiry_date" if mostly_dates(cells) else "expiry"
            column = column._replace(meaning=actual, rank=column.rank + 50 * (actual != meaning and column.rank >= 0))
        elif column.rank == BY_USER:
            pass
        elif not len(cells) and meaning in ("expiry_date", "expiry", "date", "symbol", "spot"):
            column = column._replace(rank=BY_CONTENTS + 1)
        elif meaning in ("symbol", "type", "style", "underlying") and (kind := _kind(cells)) != meaning:
            if kind in ("symbol", "type", "style") or (meaning, kind) == ("symbol", "underlying"):
                column = Column(column.place, str(kind), BY_CONTENTS)
            elif meaning == "underlying" and all(map(is_number, cells)) and cells.str.contains(r"[.,]").any():
                column = Column(column.place, "spot", BY_CONTENTS)
            elif meaning != "underlying":
                column = column._replace(rank=BY_CONTENTS + 1)
        elif meaning == "spot" and column.rank >= BY_PATTERN and not _is_steady(numbers_in(column.place, header)):
            continue
        found.append(column)
    return found


def recognised(named: list[Column], header: Header, log: Log) -> list[Column]:
    """With the meanings that are still wanted, from columns whose names say nothing."""
    named, dated = list(named), []
    for place in header.unused(named):
        cells = header.sample[str(place)].drop_nulls()
        wanted = {"symbol", "type", "style"} - {c.meaning for c in named if c.rank < BY_CONTENTS + 1}
        wanted -= {"type", "symbol"} if any(c.group for c in named) else set()
        if (kind := _kind(cells)) in wanted and (kind != "type" or _can_be_the_type(cells, named)):
            named.append(_taken(place, kind, header, log))
        elif kind == "type":
            _compare_types(place, named, header, log)
        elif kind is None and holds_dates(cells, _may_be_numbers(header.name(place), cells)):
            dated.append(place)
    return named + list(_dates(dated, named, header, log))


def _kind(cells: pl.Series) -> str | None:
    texts = cells.gather_every(len(cells) // 40 + 1).to_list()

    def mostly(flags: Iterator[object]) -> bool:
        return sum(map(bool, flags)) > 0.75 * len(texts)

    if not mostly(re.search(r"[A-Za-z]", text) for text in texts):
        return None
    if mostly(type_of(text) is not None for text in texts):
        return "type"
    if mostly(text.lower() in ("american", "european") for text in texts):
        return "style"
    if mostly(re.search(r"\d\d", text) for text in texts) and 2 * parse_symbols(cells)["root"].count() > len(cells):
        return "symbol"
    return "underlying" if mostly(ticker_of(text) and not re.search(r"\d{3}.", text) for text in texts) else None


def _can_be_the_type(cells: pl.Series, named: list[Column]) -> bool:
    """A lone letter may be an exchange's code."""
    flagged = any(c.meaning in ("is_call", "is_put") for c in named)
    return not flagged and (parse_types(cells).drop_nulls().n_unique() == 2 or len(cells[0]) > 1)


def _is_steady(values: np.ndarray) -> bool:
    values = values[values > 0]
    return len(values) > 0 and (values.max() < 1.05 * values.min() or 4 * len(np.unique(values)) <= len(values))


def _may_be_numbers(name: str, cells: pl.Series) -> bool:
    """Serial days and Unix times look like any other number."""
    return bool(re.search(r"(?i)date|time|stamp|(^|_)(day|ts)$", name)) and not cells.str.contains(r"\.\d*[1-9]").any()


def _taken(place: int, meaning: str, header: Header, log: Log) -> Column:
    log.note(f"By its contents, {header.name(place)!r} gives the {meaning.replace('_', ' ')}.")
    return Column(place, meaning, BY_CONTENTS)


def _compare_types(place: int, named: list[Column], header: Header, log: Log) -> None:
    own = parse_types(header.sample[str(place)])
    for column in named:
        if (
            column.meaning == "type"
            and own.n_unique() > 1
            and (parse_types(header.sample[str(column.place)]) != own).any()
        ):
            used = header.name(column.place)
            log.warn(f"{used!r} and {header.name(place)!r} disagree on which options are calls. {used!r} is used.")


def _days(place: int, header: Header) -> np.ndarray:
    """The sample's dates as numbers of days, with the month first and with the day first."""
    pairs = [readings(text) if text else (None, None) for text in split_stamps(header.sample[str(place)])[0]]
    return np.array([[dt.date.toordinal(day) if day else np.nan for day in pair] for pair in pairs]).reshape(-1, 2).T


def _ahead(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Days between two columns, in the order of day and month that reads more of them and puts them in that order."""
    gaps = max(later - earlier, key=lambda gap: (gap >= -3).sum())
    return gaps[np.isfinite(gaps)]


def _dates(places: list[int], named: list[Column], header: Header, log: Log) -> Iterator[Column]:
    """The expiry is the latest date of its row. The day of the quotes is the same for a whole chain."""
    places = [place for place in places if not _OTHER_DATES.search(header.name(place))]
    if not places:
        return
    days = {place: _days(place, header) for place in places}
    known = {c.meaning: c.place for c in sorted(named, key=lambda c: -c.rank) if c.rank <= BY_CONTENTS}
    stamped = any(map(title_stamp, header.titles))
    expiry = _days(known["expiry_date"], header) if "expiry_date" in known else None
    if expiry is None and "symbol" in known:
        in_symbols = parse_symbols(header.sample[str(known["symbol"])])["expiry_date"]
        expiry = np.tile(in_symbols.cast(pl.Float64).to_numpy() + dt.date(1970, 1, 1).toordinal(), (2, 1))
    if expiry is None:
        others = days | ({known["date"]: _days(known["date"], header)} if "date" in known else {})
        for place in places:
            gaps = [_ahead(days[place], other) for key, other in others.items() if key != place]
            is_latest = all(len(gap) and (gap >= 0).mean() > 0.9 for gap in gaps) and any(gap.any() for gap in gaps)
            by_name = _OF_EXPIRY.search(header.name(place))
            if is_latest or by_name or (not gaps and (stamped or _follows_the_span(place, known, header))):
                yield _taken(place, "expiry_date", header, log)
                known["expiry_date"], expiry = place, days.pop(place)
                break

    quoted = []
    for place, own in days.items():
        name, gap = header.name(place), np.array([99.0]) if expiry is None else _ahead(expiry, own)
        if not len(gap) or ((abs(gap) <= 4).all() and np.ptp(own[np.isfinite(own)]) > 0):
            continue  # the expiry again, or the last day of trading
        if _OF_EXPIRY.search(name) and (abs(gap) > 4).mean() > 0.1:
            log.warn(f"The column {name!r} gives other expiries than those that are used. Remove whichever is wrong.")
        elif (gap >= -3).mean() < 0.8 or _OF_EXPIRY.search(name) or "date" in known:
            continue
        elif not _OF_TRADES.search(name) and _marks_chains(place, known, header, stamped):
            quoted.append(place)
        elif "last_trade" not in known and (expiry is not None or _OF_TRADES.search(name)):
            yield Column(known.setdefault("last_trade", place), "last_trade", BY_CONTENTS)
    quoted = [place for place in quoted if _OF_QUOTES.search(header.name(place))] or quoted
    if quoted and all(np.array_equal(days[place], days[quoted[0]], equal_nan=True) for place in quoted):
        # Beside a single time to expiry, a single date may as well be the expiry.
        spans_vary = any(header.sample[str(known[name])].n_unique() > 1 for name in _SPANS & known.keys())
        if expiry is not None or spans_vary or _OF_QUOTES.search(header.name(quoted[0])):
            yield _taken(quoted[0], "date", header, log)
    elif quoted:
        names = " or ".join(repr(header.name(place)) for place in quoted)
        log.warn(f"The day of the quotes may be in {names}, and neither is used. Choose with --column date=NAME.")


def _follows_the_span(place: int, known: dict[str, int], header: Header) -> bool:
    """Expiry dates change with the time to expiry, and only with it."""
    spans = [str(known[name]) for name in _SPANS & known.keys()]
    rows = header.sample.select(str(place), *spans[:1]).drop_nulls()
    return bool(spans) and 1 < rows.n_unique() == rows.to_series(0).n_unique() == rows.to_series(1).n_unique()


def _marks_chains(place: int, known: dict[str, int], header: Header, stamped: bool) -> bool:
    """It holds one day, or several on which the same options come again. Dates of last trades do neither."""
    days = split_stamps(header.below[str(place)])[0].alias("day")
    if days.drop_nulls().n_unique() == 1:
        return not stamped and days.count() > 0.9 * len(days)
    keys = {known[name] for name in ("strike", "symbol", "expiry_date", "type", "is_call", "is_put") if name in known}
    keys |= set() if "expiry_date" in known else {known[name] for name in _SPANS & known.keys()}
    options = header.below.select(*map(str, keys), days) if keys else pl.DataFrame()
    return options.width > 1 and options.drop("day").n_unique() <= 0.75 * options.n_unique()
