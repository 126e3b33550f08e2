"""What the headers of published rates mean: the US Treasury's, FRED's and the Bank of England's."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.rates.day_counts import OVERNIGHT_INDEX
from jaxsir.market.tables.dates import DAYS_PER_YEAR, parse_tenor
from jaxsir.market.tables.names import whole_word
from jaxsir.market.tables.numbers import is_number, parse_number

OPTIONMETRICS_HEADER = {"date", "days", "rate"}
"""Its zero curves are in percent."""
UNIT_FIRST = r"(?i)^([dwmy])(\d+)$"
"""A tenor such as M3 or Y5. Only curves have those, since in a chain M3 is a contract month."""

_BILL_WEEKS = {"DTB4WK": 4, "DTB3": 13, "DTB6": 26, "DTB1YR": 52, "WTB3MS": 13, "WTB6MS": 26, "TB3MS": 13, "TB6MS": 26}
_LABELLED = re.compile(r"(?i)(\D*?)((?:\d+(?:\.\d+)? ?(?:[dwmy]|days?|weeks?|wk|mo|months?|yrs?|years?)){1,2})( \D*)?")
_NO_SPOT_RATE = whole_word("i?f|fwds?|forwards?|fra|vols?|chg|change|spread")


class Series(NamedTuple):
    years: float
    basis: str
    """"par" (bond-equivalent yields), "discount" (bank discount rates), "swap", "zero", "likely par" or "unknown"."""


def series_in(row: Sequence[str | None], titles: str, labelled: bool) -> dict[str, Series]:
    """By column, if the row is a header of maturities. A row of a plain table has a tenor only in its first cell.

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
    """Two or more tenors with a label, without those whose label says that they are no spot or par rates."""
    found = {}
    for name, cell in cells.items():
        match = _LABELLED.fullmatch(re.sub(UNIT_FIRST, r"\2\1", cell).replace("_", " "))
        if match and not re.search(_NO_SPOT_RATE, f"{match[1]} {match[3]}") and (years := parse_tenor(match[2])):
            found[name] = Series(years, "unknown")
    return found if len(found) > 1 else {}


def _numbered(cells: dict[str, str]) -> dict[str, Series]:
    """A unit, such as "years:", and then rising numbers."""
    (_, label), *rest = cells.items()
    if not (unit := re.fullmatch(r"(?i)(?:maturity\W+)?(years?|months?|days?)\W*", label)):
        return {}
    sizes = {name: parse_number(cell) or 0.0 for name, cell in rest}
    if len(sizes) < 2 or any(a >= b for a, b in itertools.pairwise([0.0, *sizes.values()])):
        return {}
    return {name: Series(size * (parse_tenor(f"1{unit[1]}") or 0), "unknown") for name, size in sizes.items()}
