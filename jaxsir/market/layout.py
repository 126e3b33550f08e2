"""Find the table in a grid, name its columns, and bring it to one option per row."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from jaxsir.market.grid import LINE
from jaxsir.market.log import Log
from jaxsir.market.symbols import parse_symbols, parse_types
from jaxsir.market.vocabulary import Vocabulary, normalise

_TITLE_ROWS = 60
_PER_OPTION = ("bid", "ask", "price", "last", "implied_vol", "symbol")
_SIDED = re.compile(r"(?P<before>calls?|puts?|c|p)(?P<name>.+)|(?P<stem>.+?)(?P<after>calls?|puts?|c|p)")


@dataclasses.dataclass
class Table:
    cells: pl.DataFrame
    """Text, one option per row, with a column for each meaning found and the line number."""
    headers: dict[str, str]
    """The file's own name for each meaning."""
    titles: list[list[str]]
    """The rows above the header, without their empty cells."""


class _Column(NamedTuple):
    place: int
    meaning: str
    rank: int
    side: str | None = None


def find_table(
    grid: pl.DataFrame,
    vocabulary: Vocabulary,
    columns: Mapping[str, str],
    complete: Callable[[Collection[str]], str | None],
    log: Log,
) -> Table:
    """The first row that names enough columns, and everything below it.

    Args:
        columns: the user's names, by meaning. They override the vocabulary.
        complete: given the meanings found, says what is missing, or returns None.
    """
    for meaning in columns:
        if meaning not in vocabulary.meanings:
            raise ValueError(f"{meaning!r} is no meaning of a column. Choose from: {', '.join(vocabulary.meanings)}.")
    top = grid.head(_TITLE_ROWS).drop(LINE).rows()
    chosen = {normalise(str(name)): meaning for meaning, name in columns.items()}
    candidates = [_name_columns(row, vocabulary, chosen, grid.slice(i + 1, 200)) for i, row in enumerate(top)]
    found = [{column.meaning for column in named} for named in candidates]
    at = next((i for i, meanings in enumerate(found) if complete(meanings) is None), None)
    best = max(range(len(top)), key=lambda i: len(found[i])) if at is None else at
    header = top[best]
    listed = ", ".join(repr(cell[:30]) for cell in header[:30] if cell)
    for meaning, name in columns.items():
        if not any(column.meaning == meaning and column.rank < 0 for column in candidates[best]):
            raise log.error(f"there is no column {name!r} to use as {meaning}. Its columns are {listed}.")
    if at is None:
        raise log.error(
            f"found no column for {complete(found[best])}; line {grid[LINE][best]} has {listed}. "
            "Name it with --column MEANING=NAME (columns={MEANING: NAME})."
        )

    body = grid.slice(at + 1)
    width = max(i for i, cell in enumerate(header) if cell) + 1
    _refuse_overflow(body, width, log)
    titles = [[cell for cell in row if cell] for row in top[:at]]
    named = _assign_sides(candidates[at], titles, log)
    return Table(_one_per_row(body, named), {c.meaning: header[c.place] for c in named}, titles)


def _name_columns(
    row: Sequence[str | None], vocabulary: Vocabulary, chosen: Mapping[str, str], below: pl.DataFrame
) -> list[_Column]:
    named = []
    for index, cell in enumerate(row):
        name = normalise(cell or "")
        if name in chosen:
            named.append(_Column(index, chosen[name], -1))
        elif name in ("call", "calls", "put", "puts") and "bid" in vocabulary.meanings:
            named.append(_by_content(index, name.rstrip("s"), below[str(index)]))
        elif known := vocabulary.meaning_of(name):
            named.append(_Column(index, *known))
        elif (match := _SIDED.fullmatch(name)) and (known := vocabulary.meaning_of(match["name"] or match["stem"])):
            side = "call" if (match["before"] or match["after"])[0] == "c" else "put"
            if known[0] in _PER_OPTION:
                named.append(_Column(index, *known, side))
    if "price" in chosen.values() and "bid" not in chosen.values():
        named = [column for column in named if column.meaning not in ("bid", "ask")]
    return named


def _by_content(index: int, side: str, cells: pl.Series) -> _Column:
    """A column called Call or Put may hold symbols, prices or a flag."""
    cells = cells.drop_nulls()
    if parse_symbols(cells)["root"].is_not_null().any():
        return _Column(index, "symbol", 0, side)
    if len(cells) and parse_types(cells, True).is_not_null().mean() > 0.9:  # type: ignore[operator]
        return _Column(index, f"is_{side}", 0)
    return _Column(index, "price", 0, side)


def _refuse_overflow(body: pl.DataFrame, width: int, log: Log) -> None:
    """A row that is longer than the header and its neighbours has a stray separator, which shifts its cells."""
    for name in body.columns[width + 1 :]:
        filled = body.filter(pl.col(name).is_not_null())
        if 0 < len(filled) < len(body) / 2:
            raise log.error(
                f"line {filled[LINE][0]} has more cells than the header, so its columns cannot be told apart. "
                "Put quotation marks around any cell that holds the separator."
            )


def _assign_sides(named: list[_Column], titles: list[list[str]], log: Log) -> list[_Column]:
    """Keep the best column for each meaning. A name that comes twice is one column for each type."""
    marks = [c.side for c in named if c.side]
    marks += [
        name.rstrip("s") for cell in (titles or [[]])[-1] if re.fullmatch("calls?|puts?", name := normalise(cell))
    ]
    order = ("put", "call") if marks[:1] == ["put"] else ("call", "put")
    kept: list[_Column] = []
    for key in dict.fromkeys((c.meaning, c.side) for c in named):
        group = [c for c in named if (c.meaning, c.side) == key]
        group = [c for c in group if c.rank == min(other.rank for other in group)]
        if len(group) == 1 or key[0] not in _PER_OPTION:
            kept.append(group[0])
        elif len(group) > 2 or key[1] or any(c.meaning in ("type", "is_call", "is_put") for c in named):
            raise log.error(f"{len(group)} columns hold the {key[0]}. Rename or remove all but one.")
        else:
            kept += [column._replace(side=side) for column, side in zip(group, order, strict=True)]
            if not marks:
                log.warn("Nothing says which half of the table holds the calls. They are taken to be on the left.")
    return kept


def _one_per_row(body: pl.DataFrame, named: list[_Column]) -> pl.DataFrame:
    def part(side: str | None) -> pl.DataFrame:
        usable = [c for c in named if c.side is None] + [c for c in named if c.side and c.side == side]
        cells = {c.meaning: pl.col(str(c.place)) for c in usable}
        return body.select(LINE, **(cells | ({"type": pl.lit(side)} if side else {})))

    sides = sorted({c.side for c in named if c.side})
    return pl.concat([part(side) for side in sides], how="diagonal").sort(LINE, "type") if sides else part(None)
