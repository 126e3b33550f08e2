"""Finds the table in a source: the columns that have a meaning, from all its sheets, and the text around them."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxsir.market.tables.dates import readings
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.header import Dialect, Found, find_header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen
from jaxsir.market.tables.numbers import MISSING, NUMBER, blank_missing

SHEET, GROUP = "sheet", "group"
FEW = 12
_CELLS = pl.exclude(LINE)


class Title(NamedTuple):
    """A sheet's name (on line 0), a row above the header, a heading or a footer, without its empty cells."""

    sheet: int
    line: int
    cells: list[str]


@dataclasses.dataclass
class Table:
    """The records of a source as text, with the headers, titles and unused columns that help to interpret them."""

    cells: pl.DataFrame
    """One record per row: `LINE`, `SHEET`, perhaps `GROUP`, and a column of text for each meaning found."""
    headers: dict[str, str] = dataclasses.field(default_factory=dict)
    """The file's own name for each meaning."""
    titles: list[Title] = dataclasses.field(default_factory=list)
    spare: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """For each column that is not used, its values, up to one more than `FEW`."""

    def is_in_percent(self, meaning: str) -> bool:
        """Return whether a column's header has a percent sign and its cells have none.

        Cells with their own percent sign are already read as decimals.
        """
        return "%" in self.headers[meaning] and not self.cells[meaning].str.contains("%", literal=True).any()

    @property
    def title_text(self) -> str:
        """Return all the titles as text, one on each line."""
        return "\n".join(" ".join(title.cells) for title in self.titles)

    @property
    def labels(self) -> list[str]:
        """Return the titles, the headers, and each value of an unused column after that column's name and a tab."""
        values = (f"{name}\t{value}" for name, seen in self.spare.items() for value in seen)
        return [self.title_text, *self.headers.values(), *self.spare, *values]

    def stated(
        self, read: Callable[[list[str]], object], dtype: type[pl.DataType], everywhere: bool = False
    ) -> pl.Series | None:
        """Return for each row what `read` finds in the title above it, or None if it finds nothing in any title.

        On a sheet that has only footers, the title below the row counts.

        Args:
            everywhere: if all the titles agree, the result is that one value, which holds for every sheet.
        """
        found = [(title, value) for title in self.titles if (value := read(title.cells)) is not None]
        if not found:
            return None
        values = pl.Series([*(value for _, value in found), None], dtype=dtype)
        if everywhere and values.n_unique() == 2:
            return values[:1]
        lines, sheets, title_of_row = (
            self.cells[LINE].to_numpy(),
            self.cells[SHEET].to_numpy(),
            np.full(len(self.cells), -1),
        )
        for sheet in {title.sheet for title, _ in found}:
            on_sheet = np.array([i for i, (title, _) in enumerate(found) if title.sheet == sheet])
            rows = np.flatnonzero(sheets == sheet)
            # Of titles with no row between them, the first counts.
            starts, first = np.unique(
                np.searchsorted(lines[rows], [found[i][0].line for i in on_sheet]), return_index=True
            )
            places = np.searchsorted(starts, np.arange(len(rows)), side="right") - (starts[0] == 0)
            title_of_row[rows] = np.append(on_sheet[first], -1)[places]
        return values.gather(title_of_row)


def find_table(grids: Sequence[Grid], dialect: Dialect, chosen: Chosen, log: ReadingLog) -> Table:
    """Return the records below the header of each grid, joined into one table. Raise if no grid has a header."""
    meanings = dialect.vocabulary.meanings
    for meaning in chosen.names.keys() - chosen.optional - set(meanings):
        raise ValueError(f"{meaning!r} is no meaning of a column. Choose from: {', '.join(meanings)}.")
    results = [find_header(grid, dialect, chosen, log) for grid in grids]
    table, parts = Table(pl.DataFrame()), []
    if all(found.problem for found in results):
        for sheet, grid in enumerate(grids):
            if recast := dialect.without_header(grid, log):
                results[sheet] = find_header(recast[0], dialect, Chosen({}), log)
                table.titles += [Title(sheet, 0, cells) for cells in recast[1]]
    if all(found.problem for found in results):
        raise log.error(str(max(results, key=lambda found: len(found.header.grid.first)).problem))
    for sheet, found in enumerate(results):
        if found.problem is None:
            parts += _records(found, sheet, dialect, table, log)
            table.headers |= {column.meaning: found.header.name(column.place) for column in found.columns}
    _count_left_out(results, log)
    table.cells = pl.concat(parts, how="diagonal", rechunk=False)
    return table


def _count_left_out(results: Sequence[Found], log: ReadingLog) -> None:
    """Warn of the sheets that hold no table. One that resembles the table has its numeric rows counted as dropped."""
    if not (left := [found for found in results if found.problem]):
        return
    widths = {found.header.grid.first.width for found in results if found.problem is None}
    for header, columns, _ in left:
        if len(columns) > 1 or header.grid.first.width in widths:
            numeric = pl.sum_horizontal(_CELLS.str.contains(NUMBER)) > 1
            if count := sum(len(piece.filter(numeric)) for piece in header.grid.pieces()):
                log.dropped["on a sheet whose columns are not known"] += count
    labels = [repr(label) for found in left[:5] if (label := found.header.grid.label)]
    names = f" ({', '.join(labels)})" if labels else ""
    log.warn(f"{len(left)} of its {len(results)} sheets, files or lists hold no such table and are left out{names}.")


