"""Matrices of quotes: swaptions by expiry and tenor, their smiles by strike, and caps by maturity and strike."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsir.market.tables.dates import parse_tenor
from jaxsir.market.tables.grid import LINE, Grid, from_rows
from jaxsir.market.tables.log import Log
from jaxsir.market.tables.names import column_flag
from jaxsir.market.tables.numbers import is_number, parse_number

VALUES = "values of the matrix"
"""The header given to its cells, whose unit is still open."""

_PART = r"\d+(?:[.,]\d+)? ?[dwmy][a-z]*"
_PAIR = re.compile(rf"(?i)({_PART}|[\d.]+(?= ?x)) ?([x\u00d7*/_-]|into)? ?({_PART}|(?<=x)[\d.]+|(?<=x )[\d.]+)")
_STRIKE = re.compile(r"(?i)(atmf?)? ?([-+\u2212]? ?\d*[.,]?\d+)? ?(bps?|%)?")
_EXPIRY, _TENOR = re.compile("(?i)expir|option|exercise"), re.compile("(?i)tenor|swap(?!tion)|underlying|tail|length")

_OF_CAPS = re.compile("(?i)strike|%|atm|cap|floor")

_Terms = dict[str, str]


class _Block(NamedTuple):
    corner: list[str]
    """The cells of the header above the labels of the rows."""
    across: dict[int, str]
    """The labels of the columns, by their place."""
    rows: Sequence[tuple[int, Sequence[str | None]]]
    titles: list[list[str]]

    def down(self, place: int = 0) -> list[str]:
        return [row[place] or "" for _, row in self.rows]


def as_table(grid: Grid, tenors_down: bool | None, log: Log) -> tuple[Grid, list[list[str]]] | None:
    """A row for each quote, and the titles; or None if the grid is no matrix.

    Args:
        tenors_down: whether the rows of a swaption matrix are its tenors, if the user has said.
    """
    if (block := _block(grid, log)) is None:
        return None
    labels, text = list(block.across.values()), " ".join(cell for row in block.titles for cell in row)
    text = " ".join([grid.label or "", text, *block.corner])
    times_across = all(map(parse_tenor, labels))
    times_across |= all(label.isdigit() and 0 < int(label) < 61 for label in labels) and _names_swaptions(text)
    if len(block.corner) == 2:
        first, second = ("tenor", "expiry") if _is_tenor_first(*block.corner) else ("expiry", "tenor")
        above = ""  # an expiry may head several rows
        down = [{first: (above := a or above), second: b} for a, b in zip(block.down(), block.down(1), strict=True)]
        across, what = _strikes(labels, True, log), "swaptions by expiry, tenor and strike"
    elif _mostly(pairs := [_pair(label) for label in block.down()]) and not times_across:
        down = [pair or {"expiry": "?"} for pair in pairs]
        across, what = _strikes(labels, True, log), "swaptions by expiry, tenor and strike"
    elif not times_across:
        down = [{"maturity": label} for label in block.down()]
        across, what = _strikes(labels, False, log), "caps by maturity and strike"
    elif _mostly([parse_tenor(label) or (label.isdigit() and _names_swaptions(text)) for label in block.down()]):
        flipped = _tenors_are_down(block, log) if tenors_down is None else tenors_down
        first, second = ("tenor", "expiry") if flipped else ("expiry", "tenor")
        down, across = [{first: label} for label in block.down()], [{second: label} for label in labels]
        what = f"swaptions, with a row for each {first} and a column for each {second}"
    elif all(map(_is_strike, block.down())) and _OF_CAPS.search(" ".join([text, *block.down()])):
        down, across = _strikes(block.down(), False, log), [{"maturity": label} for label in labels]
        what = "caps by strike and maturity"
    else:
        return None
    usual, other = ("cap", "floor") if what.startswith("caps") else ("payer", "receiver")
    kind = other if re.search(f"(?i){other}", text) and not re.search(f"(?i){usual}", text) else usual
    log.note(f"The table is a matrix of {what}. They are read as {kind}s.")
    records = [
        (line, {"type": kind, **own, **shared, VALUES: row[place]})
        for (line, row), own in zip(block.rows, down, strict=True)
        for place, shared in zip(block.across, across, strict=True)
    ]
    header = list(dict.fromkeys(name for _, record in records for name in record))
    cells: list[Sequence[str | None]] = [header, *([record.get(name) for name in header] for _, record in records)]
    return Grid.of(from_rows([0, *(line for line, _ in records)], cells), grid.label), [*block.titles, block.corner]


def _block(grid: Grid, log: Log) -> _Block | None:
    if grid.count > 1 or len(grid.first) * grid.first.width > 200_000:
        return None
    used = grid.first.select(column for column in grid.first if column.count())
    rows, lines = used.drop(LINE).rows(), used[LINE].to_list()
    if (at := next((at for at, row in enumerate(rows[:20]) if _labels(row)), None)) is None:
        return None
    row, across = rows[at], _labels(rows[at])
    if row[0] and (is_number(row[0]) or parse_tenor(row[0])):
        return None  # a row of a plain table
    body = [(line, cells) for line, cells in zip(lines[at + 1 :], rows[at + 1 :], strict=True) if any(cells[1:])]
    if not body:
        return None
    second = [cells[1] or "" for _, cells in body]
    paired = 1 not in across and (_mostly([*map(parse_tenor, second)]) or _is_named_pair(row[0] or "", row[1] or ""))
    corner = [cell or "" for cell in row[: 1 + paired]]
    for place, name in enumerate(row):
        if place >= len(corner) and place not in across and any(cells[place] for _, cells in body):
            log.warn(f"The column {name or place + 1!r} beside the matrix is not used.")
    if any([cells[place] for place in across] == [*across.values()] for _, cells in body):
        raise log.error("it holds several matrices, which may be of different things. Keep one in the file.")
    return _Block(corner, across, body, [[cell for cell in cells if cell] for cells in rows[:at]])


def _labels(row: Sequence[str | None]) -> dict[int, str]:
    """The tenors or strikes of a row by their place, if it is mostly those."""
    found = {i: cell for i, cell in enumerate(row) if i and cell and (parse_tenor(cell) or _is_strike(cell))}
    alone = len(found) == 1 and is_number(*found.values())  # as in a title
    return {} if alone or 2 * len(found) < sum(map(bool, row[1:])) else found


def _mostly(flags: Sequence[object]) -> bool:
    return 2 * sum(map(bool, flags)) > len(flags)


def _names_swaptions(text: str) -> bool:
    return bool(re.search("(?i)swaption|expir|option", text)) and not re.search(r"(?i)\bcap|floor|strike", text)


def _is_tenor_first(first: str, second: str) -> bool:
    return bool(_EXPIRY.search(second) and not _EXPIRY.search(first))


def _is_named_pair(first: str, second: str) -> bool:
    return any(_EXPIRY.search(a) and _TENOR.search(b) for a, b in [(first, second), (second, first)])


def _pair(label: str) -> _Terms | None:
    """From 1Yx5Y or 3M10Y, while 1Y6M is one length."""
    if not (match := _PAIR.fullmatch(label)) or (not match[2] and re.search("(?i)y.*m", label)):
        return None
    return {"expiry": match[1], "tenor": match[3]}


def _tenors_are_down(block: _Block, log: Log) -> bool:
    """Swaps shorter than a year are hardly quoted. Failing that, the corner decides, and then the market's custom."""
    short_down, short_across = (
        any((parse_tenor(label) or 1) < 0.99 for label in labels) for labels in (block.down(), block.across.values())
    )
    if short_down != short_across:
        return short_across
    corner = block.corner[0]
    if expiry := _EXPIRY.search(corner):
        return bool((tenor := _TENOR.search(corner)) and tenor.start() < expiry.start())
    remedy = f"pass {column_flag('tenor', corner)} (columns=)" if corner else "write 'Tenor/Expiry' in its corner"
    log.warn(f"The rows of the matrix are taken as expiries. If they are the swaps' tenors, {remedy}.")
    return False


