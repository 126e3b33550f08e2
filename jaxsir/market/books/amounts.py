"""Parses the numbers of a position: its signed quantity, its multiplier and the broker's prices."""

import polars as pl

from jaxsir.market.books.vocabulary import LONG, SHORT
from jaxsir.market.tables.cells import on_distinct
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.numbers import blank_missing, parse_numbers

_NEEDED = ("quantity", "strike", "multiplier")
_PRICES = ("mark", "value", "spot", "bid", "ask")


def with_leading_sign(cells: pl.Series) -> pl.Series:
    """Return the cells with a short position such as "2-", "2 Short" or "Short 2" written as "-2"."""

    def rewrite(texts: pl.Series) -> pl.Series:
        texts = texts.str.replace(r"(?i)^([^-(]*\d)\s*(?:[-\u2212]|short|s)$", "-${1}")
        texts = texts.str.replace(r"(?i)^short\s+(\d)", "-${1}")
        return texts.str.replace(r"(?i)^long\s+(\d)|(\d)\s*(?:long|l|\+)$", "${1}${2}")

    return on_distinct(cells, rewrite)


def parse_amounts(cells: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the columns quantity, strike, multiplier, mark, value, spot, bid and ask as numbers, null where missing.

    A quantity, strike or multiplier that cannot be read is NaN. The prices only serve as a check, so they are null.
    """
    texts = {name: cells[name] for name in (*_NEEDED, *_PRICES) if name in cells.columns}
    texts |= {name: with_leading_sign(texts[name]) for name in ("quantity", "value") if name in texts}
    if "mark" in texts:  # Trader Workstation writes a closing price as C8.70
        texts["mark"] = texts["mark"].str.strip_prefix("C")
    try:
        numbers = parse_numbers(texts, log)
    except ValueError:
        numbers = parse_numbers({name: texts[name] for name in _NEEDED if name in texts}, log)
        log.note("The file's prices are not used, since their decimal mark is unclear.")
    absent = pl.lit(None, pl.Float64)
    parsed = cells.select(LINE).with_columns(**{name: numbers.get(name, absent) for name in (*_NEEDED, *_PRICES)})
    return parsed.drop(LINE).with_columns(pl.col(_PRICES).fill_nan(None))


def with_sides(rows: pl.DataFrame, header: str, log: ReadingLog) -> pl.DataFrame:
    """Return the rows with a negative `quantity` wherever the column `side` says that the position is short.

    `header` is the file's name for that column.
    """
    sides = blank_missing(rows["side"])
    short, long = sides.str.contains(SHORT), sides.str.contains(LONG)
    if len(bad := rows.filter(~short & ~long & (pl.col("quantity") != 0))):
        raise log.error(f"on line {bad[LINE][0]} the side is {bad['side'][0]!r}. It must be long or short.")
    if len(odd := rows.filter(long & (pl.col("quantity") < 0))):
        log.warn(f"On line {odd[LINE][0]} {header!r} says long, but the quantity is negative. It is taken as short.")
    if (short & (rows["quantity"] > 0)).any():
        log.note(f"{header!r} says which positions are short.")
    return rows.with_columns(quantity=pl.when(short).then(-pl.col("quantity").abs()).otherwise("quantity"))


def with_marks(rows: pl.DataFrame, may_be_scaled: bool) -> pl.DataFrame:
    """Return the rows with `mark` as a price per share, and with `value` negative if it or the quantity is.

    The rows need the numeric columns of `parse_amounts`.

    Args:
        may_be_scaled: whether this broker may give the mark per contract or for the whole position.
    """
    mark, value, size = pl.col("mark").abs(), pl.col("value").abs(), pl.col("quantity").abs()
    midpoint = (pl.col("bid").abs() + pl.col("ask").abs()) / 2
    if may_be_scaled:
        per_share = pl.coalesce(value / size / pl.col("multiplier"), midpoint)
        readings = [mark, mark / pl.col("multiplier"), mark / pl.col("multiplier") / size]
        tolerance = pl.when(value.is_null()).then(0.5).otherwise(0.05)
        mark = pl.coalesce(*(pl.when((x / per_share - 1).abs() < tolerance).then(x) for x in readings), mark)
    return rows.with_columns(
        mark=pl.coalesce(mark, pl.when(midpoint > 0).then(midpoint)),
        value=pl.when(pl.col("value") < 0).then(-value).otherwise(value * pl.col("quantity").sign()),
        spot=pl.when(pl.col("spot") > 0).then("spot"),
    )