def _records(found: Found, sheet: int, dialect: Dialect, table: Table, log: ReadingLog) -> list[pl.DataFrame]:
    """Return one sheet's records as a list of frames, and add its titles and unused values to `table`.

    The sheet is read piece by piece, so that the columns that are not needed are never all in memory.
    """
    header, columns, _ = found
    grid, parts = header.grid, []
    above = [Title(sheet, line, cells) for line, cells in zip(grid.first[LINE], header.titles, strict=False)]
    table.titles += ([Title(sheet, 0, [grid.label])] if grid.label else []) + above
    width = max(place for place, name in enumerate(header.names) if name) + 1
    held_back = grid.first.clear()
    for i, piece in enumerate(grid.pieces()):
        piece = pl.concat([held_back, piece], how="diagonal") if i else header.below
        is_heading, is_repeat = _headings(piece, found, [len(title.cells) for title in above], dialect)
        # The last rows may be the titles of a header that the next piece repeats.
        kept = max(len(piece) - (len(above) if i < grid.count - 1 else 0), 0)
        piece, held_back, is_heading, is_repeat = piece[:kept], piece[kept:], is_heading[:kept], is_repeat[:kept]
        if is_heading.any() or is_repeat.any():
            log.note("Headings, footers and repeats of the header are not counted as rows.")
            table.titles += [
                Title(sheet, line, list(filter(None, row))) for line, *row in piece.filter(is_heading).rows()
            ]
            piece = piece.filter(~(is_heading | is_repeat))
        piece = _without_margin(piece, width, log)
        for place in header.unused(columns):
            seen = table.spare.setdefault(header.name(place), [])
            if len(seen) <= FEW:
                distinct = piece[str(place)].drop_nulls().unique(maintain_order=True).head(2 * FEW)
                values = (value for value in distinct if not re.match(MISSING, value))
                seen[:] = list(dict.fromkeys([*seen, *values]))[: FEW + 1]
        parts.append(_one_per_row(piece, found).with_columns(pl.lit(sheet, pl.UInt32).alias(SHEET)))
    return parts


def _headings(piece: pl.DataFrame, found: Found, sizes: list[int], dialect: Dialect) -> tuple[pl.Series, pl.Series]:
    """Return two flags for each row: whether it is text around the records, and whether it repeats the header.

    Args:
        sizes: how many cells each title above the first header has.
    """
    names = found.header.grid.top(found.header.at + 1)[-1]
    repeats = pl.all_horizontal(pl.col(str(c.place)).eq_missing(names[c.place]) for c in found.columns)
    filled, again = piece.select(filled=pl.sum_horizontal(_CELLS.is_not_null()), again=repeats)
    heading = np.zeros(len(piece), bool)
    if (short := (filled <= 2) & ~again).any():
        numeric = pl.any_horizontal(_CELLS.str.contains(NUMBER))
        rows = piece.filter(short).select(
            row=short.arg_true(), wordy=~numeric.fill_null(False), texts=pl.concat_list(_CELLS).list.drop_nulls()
        )
        for row, _, texts in rows.filter("wordy").rows():
            heading[row] = _is_heading(texts, len(found.columns) > 2) and not dialect.is_record(texts[0])
    for row in again.arg_true():
        for back, size in enumerate(reversed(sizes[-row:] if row else []), 1):
            if filled[row - back] != size or size >= sum(map(bool, names)):
                break
            heading[row - back] = True
    return pl.Series(heading), again


def _is_heading(texts: list[str], in_a_wide_table: bool) -> bool:
    """Return whether a row's cells are prose or a comment. In a wide table, a lone word or date counts too."""
    if all(re.search(r"[^\W\d_]|[#`]", text) for text in texts) and re.search(r"[^\W\d_].* .* |^[#`]", texts[0]):
        return True
    is_a_word = re.fullmatch(r"[^\W\d_]{2}[^\d:]*(:.*)?", texts[0])
    is_dated = any(readings(texts[0])) or re.search(r"[^\W\d_]\W?\d{4}[-/]\d\d?[-/]\d\d?\W", texts[0])
    return in_a_wide_table and len(texts) == 1 and bool(is_a_word or is_dated)


def _without_margin(piece: pl.DataFrame, width: int, log: ReadingLog) -> pl.DataFrame:
    """Return the piece without any cells to the right of the table's `width` columns.

    Cells beyond an empty column are notes. If a few rows lack that gap, a stray separator has shifted them, which is an
    error.
    """
    beyond = piece.columns[width + 1 :]
    filled = [piece.filter(blank_missing(piece[name]).is_not_null())[LINE] for name in beyond]
    if filled and 0 < len(filled[0]) < len(piece) / 2:
        raise log.error(
            f"line {filled[0][0]} has more cells than the header, so its columns cannot be told apart. "
            "Put quotation marks around any cell that holds the separator."
        )
    if not any(map(len, filled)):
        return piece
    if not len(filled[0]):
        log.note("The notes beside the table are left alone.")
    return piece.drop(beyond).filter(pl.any_horizontal(_CELLS.is_not_null()))


def _one_per_row(piece: pl.DataFrame, found: Found) -> pl.DataFrame:
    """Return the used columns under their meanings. Records that stand side by side get a row and a `GROUP` each."""
    groups = sorted({column.group for column in found.columns if column.group})

    def part(group: str | None) -> pl.DataFrame:
        usable = sorted((c for c in found.columns if c.group in (None, group)), key=lambda c: c.group is not None)
        cells = piece.select(LINE, **{c.meaning: pl.col(str(c.place)) for c in usable})
        return cells if group is None else cells.with_columns(pl.lit(group).alias(GROUP))

    return pl.concat(map(part, groups), how="diagonal").sort(LINE, maintain_order=True) if groups else part(None)
