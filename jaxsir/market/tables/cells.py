"""Parses whole columns of text as dates, time stamps and spans of time. Each distinct text is parsed once."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from jaxsir.market.tables.dates import DAYS_PER_YEAR, parse_dates, parse_tenor, readings
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import blank_missing, is_number, parse_numbers

_STAMP = (
    r"(?i)^(?:(?P<day>.*?\d)(?:T|\D{0,8}[ ,@]))??(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,]\d+)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<zone>.+)?"
)


def distinct(rows: pl.DataFrame, name: str) -> list[Any]:
    """Return the sorted distinct values of a column, without null. A constant column is not expanded to find them."""
    return rows.select(pl.col(name).drop_nulls().unique().sort())[name].to_list()


def on_distinct(cells: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Return the column after `convert`, which is given each distinct text only once. Null stays null."""
    texts = cells.drop_nulls().unique()
    return _spread(cells, texts, convert(texts))


def _spread(cells: pl.Series, texts: pl.Series, values: pl.Series) -> pl.Series:
    """Return the cells with each text in `texts` replaced by its counterpart in `values`, and null for the others."""
    if values.is_null().all():
        return values.clear(len(cells))
    return cells.replace_strict(texts, values, default=None, return_dtype=values.dtype)


def lookup(cells: pl.Series, parse: Callable[[str], object], dtype: type[pl.DataType]) -> pl.Series:
    """Return `parse` of each cell as a column of type `dtype`. Each distinct text is parsed once."""
    return on_distinct(cells, lambda texts: pl.Series([parse(text) for text in texts], dtype=dtype))


def mostly_dates(cells: pl.Series) -> bool:
    """Return whether at least half of the first 200 filled cells are dates. An empty column passes."""
    sample = blank_missing(cells.drop_nulls().head(200)).drop_nulls()
    return 2 * sum(any(readings(text)) for text in sample) >= len(sample)


def holds_dates(cells: pl.Series, numbers_too: bool = False) -> bool:
    """Return whether over 90% of a sample of the cells are dates, which is the test for a column of unknown name.

    A bare number counts only if it is written like 20240305, unless `numbers_too` is set.
    """
    sample = cells.drop_nulls()
    sample = sample.gather_every(len(sample) // 20 + 1)
    candidates = (
        text for text in sample if numbers_too or not is_number(text) or re.fullmatch(r"\d{8}|[\d.]+\.\d+\.\d+", text)
    )
    return sum(any(readings(text)) for text in candidates) > 0.9 * len(sample)


def parse_date_columns(
    columns: Mapping[str, pl.Series], dayfirst: bool | None, log: ReadingLog
) -> dict[str, pl.Series]:
    """Return the columns of text as dates, all read in one order of day and month. Unreadable cells are null."""
    texts = [text for cells in columns.values() for text in cells.drop_nulls().unique(maintain_order=True)]
    dates = parse_dates(texts, dayfirst, log)
    return {name: lookup(cells, dates.get, pl.Date) for name, cells in columns.items()}


class Stamps(NamedTuple):
    """Holds the parts of a column of time stamps, as they are written. Each part is null where a cell lacks it."""

    day: pl.Series
    seconds: pl.Series
    """The seconds since midnight."""
    zone: pl.Series
    """The text after the time of day, such as EST or +02:00. It is UTC for Unix times."""


def split_stamps(cells: pl.Series) -> Stamps:
    """Split each cell into the text of its day, its time of day and its zone."""
    texts = cells.drop_nulls().unique()
    parts = _stamps(texts)
    return Stamps(*(_spread(cells, texts, parts[name]) for name in Stamps._fields))


def _stamps(texts: pl.Series) -> pl.DataFrame:
    """Return a frame with the columns day, seconds and zone of `Stamps`, and a row for each text."""

    def part(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64, strict=False)

    # A Unix time may count seconds, milliseconds, microseconds or nanoseconds. Its size tells which.
    epoch = part("text") / 1000 ** (part("text") / 3e8).log(1000).floor().clip(0, 3)
    epoch = pl.when(epoch.is_between(3e8, 5e9)).then(epoch)
    afternoon = pl.col("half").str.to_lowercase() == "p"
    hour = pl.coalesce(part("hour") % 12 + 12 * afternoon, part("hour"))
    untimed = pl.when(pl.col("hour").is_null()).then("text")
    parts = texts.str.extract_groups(_STAMP).struct.unnest().with_columns(text=texts)
    return parts.select(
        day=pl.coalesce((epoch // 86400).cast(pl.Int32).cast(pl.Date).cast(pl.String), "day", untimed),
        seconds=pl.coalesce(epoch % 86400, 3600 * hour + 60 * part("minute") + part("second").fill_null(0)),
        zone=pl.when(epoch.is_not_null()).then(pl.lit("UTC")).otherwise("zone"),
    )


def parse_spans(
    cells: pl.DataFrame, spans: Mapping[str, bool], others: Sequence[str], log: ReadingLog
) -> dict[str, pl.Series]:
    """Return, by name, the columns in `spans` as years and the columns in `others` as plain numbers.

    Args:
        spans: for each column of tenors or numbers, whether bare numbers in it are days.
    """
    tenors = {name: lookup(cells[name], parse_tenor, pl.Float64) for name in spans}
    bare = {name: cells[name].set(tenors[name].is_not_null(), None) for name in spans}
    numbers = parse_numbers(bare | {name: cells[name] for name in others}, log)
    return numbers | {
        name: tenors[name].fill_null(numbers[name] / (DAYS_PER_YEAR if days else 1)) for name, days in spans.items()
    }