def _is_strike(label: str) -> bool:
    return bool((match := _STRIKE.fullmatch(label)) and (match[1] or match[2]))


def _strikes(labels: Sequence[str], of_swaptions: bool, log: Log) -> list[_Terms]:
    """Each as a strike, or as an offset from the money. One axis has one kind."""
    parts = [match.groups("") if (match := _STRIKE.fullmatch(label)) else ("", "?", "") for label in labels]
    sizes = [parse_number(size) or 0.0 for _, size, _ in parts]
    marked = any((unit.startswith(("b", "B")) and size[:1] in "+-") or (atm and size) for atm, size, unit in parts)
    signed = any(size.startswith("+") for _, size, _ in parts)
    symmetric = min(sizes) < 0 and (of_swaptions or min(sizes) <= -10 or min(sizes) == -max(sizes))
    name = "offset" if marked or signed or symmetric else "strike"
    if name == "offset":
        log.note("Its strikes are offsets from the money.")
    in_points = any(unit[:1] in ("b", "B") for _, _, unit in parts) or max(map(abs, sizes)) >= 20
    found = []
    for (_, text, unit), size in zip(parts, sizes, strict=True):
        in_percent = unit == "%" or (not in_points and any("%" in label for label in labels))
        cell = f"{size:g}%" if in_percent else f"{size / 100:g}%" if in_points else text
        found.append({name: cell} if text else {"strike": "ATM"})
    return found
