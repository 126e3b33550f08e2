"""Reads matrices of quotes: swaptions by expiry and tenor, their smiles by strike, and caps by maturity and strike."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.rates.labels import is_strike, pair, span, strikes, with_unit
from jaxsir.market.tables.dates import parse_tenor
from jaxsir.market.tables.grid import LINE, Grid, from_rows
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.numbers import is_number

VALUES = "values of the matrix"
"""This header is given to the column of a matrix's cells, whose unit is not yet known."""

_EXPIRY, _TENOR = re.compile("(?i)expir|option|exercise"), re.compile("(?i)tenor|swap(?!tion)|underlying|tail|length")

_SHIFT_ROW, _STRIKE_ROW = re.compile("(?i)shift|displace"), re.compile("(?i)(atm )?(strike|stk)s?")
_OF_CAPS = re.compile("(?i)strike|%|atm|cap|floor")

Row = tuple[str | None, ...]

_SEVERAL = "a label comes twice, so it holds several matrices, which may be of different things. Keep one in the file."


class _Block(NamedTuple):
    """A matrix within a grid: its labels, its rows with their line numbers, and the titles above it."""

    corner: list[str]
    """The cells of the header above the labels of the rows."""
    across: dict[int, str]
    """The labels of the columns, by their place."""
    rows: Sequence[tuple[int, Sequence[str | None]]]
    titles: list[list[str]]
    shifts: Sequence[str | None]
    """The row that gives each column's shift, if there is one."""

    def down(self, place: int = 0) -> list[str]:
        """Return the labels of the rows, from the column at this place."""
        return [row[place] or "" for _, row in self.rows]


def as_table(grid: Grid, tenors_down: bool | None, log: ReadingLog) -> tuple[Grid, list[list[str]]] | None:
    """Return a matrix as a grid with a row for each quote, and its titles. Return None if the grid is no matrix.

    Args:
        tenors_down: whether the rows of a swaption matrix are its tenors, if the user has said.
    """
    if (block := _block(grid, log)) is None:
        return None
    labels, text = list(block.across.values()), " ".join(cell for row in block.titles for cell in row)
    text = " ".join([grid.label or "", text, *block.corner])
    first_labels, times_across = with_unit(block.down(), block.corner[0]), _are_tenors(block, text, log)
    if len(block.corner) == 2:
        first, second = ("tenor", "expiry") if _is_tenor_first(*block.corner) else ("expiry", "tenor")
        second_labels = with_unit(block.down(1), block.corner[1])
        down, above = [], ""
        for first_label, second_label in zip(first_labels, second_labels, strict=True):
            above = first_label or above  # an expiry may head several rows
            down.append({first: above, second: second_label})
        across, what = strikes(labels, True, text, log), "swaptions by expiry, tenor and strike"
    elif _mostly(pairs := [*map(pair, block.down())]) and not times_across:
        down = [terms or {"expiry": "?"} for terms in pairs]
        across, what = strikes(labels, True, text, log), "swaptions by expiry, tenor and strike"
    elif not times_across:
        down = [{"maturity": label} for label in first_labels]
        across, what = strikes(labels, False, text, log), "caps by maturity and strike"
    elif _mostly([parse_tenor(label) or (span(label) and _names_swaptions(text)) for label in first_labels]):
        flipped = _tenors_are_down(first_labels, labels, block.corner[0], log) if tenors_down is None else tenors_down
        first, second = ("tenor", "expiry") if flipped else ("expiry", "tenor")
        down, across = [{first: label} for label in first_labels], [{second: label} for label in labels]
        what = f"swaptions, with a row for each {first} and a column for each {second}"
    elif all(map(is_strike, block.down())) and _OF_CAPS.search(" ".join([text, *block.down()])):
        down, across = strikes(block.down(), False, text, log), [{"maturity": label} for label in labels]
        what = "caps by strike and maturity"
    else:
        return None
    if block.shifts:
        across = [terms | {"shift": block.shifts[at] or ""} for at, terms in zip(block.across, across, strict=True)]
    for axis in [terms for terms in down if all(map(_is_label, terms.values()))], across:
        if len({tuple(terms.items()) for terms in axis}) < len(axis):
            raise log.error(_SEVERAL)
    usual, other = ("cap", "floor") if what.startswith("caps") else ("payer", "receiver")
    kind = other if re.search(f"(?i){other}", text) and not re.search(f"(?i){usual}", text) else usual
    log.note(f"The table is a matrix of {what}. They are read as {kind}s.")
    records = [
        (line, {"type": kind, **of_row, **shared, VALUES: row[place]})
        for (line, row), of_row in zip(block.rows, down, strict=True)
        for place, shared in zip(block.across, across, strict=True)
    ]
    header = list(dict.fromkeys(name for _, record in records for name in record))
    cells: list[Sequence[str | None]] = [header, *([record.get(name) for name in header] for _, record in records)]
    return Grid.of(from_rows([0, *(line for line, _ in records)], cells), grid.label), [*block.titles, block.corner]


