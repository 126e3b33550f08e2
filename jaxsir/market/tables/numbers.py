"""Parses numbers as people and spreadsheets spell them."""

import functools
import math
import re
from collections.abc import Mapping

import polars as pl

from jaxsir.market.tables.log import ReadingLog

MISSING = r"(?i)^(?:[-\u2013\u2014.?]+|n[./]?a\.?|nan|nat|null|none|nil|<na>|\\n|#n/?a.*|#[a-z/0]+[!?])$"
ERROR = r"(?i)^#(?:[a-z/0]+[!?]|n/?a.*)$"
"""Matches what a spreadsheet shows for a formula that failed."""
NUMBER = r"^[^\w#]*\d[\d.,'\u2019 ]*(?:[eE][-+]?\d+)?[^\w:/]*$"
_DECORATION = r"""(?i)[\s'\u2019"=$\u20ac\u00a3\u00a5\u20b9%]|usd|eur|gbp|inr|chf|jpy"""
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(?:\d?{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?$"
_PLAIN = r"^[-+]?(?:\d+{point}?\d*|{point}\d+)(?:[eE][-+]?\d+)?$"


def blank_missing(cells: pl.Series) -> pl.Series:
    """Return the cells with null in place of any text that marks a missing value, such as a dash or N/A."""
    missing = cells.str.contains(MISSING)
    return cells.set(missing.fill_null(False), None) if missing.any() else cells


def _bare(cells: pl.Series) -> pl.Series:
    """Return the cells without currency, percent or quotation marks or spaces, and with (5) written as -5."""
    cells = blank_missing(cells).str.replace_all(_DECORATION, "").str.replace_all("[\u2212\u2013]", "-")
    return cells.str.replace(r"^\((.*)\)$", "-${1}")


def _read(bare: pl.Series, decimal: str) -> pl.Series:
    """Return bare cells as numbers whose decimal mark is `decimal`, with null where a cell does not fit that mark."""
    group = "." if decimal == "," else ","
    marks = {"point": re.escape(decimal), "group": re.escape(group)}
    follows = bare.str.contains(f"{_PLAIN.format(**marks)}|{_GROUPED.format(**marks)}").fill_null(False)
    digits = bare.str.replace_all(group, "", literal=True).str.replace(",", ".", literal=True)
    return digits.set(~follows, None).cast(pl.Float64, strict=False)


def parse_numbers(columns: Mapping[str, pl.Series], log: ReadingLog) -> dict[str, pl.Series]:
    """Return columns of text as numbers, with null for what is missing and NaN for what cannot be read.

    1,234 can be read two ways. The other cells of its column decide, and failing them the other columns.
    A cell that ends in % is divided by 100.
    """
    # Positive votes favour a decimal point, and negative votes a decimal comma.
    numbers, readings, file_votes = {}, {}, 0
    for name, cells in columns.items():
        plain = cells.cast(pl.Float64, strict=False)
        if plain.null_count() == cells.null_count() and not cells.str.contains(r"^[^.]{1,4}\.\d{3}$").any():
            plain = plain.fill_nan(None)  # the usual case: nothing to strip and nothing ambiguous
            numbers[name] = plain.set(plain.is_infinite().fill_null(False), math.nan).alias(name)
            file_votes += int(cells.str.contains(".", literal=True).sum())
            continue
        texts, counts = cells.drop_nulls().rename("text").value_counts().sort("text")
        bare = _bare(texts)
        point, comma = _read(bare, "."), _read(bare, ",")
        votes = int(counts.filter(comma.is_null()).sum()) - int(counts.filter(point.is_null()).sum())
        readings[name], file_votes = (texts, bare, point, comma, votes), file_votes + votes

    for name, (texts, bare, point, comma, column_votes) in readings.items():
        votes = column_votes or file_votes
        if votes == 0 and (ambiguous := bare.filter((point != comma) & bare.str.contains(","))).len():
            raise log.error(
                f"{ambiguous[0]!r} in the {name} column may have a decimal comma or a thousands separator, and no "
                "other cell settles it. Save the file without thousands separators, or with decimal points."
            )
        if votes < 0:
            log.note("Numbers have a decimal comma.")
        number = (comma if votes < 0 else point) / (1 + 99 * texts.str.contains("%", literal=True).cast(pl.Float64))
        unreadable = (number.is_null() & blank_missing(texts).is_not_null()) | number.is_infinite()
        number = number.set(unreadable.fill_null(False), math.nan)
        numbers[name] = columns[name].replace_strict(texts, number, default=None, return_dtype=pl.Float64).alias(name)
    return {name: numbers[name] for name in columns}


def is_number(text: str) -> bool:
    """Return whether the text looks like a number with either decimal mark. This is far quicker than `parse_number`."""
    return bool(re.fullmatch(NUMBER, text))


@functools.lru_cache(maxsize=1024)
def parse_number(text: str) -> float | None:
    """Return the number in one text, or None. A lone comma is a decimal mark unless exactly three digits follow it."""
    if not re.search(r"\d", text):
        return None
    bare = _bare(pl.Series([text.strip().encode(errors="replace").decode()]))
    point, comma = _read(bare, ".")[0], _read(bare, ",")[0]
    number = comma if point is None else point
    return number / 100 if number is not None and "%" in text else number
