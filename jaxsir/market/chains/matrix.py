"""Read a matrix of implied volatilities, by tenor along one side and by strike or moneyness along the other."""

import re

import numpy as np

from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.chains.vocabulary import OPTIONS
from jaxsir.market.tables.dates import parse_tenor, readings
from jaxsir.market.tables.grid import LINE, Grid, from_rows
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import normalise
from jaxsir.market.tables.numbers import parse_number

LEVELS = "strike_level"
"""The header given to a matrix's strikes, which may yet be percentages of the spot."""

_TIME = re.compile(r"(?i)\W*(matur|expir|tenor|term|time|days|years|t\b)")
_RELATIVE = re.compile(r"(?i)moneyness|k ?/ ?s|%")
_DELTA = r"\d\d ?(?:d|δ|delta)?[ _-]?"
_FX_QUOTE = re.compile(
    rf"(?i){_DELTA}(?:rr|bf|fly|str)|(?:rr|bf|fly)[ _-]?{_DELTA}|\d\d ?(?:d|δ|delta)[ _-]?(?:[cp]|call|put)"
)


def is_by_delta(grid: Grid, is_matrix: bool) -> bool:
    """Return whether a grid that holds no chain has risk reversals, butterflies, or volatilities by delta instead."""
    for row in grid.top(20):
        cells = [cell for cell in row if cell]
        meanings = {known[0] for cell in cells if (known := OPTIONS.meaning_of(normalise(cell)))}
        only_vols = is_matrix or ("implied_vol" in meanings and not meanings.intersection(PRICES))
        if any(map(_FX_QUOTE.fullmatch, cells)) or (
            only_vols and re.search(r"(?i)\bdeltas?\b(?! air)", " ".join(cells))
        ):
            return True
    return False


def _is_time(text: str) -> bool:
    """Return whether a label is a tenor or a date. A number of five digits is taken as a strike, not a serial day."""
    return parse_tenor(text) is not None or (any(readings(text)) and not re.fullmatch(r"\d{5}(\.\d*)?", text))


def _atm_as_percent(text: str) -> str:
    """Return "100%" for the label ATM, and any other label as it is."""
    return "100%" if text.upper() == "ATM" else text


def _is_axis(cells: tuple[str | None, ...]) -> bool:
    """Return whether the cells could label an axis: two or more are filled, each with a time, a number or ATM."""
    labels = [cell for cell in cells if cell]
    return len(labels) >= 2 and all(
        _is_time(cell) or parse_number(_atm_as_percent(cell)) is not None for cell in labels
    )


def as_table(grid: Grid, log: ReadingLog) -> tuple[Grid, list[list[str]]] | None:
    """Return a grid with a row for each volatility of a matrix, and the titles above it; or None if it is no matrix."""
    if grid.count > 1 or len(grid.first) * grid.first.width > 200_000:
        return None
    used = grid.first.select(column for column in grid.first if column.count())
    rows, lines = used.drop(LINE).rows(), used[LINE].to_list()
    at = next((i for i, row in enumerate(rows[:20]) if _is_axis(row[1:])), None)
    if at is None:
        return None
    corner, *across = rows[at]
    labels = [cell for cell in across if cell]
    body = [(line, row) for line, row in zip(lines[at + 1 :], rows[at + 1 :], strict=True) if row[0] and any(row[1:])]
    down = [row[0] for _, row in body]
    if not down or (corner and parse_number(corner) is not None):
        return None
    if all(map(_is_time, labels)) or 2 * sum(map(_is_time, down)) > len(down):
        times_down = not all(map(_is_time, labels))
    elif _TIME.match(corner or "") or re.match(r"(?i)\W*(strike|k\b|moneyness)", corner or ""):
        times_down = bool(_TIME.match(corner))
    else:
        return None

    cells = [
        (line, row[0], label, vol) for line, row in body for label, vol in zip(across, row[1:], strict=True) if label
    ]
    line, first, second, vol = zip(*cells, strict=True)
    times, strikes = (first, second) if times_down else (second, first)
    strikes = tuple(map(_atm_as_percent, strikes))
    sizes = np.array([size for text in set(strikes) if (size := parse_number(text)) is not None])
    if not len(sizes):
        return None
    marked = (bool(_RELATIVE.search(corner or "")) and "vol" not in corner.lower()) or any(
        "%" in text for text in strikes
    )
    relative = marked or ("strike" not in (corner or "").lower() and sizes.min() < 1 < sizes.max() <= 3)
    log.note(f"The table is a matrix of implied volatilities by expiry and {'strike/spot' if relative else 'strike'}.")
    unit = next((name for name in ("days", "years") if name in (corner or "").lower()), "expiry")
    header = [unit, "strike_over_spot" if relative else LEVELS, "implied_vol"]
    table = from_rows([lines[at], *line], [header, *zip(times, strikes, vol, strict=True)])
    return Grid.of(table, grid.label), [[cell for cell in row if cell] for row in rows[:at]]
