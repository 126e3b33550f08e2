"""Turns a workbook into a grid for each sheet."""

import itertools

import polars as pl

from jaxsir.market.tables.extents import check_extent
from jaxsir.market.tables.grid import LINE, Grid
from jaxsir.market.tables.xlsx import Worksheet, prepare_xlsx


def workbook_grids(data: bytes, name: str) -> list[Grid]:
    """Return a grid for each sheet of an xlsx, xls, xlsb or ods file."""
    import fastexcel

    check_extent(data, name)
    data, sheets = prepare_xlsx(data, name) if data.startswith(b"PK") else (data, {})
    book, grids = fastexcel.read_excel(data), []
    for i, label in enumerate(book.sheet_names):
        # Read as text, a sheet rounds its numbers to nine decimals. Those cells are therefore read again as numbers.
        text, numbers = (pl.DataFrame(book.load_sheet(i, header_row=None, dtypes=kind)) for kind in ("string", "float"))
        grids.append(Grid.of(_cells(text, numbers, sheets.get(label, Worksheet({}))), label))
    return grids


def _cells(text: pl.DataFrame, numbers: pl.DataFrame, sheet: Worksheet) -> pl.DataFrame:
    """Return a sheet's cells as a piece of a grid, given the sheet read once as text and once as numbers.

    Long decimals are taken from `numbers`, and percentages and errors from `sheet.shown`.
    """
    names, shown = [str(j) for j in range(text.width)], sheet.shown
    both = text.rename(dict(zip(text.columns, names, strict=True))).hstack(
        numbers.select(pl.all().name.prefix("exact"))
    )
    rounded = (pl.when(pl.col(name).str.contains(r"^-?\d+\.\d{5,}$")) for name in names)
    exact = (pl.nth(text.width + j).cast(pl.String) for j in range(text.width))
    cells = both.select(x.then(y).otherwise(name).alias(name) for x, y, name in zip(rounded, exact, names, strict=True))
    for j, changes in itertools.groupby(sorted(shown, key=lambda at: at[1]), key=lambda at: at[1]):
        if j < text.width and (rows := [i for i, _ in changes if i < text.height]):
            cells = cells.with_columns(cells[names[j]].scatter(sorted(rows), [shown[i, j] for i in sorted(rows)]))
    lines = range(1, len(text) + 1) if sheet.lines is None else sheet.lines[: len(text)]
    return pl.DataFrame({LINE: pl.Series(lines, dtype=pl.Int64), **cells.to_dict()})
