"""Removes the rows of a table that are not records: a row of units below the header, and totals below the records."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import polars as pl

from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import whole_word
from jaxsir.market.tables.numbers import blank_missing, parse_number, parse_numbers
from jaxsir.market.tables.table import SHEET, Table

_CURRENCY = "[$€£¥₹]|usd|eur|gbp|jpy|chf|cad|aud|hkd|inr|sek|nok|dkk|dollars?|euros?"
_PLAIN_UNIT = (
    rf"{_CURRENCY}|#|us|ccy|currency|points?|pts|price|"
    r"shares?|sh|contracts?|lots?|units?|options?|count|number|qty|decimals?|text|dates?|iso|tenor|"
    r"p\.a|per|in|of|or"
)
"""Matches the words of those units that leave a number as it is."""
_SCALED_UNIT = whole_word(r"%|percent|pct|bps?|cents?|¢|thousands?|millions?|000s?|k|mn|trading|business|hours?")
_SCALED_UNIT += r"|^\W*(us ?)?(c|p|mm?|bn)\W*((per )?sh(ares?)?\W*)?$"
_DATE_FORMAT = r"(?i)((y{2,4}|m{2,3}|dd)\W?){2,}"
_PENCE = r"\b(GBp|GBX|[Pp]ence)\b"
_TIME_UNIT = r"(?i)\W*(?:in |calendar )?(dd?|days?|w|wks?|weeks?|mm?|mos?|mths?|months?|yy?|yrs?|years?)\W*"
_RATE_SUFFIXES = {whole_word("%|percent|pct"): "%", whole_word("bps?|basis points"): "e-2%"}
_FIGURE = r"[1-9]|(?<!0)00?(?!0)|[.,]0"
"""Matches any digit other than the zeros in a unit such as 000s."""
_BARE_NUMBER = r"^([-+]?[\d.,]+)$"
_TOTAL = whole_word("(sub)?totals?|totale|totaal|sum|summe|gesamt")
_ONLY_TOTAL = r"(?i)\W*((grand|sub|net|account|portfolio|book)\W*)?(totals?|totale|totaal|sum|summe|gesamt)\W*"


def without_units(
    table: Table, spans: Collection[str], log: ReadingLog, numbers: Collection[str] = (), rates: Collection[str] = ()
) -> Table:
    """Return the table without a row of units at the top of each sheet.

    A unit that changes the numbers of its column is either applied or refused.

    Args:
        spans: the meanings that hold a time, whose bare numbers become tenors in their unit.
        numbers: the meanings whose numbers must be in plain units.
        rates: the meanings that may be in percent or in basis points.
    """
    cells = table.cells
    for first in _filled(cells.filter(pl.col(SHEET).is_first_distinct())).iter_rows(named=True):
        # A row with few cells is set aside as a heading, and then the columns of its units are not known.
        headings = (title for title in table.titles if (title.sheet, title.line) == (first[SHEET], first[LINE] - 1))
        for unit in (cell for title in headings for cell in title.cells if _changes_numbers(cell)):
            log.warn(f"Line {first[LINE] - 1} says {unit!r}, which is not used. If it is a unit, convert its column.")
        units = {name: first[name] for name in (*spans, *numbers, *rates) if first.get(name)}
        if not any(map(_is_unit, units.values())) or any(re.search(_FIGURE, unit) for unit in units.values()):
            continue
        log.note(f"1 row of units, on line {first[LINE]}, is not counted as a record.")
        on_sheet = pl.col(SHEET) == first[SHEET]
        cells = cells.filter(~on_sheet | (pl.col(LINE) != first[LINE]))
        for name, unit in units.items():
            said = f"line {first[LINE]} gives {table.headers[name]!r} in {unit!r}"
            if suffix := _suffix(unit, name in spans, name in rates):
                with_unit = pl.col(name).str.replace(_BARE_NUMBER, "${1}" + suffix)
                cells = cells.with_columns(pl.when(on_sheet).then(with_unit).otherwise(name).alias(name))
            elif re.search(_SCALED_UNIT, unit):
                raise log.error(f"{said}, which is not converted. Convert the column, and remove that line.")
            elif re.search(_PENCE, unit) or not _is_plain(unit):
                log.warn(f"Its {said}, and the values are read as they stand. Check that unit.")
    return dataclasses.replace(table, cells=cells)


def _is_plain(unit: str) -> bool:
    """Return whether every word of a unit leaves the numbers as they are, as USD or shares does."""
    words = re.findall(r"(?i)p\.a|[^\W_]+|[^\w\s()\[\]/.,-]", re.sub(_DATE_FORMAT, "", unit))
    return all(re.fullmatch(f"(?i){_PLAIN_UNIT}", word) for word in words)


def _is_unit(text: str) -> bool:
    """Return whether a cell's text could be a unit."""
    return _is_plain(text) or _changes_numbers(text) or bool(re.search(whole_word(_CURRENCY), text))


