"""Interprets the headers of published rates: those of the US Treasury, FRED and the Bank of England."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.rates.day_counts import OVERNIGHT_INDEX
from jaxsir.market.tables.dates import DAYS_PER_YEAR, parse_tenor
from jaxsir.market.tables.names import whole_word
from jaxsir.market.tables.numbers import is_number, parse_number

OPTIONMETRICS_HEADER = {"date", "days", "rate"}
"""These columns mark a zero curve from OptionMetrics, whose rates are in percent."""
UNIT_FIRST = r"(?i)^([dwmy])(\d+)$"
"""Matches a tenor such as M3 or Y5. Only curves have those, since in a chain M3 is a contract month."""

_BILL_WEEKS = {"DTB4WK": 4, "DTB3": 13, "DTB6": 26, "DTB1YR": 52, "WTB3MS": 13, "WTB6MS": 26, "TB3MS": 13, "TB6MS": 26}
_LABELLED = re.compile(r"(?i)(\D*?)((?:\d+(?:\.\d+)? ?(?:[dwmy]|days?|weeks?|wk|mo|months?|yrs?|years?)){1,2})( \D*)?")
_NO_SPOT_RATE = whole_word("i?f|fwds?|forwards?|fra|vols?|chg|change|spread")


class Series(NamedTuple):
    """The maturity of a column of rates, and how its rates are quoted."""

    years: float
    basis: str
    """One of "par" (bond-equivalent yields), "discount" (bank discount), "swap", "zero", "likely par" or "unknown"."""


def series_in(row: Sequence[str | None], titles: str, labelled: bool) -> dict[str, Series]:
    """Return the series of each column if the row is a header of maturities, and otherwise an empty dict.

    A row with a tenor only in its first cell belongs to a plain table, and is no such header.

    Args:
        labelled: whether to look for tenors with a label beside them, as in Y3M or SOFR 1Y.
    """
    cells = {str(i): cell for i, cell in enumerate(row) if cell}
    if any(map(is_number, cells.values())):
        found = _numbered(cells)
    elif labelled:
        found = _labelled(cells)
        titles = " ".join([titles, *(cells[name].replace("_", " ") for name in found)])
    else:
        found = {name: series for name, cell in cells.items() if (series := _named(cell))}
    if not found.keys() - {min(cells, key=int)}:
        return {}
    # A table has one basis, whichever of its columns shows it.
    bases = {series.basis for series in found.values()}
    titles = f"{titles} {next(iter(cells.values()))}"  # the corner cell may name the curve
    names_index = re.search(whole_word(OVERNIGHT_INDEX), titles) and bases & {"par", "likely par"}
    if re.search(r"(?i)\b(spot|zero)\b", titles):
        basis = "zero" if re.search("UK .*spot curve", titles) else "unknown"
    elif re.search(r"(?i)\b(swaps?|ois|irs)\b", titles):
        basis = "swap"
    elif names_index and not re.search("(?i)treasur", titles):
        basis = "unknown"  # its headers are spelt as the Treasury's, but it holds no bonds
    else:
        basis = next((name for name in ("par", "likely par") if name in bases), "unknown")
    return {name: s if s.basis == "discount" else s._replace(basis=basis) for name, s in found.items()}


def _named(header: str) -> Series | None:
    """Return the series that a header such as DGS10, DTB3 or "3 Mo" names, or None if it names none."""
    text = " ".join(header.upper().replace("(%)", "").split())
    if text in _BILL_WEEKS:
        return Series(7 * _BILL_WEEKS[text] / DAYS_PER_YEAR, "discount")
    if match := re.fullmatch(r"(\d+) ?WEEKS? BANK DISCOUNT", text):
        return Series(7 * int(match[1]) / DAYS_PER_YEAR, "discount")
    if match := re.fullmatch(r"D?GS(\d+)(MO?)?", text):
        return Series(int(match[1]) / (12 if match[2] else 1), "par")
    if years := parse_tenor(text.replace("_", " ").removeprefix("BC ")):
        if re.search(r"(MO|YR)$|^BC", text):
            return Series(years, "par")
        return Series(years, "likely par" if "MO" in text or "YR" in text else "unknown")
    return None


def _labelled(cells: dict[str, str]) -> dict[str, Series]:
    """Return, by column, the series of headers that hold a tenor with a label, if there are at least two.

    Headers whose label marks something other than a spot or par rate, such as a forward, are left out.
    """
    found = {}
    for name, cell in cells.items():
        match = _LABELLED.fullmatch(re.sub(UNIT_FIRST, r"\2\1", cell).replace("_", " "))
        if match and not re.search(_NO_SPOT_RATE, f"{match[1]} {match[3]}") and (years := parse_tenor(match[2])):
            found[name] = Series(years, "unknown")
    return found if len(found) > 1 else {}


def _numbered(cells: dict[str, str]) -> dict[str, Series]:
    """Return each column's series if the row is a unit such as "years:" and then rising numbers, or else {}."""
    (_, label), *rest = cells.items()
    if not (unit := re.fullmatch(r"(?i)(?:maturity\W+)?(years?|months?|days?)\W*", label)):
        return {}
    sizes = {name: parse_number(cell) or 0.0 for name, cell in rest}
    if len(sizes) < 2 or any(a >= b for a, b in itertools.pairwise([0.0, *sizes.values()])):
        return {}
    return {name: Series(size * (parse_tenor(f"1{unit[1]}") or 0), "unknown") for name, size in sizes.items()}