def _block(grid: Grid, log: ReadingLog) -> _Block | None:
    """Return the matrix whose header is in the grid's first 20 rows, or None if there is none or the grid is huge."""
    if grid.count > 1 or len(grid.first) * grid.first.width > 200_000:
        return None
    used = grid.first.select(column for column in grid.first if column.count())
    rows, lines = used.drop(LINE).rows(), used[LINE].to_list()
    for at in range(min(len(rows), 20)):
        arranged = _labels_first(rows[at], rows[at + 1 :])
        if _labels(arranged[0]):
            rows[at:] = arranged
            break
    else:
        return None
    row, across = rows[at], _labels(rows[at])
    if row[0] and (is_number(row[0]) or parse_tenor(row[0])):
        return None  # a row of a plain table
    body = [(line, cells) for line, cells in zip(lines[at + 1 :], rows[at + 1 :], strict=True) if any(cells[1:])]
    shifts = next((cells for _, cells in body if _SHIFT_ROW.match(cells[0] or "")), ())
    if any(_STRIKE_ROW.fullmatch(cells[0] or "") for _, cells in body):
        log.warn("The rows of strikes within the matrix are not used: the money is taken from the curve.")
    body = [(line, cells) for line, cells in body if cells is not shifts and not _STRIKE_ROW.fullmatch(cells[0] or "")]
    if not body:
        return None
    second = [cells[1] or "" for _, cells in body]
    paired = 1 not in across and (_mostly([*map(parse_tenor, second)]) or _is_named_pair(row[0] or "", row[1] or ""))
    corner = [cell or "" for cell in row[: 1 + paired]]
    for place, name in enumerate(row):
        if place >= len(corner) and place not in across and any(cells[place] for _, cells in body):
            log.warn(f"The column {name or place + 1!r} beside the matrix is not used.")
    body = [(line, cells) for line, cells in body if any(cells[place] for place in (*range(len(corner)), *across))]
    if any([cells[place] for place in across] == [*across.values()] for _, cells in body):
        raise log.error(_SEVERAL)
    return _Block(corner, across, body, [[cell for cell in cells if cell] for cells in rows[:at]], shifts)


def _labels_first(header: Row, body: Sequence[Row]) -> list[Row]:
    """Return the header and the rows below it, with any labels to the right of the quotes moved to the left.

    The labels may take one or two columns.
    """
    rows, start = [header, *body], max(_labels((None, *header)), default=0)
    if not body or start in (0, len(header)):
        return rows
    columns = [[cell or "" for cell in column] for column in zip(*body, strict=True)]

    def has_tenors(place: int) -> bool:
        return _mostly([parse_tenor(cell) or pair(cell) for cell in columns[place]])

    def has_labels(place: int) -> bool:
        return has_tenors(place) or bool(header[place] and _mostly([*map(_is_label, columns[place])]))

    starts_with_quotes = _is_label(header[0] or "")
    starts_with_index = columns[0] == [str(i) for i in range(len(body))]
    if has_tenors(0) or not (starts_with_quotes or starts_with_index):
        return rows
    # An expiry that heads several rows is mostly empty, so the column beside it decides.
    if (
        start + 1 < len(header)
        and has_labels(start + 1)
        and _is_named_pair(header[start] or "", header[start + 1] or "")
    ):
        end = start + 2
    elif has_labels(start):
        end = start + 1 + (start + 1 < len(header) and has_tenors(start + 1))
    else:
        return rows
    first = 0 if starts_with_quotes else 1
    return [(*cells[start:end], *cells[first:start], *cells[end:]) for cells in rows]


