"""Recognise columns of symbols, types, styles and tickers by what they hold."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.market.chains.symbols import is_symbol, parse_types, ticker_of, type_of
from jaxsir.market.tables.cells import mostly_dates
from jaxsir.market.tables.dates import parse_month
from jaxsir.market.tables.header import Column, Header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_CONTENTS, BY_PATTERN, BY_USER
from jaxsir.market.tables.numbers import is_number, parse_numbers


def numbers_in(place: int, header: Header) -> Float[np.ndarray, " rows"]:
    """Return the numbers in the header's sample of one column, with NaN for any other cell."""
    try:
        return parse_numbers({"": header.sample[str(place)]}, ReadingLog(""))[""].to_numpy()
    except ValueError:
        return np.full(len(header.sample), np.nan)


def holds_months(cells: pl.Series, numbers_too: bool = True) -> bool:
    """Return whether the cells are months without a day. Bare numbers such as 203003 count only if `numbers_too`."""
    texts = cells.drop_nulls().head(50)
    return sum(bool(parse_month(text)) and (numbers_too or not text.isdigit()) for text in texts) > 0.9 * len(texts)


def checked(named: list[Column], header: Header) -> list[Column]:
    """Return the named columns with their meanings and ranks corrected by their contents.

    Names are used loosely: Symbol may be the option's or the stock's, and Expiry a date or a time to expiry.
    """
    found = []
    for column in named:
        cells, meaning = header.sample[str(column.place)].drop_nulls(), column.meaning
        if meaning in ("expiry", "expiry_date") and len(cells):
            actual = "expiry_date" if mostly_dates(cells) else "expiry_month" if holds_months(cells) else "expiry"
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
        elif (
            meaning == "years"
            and "y" not in header.name(column.place).lower()
            and (numbers_in(column.place, header) > 50).any()
        ):
            column = column._replace(meaning="time")  # T or TTM, in days
        elif meaning == "spot" and column.rank >= BY_PATTERN and not _is_steady(numbers_in(column.place, header)):
            continue
        found.append(column)
    return found


def recognised(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Return the named columns, and any unnamed ones whose contents give a symbol, type or style that is missing."""
    named = list(named)
    for place in header.unused(named):
        cells = header.sample[str(place)].drop_nulls()
        wanted = {"symbol", "type", "style"} - {c.meaning for c in named if c.rank < BY_CONTENTS + 1}
        wanted -= {"type", "symbol"} if any(c.group for c in named) else set()
        if any(c.meaning == "symbol" and header.name(c.place) == header.name(place) for c in named):
            wanted.add("symbol")  # calls and puts side by side each have theirs
        if (kind := _kind(cells)) in wanted and (kind != "type" or _can_be_the_type(cells, named)):
            named.append(taken(place, kind, header, log))
        elif kind == "type":
            _compare_types(place, named, header, log)
    return named


def _kind(cells: pl.Series) -> str | None:
    """Return what most of the cells hold: "type", "style", "symbol" or "underlying", or None if it is none of these."""
    texts = cells.gather_every(len(cells) // 40 + 1).to_list()

    def mostly(flags: Iterator[object]) -> bool:
        return sum(map(bool, flags)) > 0.75 * len(texts)

    if not mostly(re.search(r"[A-Za-z]", text) for text in texts):
        return None
    if mostly(type_of(text) is not None for text in texts):
        return "type"
    if mostly(text.lower() in ("american", "european") for text in texts):
        return "style"
    if 2 * sum(map(is_symbol, texts)) > len(texts):
        return "symbol"
    return "underlying" if mostly(ticker_of(text) and not re.search(r"\d{3}.", text) for text in texts) else None


def _can_be_the_type(cells: pl.Series, named: list[Column]) -> bool:
    """Return whether cells that read as option types may serve as the type.

    They may not if a flag gives the type already, or if all are one letter, which may be an exchange's code.
    """
    flagged = any(c.meaning in ("is_call", "is_put") for c in named)
    return not flagged and (parse_types(cells).drop_nulls().n_unique() == 2 or len(cells[0]) > 1)


def _is_steady(values: Float[np.ndarray, " rows"]) -> bool:
    """Return whether the positive values could be a spot: they stay within 5%, or few of them are distinct."""
    values = values[values > 0]
    return len(values) > 0 and (values.max() < 1.05 * values.min() or 4 * len(np.unique(values)) <= len(values))


def taken(place: int, meaning: str, header: Header, log: ReadingLog) -> Column:
    """Return a column whose contents gave its meaning, and note that in the log."""
    log.note(f"By its contents, {header.name(place)!r} gives the {meaning.replace('_', ' ')}.")
    return Column(place, meaning, BY_CONTENTS)


def _compare_types(place: int, named: list[Column], header: Header, log: ReadingLog) -> None:
    """Warn if the unused column of option types at `place` disagrees with the one that is used."""
    types = parse_types(header.sample[str(place)])
    for column in named:
        if (
            column.meaning == "type"
            and types.n_unique() > 1
            and (parse_types(header.sample[str(column.place)]) != types).any()
        ):
            used = header.name(column.place)
            log.warn(f"{used!r} and {header.name(place)!r} disagree on which options are calls. {used!r} is used.")