def _changes_numbers(unit: str) -> bool:
    """Return whether a unit rescales its column, as months, percent, thousands or pence do."""
    return bool(re.fullmatch(_TIME_UNIT, unit) or re.search(_SCALED_UNIT, unit) or re.search(_PENCE, unit))


def _suffix(unit: str, is_span: bool, is_rate: bool) -> str | None:
    """Return the suffix that turns a bare number in this unit into a tenor or a percentage, or None if none does."""
    if is_span and (match := re.fullmatch(_TIME_UNIT, unit)):
        return match[1][0]
    return next((suffix for words, suffix in _RATE_SUFFIXES.items() if is_rate and re.search(words, unit)), None)


def without_totals(table: Table, keys: Collection[str], amount: str, log: ReadingLog) -> Table:
    """Return the table without its totals and subtotals. Any other row stays, however little of it can be read.

    A total identifies no record. It is called a total, or it ends its sheet and holds nothing but sums.

    Args:
        keys: the meanings that identify a record, such as its date.
        amount: the meaning whose total is compared with the rows above it.
    """
    cells = _filled(table.cells).with_row_index("row")
    keys = [name for name in keys if name in cells.columns]
    texts = [name for name in table.cells.columns if name not in (LINE, SHEET)]
    labelled = pl.any_horizontal(pl.col(texts).str.contains(_TOTAL)).fill_null(False)
    candidates = cells.with_columns(labelled=labelled, last=pl.col(SHEET).is_last_distinct())
    totals: list[int] = []
    for row in candidates.filter(pl.col("labelled") | pl.col("last")).iter_rows(named=True):
        values = {name: row[name] for name in texts if row[name] and not re.search(_TOTAL, row[name])}
        identifying = [name for name in keys if name in values]
        # A spreadsheet's totals may add up a key such as the strike, but never all of the keys.
        if len(identifying) > min(len(keys) - 1, 1):
            continue
        above = cells.filter(pl.col(SHEET) == row[SHEET], pl.col("row") < row["row"], ~pl.col("row").is_in(totals))
        sections = [above, above.filter(pl.col("row") > max(totals, default=-1))]
        sums = {name for name, text in values.items() if _is_sum(text, name, sections)}
        if above.is_empty() or not sums.issuperset(identifying):
            continue
        unused = (value for column in table.spare.values() for value in column)
        labels = [*(row[name] for name in texts if row[name]), *(unused if row["last"] else ())]
        called_total = any(re.fullmatch(_ONLY_TOTAL, label) for label in labels)
        if (row["labelled"] or called_total) and (amount in sums or amount not in values):
            log.note(f"1 row of totals, on line {row[LINE]}, is not counted as a record.")
        elif row["labelled"] and called_total:
            log.warn(
                f"1 row of totals, on line {row[LINE]}, is left out, but its {table.headers[amount]!r} of "
                f"{row[amount]} is not the sum of the rows above it. Check that none is missing."
            )
        elif len(above) > 1 and sums and sums == values.keys():
            log.warn(f"1 row, on line {row[LINE]}, holds only the sums of those above it, and is left out as a total.")
        else:
            continue
        totals.append(row["row"])
    return dataclasses.replace(table, cells=table.cells.filter(~cells["row"].is_in(totals)))


def _is_sum(text: str, name: str, sections: Sequence[pl.DataFrame]) -> bool:
    """Return whether the text is the net or gross sum of the column `name` in any section, to within its rounding."""
    if (total := parse_number(text)) is None:
        return False
    decimals = re.search(r"[.,](\d{1,2}|\d{4,})\D*$", text)
    rounding = 0.51 * 10.0 ** -len(decimals[1]) if decimals and len(decimals[1]) > 1 else 1e-9
    for rows in sections:
        try:
            numbers = parse_numbers({name: rows[name]}, ReadingLog(""))[name].fill_nan(None)
        except ValueError:  # its separators are ambiguous, which the reader reports if it needs the column
            continue
        if numbers.count() and any(abs(float(x.sum()) - total) <= rounding for x in (numbers, numbers.abs())):
            return True
    return False


def _filled(cells: pl.DataFrame) -> pl.DataFrame:
    """Return the cells with null in place of any text that marks a missing value, such as a dash."""
    return cells.with_columns(blank_missing(column) for column in cells if column.dtype == pl.String)
