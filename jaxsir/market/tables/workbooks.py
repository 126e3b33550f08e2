"""From a workbook to a grid for each sheet."""

import decimal
import io
import itertools
import posixpath
import re
import zipfile
from xml.etree.ElementTree import Element, fromstring

import polars as pl

from jaxsir.market.tables.grid import LINE, Grid

Shown = dict[tuple[int, int], str]
"""The text of cells whose value alone would mislead, by row and column from the corner of the cells in use."""

_BUILT_IN_PERCENT = ("9", "10")


def workbook_grids(data: bytes) -> list[Grid]:
    import fastexcel

    book = fastexcel.read_excel(data)
    # Read as text, a sheet rounds its numbers to nine decimals. Those cells are therefore read again as numbers.
    sheets = {
        label: [pl.DataFrame(book.load_sheet(i, header_row=None, dtypes=kind)) for kind in ("string", "float")]
        for i, label in enumerate(book.sheet_names)
    }
    shown = _as_shown(data) if data.startswith(b"PK") else {}
    return [Grid.of(_cells(text, numbers, shown.get(label, {})), label) for label, (text, numbers) in sheets.items()]


def _cells(text: pl.DataFrame, numbers: pl.DataFrame, shown: Shown) -> pl.DataFrame:
    names = [str(j) for j in range(text.width)]
    both = text.rename(dict(zip(text.columns, names, strict=True))).hstack(
        numbers.select(pl.all().name.prefix("exact"))
    )
    rounded = (pl.when(pl.col(name).str.contains(r"^-?\d+\.\d{5,}$")) for name in names)
    exact = (pl.nth(text.width + j).cast(pl.String) for j in range(text.width))
    cells = both.select(x.then(y).otherwise(name).alias(name) for x, y, name in zip(rounded, exact, names, strict=True))
    for j, changes in itertools.groupby(sorted(shown, key=lambda at: at[1]), key=lambda at: at[1]):
        if j < text.width and (rows := [i for i, _ in changes if i < text.height]):
            cells = cells.with_columns(cells[names[j]].scatter(sorted(rows), [shown[i, j] for i in sorted(rows)]))
    return pl.DataFrame({LINE: pl.Series(range(1, len(text) + 1), dtype=pl.Int64), **cells.to_dict()})


def _as_shown(data: bytes) -> dict[str, Shown]:
    """By sheet of an xlsx file. A cell that shows 4.25% holds 0.0425, and one that shows an error is not empty."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not {"xl/styles.xml", "xl/workbook.xml"} <= set(archive.namelist()):
            return {}

        def member(path: str) -> bytes:
            return archive.read(posixpath.normpath(posixpath.join("/xl", path))[1:])

        styles, links, book = map(fromstring, map(member, ("styles.xml", "_rels/workbook.xml.rels", "workbook.xml")))
        codes = {x.get("numFmtId"): x.get("formatCode", "") for x in styles.iterfind("{*}numFmts/{*}numFmt")}
        formats = {*_BUILT_IN_PERCENT, *(key for key, code in codes.items() if "%" in re.sub(r'".*?"|\\.', "", code))}
        percent = {str(i) for i, x in enumerate(styles.iterfind("{*}cellXfs/{*}xf")) if x.get("numFmtId") in formats}
        paths = {x.get("Id"): x.get("Target", "") for x in links}
        found = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            xml = member(paths[next(value for key, value in sheet.items() if key.endswith("}id"))])
            if percent or b't="e"' in xml:
                found[sheet.get("name", "")] = _sheet_as_shown(fromstring(xml), percent)
        return found


def _sheet_as_shown(sheet: Element, percent: set[str]) -> Shown:
    shown, filled, i = {}, [], 0
    for row in sheet.iterfind("{*}sheetData/{*}row"):
        i, j = int(row.get("r", i + 1)), 0
        for cell in row:
            letters, kind, value = cell.get("r", "").rstrip("0123456789"), cell.get("t", "n"), cell.findtext("{*}v")
            j = sum(26**n * (ord(letter) - 64) for n, letter in enumerate(reversed(letters))) or j + 1
            if value or kind == "str" or cell.find("{*}is") is not None:
                filled.append((i, j))
            if value and kind == "e":
                shown[i, j] = value
            elif value and kind == "n" and cell.get("s", "0") in percent:
                shown[i, j] = f"{decimal.Decimal(repr(float(value))).scaleb(2):f}%"
    top, left = (min((cell[axis] for cell in filled), default=0) for axis in (0, 1))
    return {(i - top, j - left): text for (i, j), text in shown.items()}