def _labels(row: Sequence[str | None]) -> dict[int, str]:
    """Return a row's tenors or strikes by their place, or an empty dict if most cells after its first are neither."""
    found = {i: cell for i, cell in enumerate(row) if i and cell and _is_label(cell)}
    alone = len(found) == 1 and is_number(*found.values())  # as in a title
    return {} if alone or 2 * len(found) < sum(map(bool, row[1:])) else found


def _mostly(flags: Sequence[object]) -> bool:
    """Return whether more than half of the values are true."""
    return 2 * sum(map(bool, flags)) > len(flags)


def _is_label(cell: str) -> bool:
    """Return whether a cell is a tenor or a strike."""
    return bool(parse_tenor(cell)) or is_strike(cell)


def _names_swaptions(text: str) -> bool:
    """Return whether the titles suggest swaptions and do not mention caps or floors."""
    likely = re.search("(?i)expir|option", text) and not re.search("(?i)strike", text)
    return bool(likely or re.search("(?i)swaption", text)) and not re.search(r"(?i)\bcap|floor|optionlet", text)


def _are_tenors(block: _Block, text: str, log: ReadingLog) -> bool:
    """Return whether the labels of the columns are tenors. Bare whole numbers could also be strikes in percent."""
    labels = block.across.values()
    if all(map(parse_tenor, labels)):
        return True
    if len(block.corner) > 1 or _mostly([*map(pair, block.down())]):
        return False
    if not all((years := span(label)) and years % 1 == 0 and years < 61 for label in labels):
        return False
    tenors = _names_swaptions(text)
    if not re.search(r"(?i)swaption|\bcap|floor|optionlet|strike" + "|tenor" * tenors, text):
        taken, title = ("the swaps' tenors", "Caps") if tenors else ("strikes of caps", "Swaptions")
        log.warn(f"The numbers above the columns are taken as {taken}. If not, write {title!r} in a title above them.")
    return tenors


def _is_tenor_first(first: str, second: str) -> bool:
    """Return whether, of the headers of two columns of labels, only the second names the expiry."""
    return bool(_EXPIRY.search(second) and not _EXPIRY.search(first))


def _is_named_pair(first: str, second: str) -> bool:
    """Return whether one of two headers names the expiry and the other the tenor."""
    return any(_EXPIRY.search(a) and _TENOR.search(b) for a, b in [(first, second), (second, first)])


def _tenors_are_down(down: Sequence[str], across: Sequence[str], corner: str, log: ReadingLog) -> bool:
    """Return whether the rows of a swaption matrix are the swaps' tenors, so that its columns are the expiries.

    Swaps shorter than a year are hardly quoted, so an axis with such labels holds the expiries. Failing that, the
    corner cell decides, and then the market's custom of a row for each expiry.
    """
    short_down, short_across = (any((span(label) or 1) < 0.99 for label in labels) for labels in (down, across))
    if short_down != short_across:
        return short_across
    if expiry := _EXPIRY.search(corner):
        return bool((tenor := _TENOR.search(corner)) and tenor.start() < expiry.start())
    remedy = f"pass {column_flag('tenor', corner)} (columns=)" if corner else "write 'Tenor/Expiry' in its corner"
    log.warn(f"The rows of the matrix are taken as expiries. If they are the swaps' tenors, {remedy}.")
    return False
