"""Find the table in a grid, name its columns, and bring it to one option per row."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from jaxsir.market.dates import readings
from jaxsir.market.grid import LINE
from jaxsir.market.log import Log
from jaxsir.market.numbers import blank_missing
from jaxsir.market.symbols import parse_symbols, parse_types
from jaxsir.market.titles import title_stamp
from jaxsir.market.vocabulary import Vocabulary, normalise

_TITLE_ROWS = 60
_PER_OPTION = ("bid", "ask", "price", "last", "implied_vol", "symbol", "settle", "volume")
_SIDED = re.compile(r"(?P<before>calls?|puts?|c|p)(?P<name>.+)|(?P<stem>.+?)(?P<after>calls?|puts?|c|p)")


@dataclasses.dataclass
class Table:
    cells: pl.DataFrame
    """Text, one option per row, with a column for each meaning found and the line number."""
    headers: dict[str, str]
    """The file's own name for each meaning."""
    titles: list[list[str]]
    """The rows above the header, and the headings and footers below it, without their empty cells."""
    is_matrix: bool = False


class _Column(NamedTuple):
    place: int
    meaning: str
    rank: int
    side: str | None = None


def find_table(
    grids: Sequence[pl.DataFrame],
    vocabulary: Vocabulary,
    columns: Mapping[str, str],
    complete: Callable[[Collection[str]], str | None],
    log: Log,
    otherwise: Callable[[pl.DataFrame, Log], Table | None] = lambda grid, log: None,
) -> Table:
    """In each grid, the first row that names enough columns and everything below it, all joined.

    Args:
        columns: the user's names, by meaning. They override the vocabulary.
        complete: given the meanings found, says what is missing, or returns None.
        otherwise: tried on a grid that has no such row.
    """
    for meaning in columns:
        if meaning not in vocabulary.meanings:
            raise ValueError(f"{meaning!r} is no meaning of a column. Choose from: {', '.join(vocabulary.meanings)}.")
    results = [_in_grid(grid, vocabulary, columns, complete, log) for grid in grids]
    tables = [table for table in results if isinstance(table, Table)]
    tables = tables or [table for grid in grids if (table := otherwise(grid, log))]
    if not tables:
        raise log.error(str(results[max(range(len(grids)), key=lambda i: len(grids[i]))]))
    if len(tables) < len(grids):
        log.warn(f"{len(grids) - len(tables)} of its {len(grids)} sheets or files hold no such table and are left out.")
    if len({readings(stamp) for table in tables if (stamp := title_stamp(table.titles))}) > 1:
        raise log.error("its sheets or files are of different days. Save them apart, and use read_panel.")
    cells = pl.concat([table.cells for table in tables], how="diagonal")
    headers = {meaning: name for table in tables for meaning, name in table.headers.items()}
    return Table(cells, headers, [row for table in tables for row in table.titles], tables[0].is_matrix)


def _in_grid(
    grid: pl.DataFrame,
    vocabulary: Vocabulary,
    columns: Mapping[str, str],
    complete: Callable[[Collection[str]], str | None],
    log: Log,
) -> Table | str:
    """The table, or why there is none."""
    top = grid.head(_TITLE_ROWS).drop(LINE).rows()
    chosen = {normalise(str(name)): meaning for meaning, name in columns.items()}
    best: tuple[int, list[_Column]] = 0, []
    for at, row in enumerate(top):
        named = _name_columns(row, vocabulary, chosen, grid.slice(at + 1, 200))
        missing = complete({column.meaning for column in named})
        if missing is None or len(named) > len(best[1]):
            best = at, named
        if missing is None:
            break
    (at, named), header = best, top[best[0]]
    listed = ", ".join(repr(cell[:30]) for cell in header[:30] if cell)
    for meaning, name in columns.items():
        if not any(column.meaning == meaning and column.rank < 0 for column in named):
            return f"there is no column {name!r} to use as {meaning}. Its columns are {listed}."
    if missing := complete({column.meaning for column in named}):
        return (
            f"found no column for {missing}; line {grid[LINE][at]} has {listed}. "
            "Name it with --column MEANING=NAME (columns={MEANING: NAME})."
        )

    body = grid.slice(at + 1)
    # A short row of prose is a heading or a footer, and one that repeats the header is no quote either.
    cells = pl.exclude(LINE)
    prose = (pl.sum_horizontal(cells.is_not_null()) <= 2) & pl.col("0").str.contains(r"\pL.* .* |^[#`]")
    prose &= pl.all_horizontal(cells.str.contains(r"[\pL#`]").fill_null(True))
    again = pl.all_horizontal(pl.col(str(column.place)) == header[column.place] for column in named)
    titles = [[cell for cell in row if cell] for row in top[:at]]
    around = [[text] for text in body.filter(prose)["0"].head(_TITLE_ROWS)]
    if len(rest := body.filter(~(prose | again).fill_null(False))) < len(body):
        log.note("Headings, footers and repeats of the header are not counted as rows.")
    _refuse_overflow(rest, max(i for i, cell in enumerate(header) if cell) + 1, log)
    named = _assign_sides(named, titles, log)
    headers = {column.meaning: header[column.place] for column in named}
    return Table(_one_per_row(rest, _find_shifted_type(named, rest, log)), headers, titles + around)


def _find_shifted_type(named: list[_Column], body: pl.DataFrame, log: Log) -> list[_Column]:
    """Some downloads leave a cell out of every row, so that the columns after it stand one place to the left."""
    sample, kind = body.head(200), next((c for c in named if c.meaning == "type" and c.place), None)
    if kind is None or parse_types(sample[str(kind.place)]).is_not_null().any():
        return named
    if not len(sample) or parse_types(sample[str(kind.place - 1)]).null_count() > len(sample) / 10:
        return named
    log.note("The rows are one cell short of the header, so the type is taken from the column before its name.")
    # Where the cell is missing is not known. Only the prices, which come first, and the date of a trade are kept.
    moved = [
        c._replace(place=c.place - 1) for c in named if c.meaning in ("type", "last_trade") and c.place >= kind.place
    ]
    return moved + [c for c in named if c.place < kind.place - 1 and c.meaning != "volume"]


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
    if (
        len({column.side for column in named if column.side}) == 1
        and sum(c.meaning == "bid" and not c.side for c in named) == 1
    ):
        named = [
            column for column in named if not column.side
        ]  # an extra, such as a call's value beside quotes in volatility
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
        filled = body.filter(blank_missing(body[name]).is_not_null())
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
            if not marks and not any(c.meaning == "symbol" for c in named):
                log.warn("Nothing says which half of the table holds the calls. They are taken to be on the left.")
    return kept


def _one_per_row(body: pl.DataFrame, named: list[_Column]) -> pl.DataFrame:
    def part(side: str | None) -> pl.DataFrame:
        usable = [c for c in named if c.side is None] + [c for c in named if c.side and c.side == side]
        cells = {c.meaning: pl.col(str(c.place)) for c in usable}
        return body.select(LINE, **(cells | ({"type": pl.lit(side), "side": pl.lit(side)} if side else {})))

    sides = sorted({c.side for c in named if c.side})
    return pl.concat([part(side) for side in sides], how="diagonal").sort(LINE, "type") if sides else part(None)
