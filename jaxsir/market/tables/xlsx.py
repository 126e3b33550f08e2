"""Makes one pass over the cells of an xlsx file, for what the workbook library would hide or could not hold.

That library reads the whole rectangle between a sheet's outermost cells. A sheet with distant cells is therefore
rewritten without the empty rows and columns between them.
"""

import decimal
import io
import posixpath
import re
import zipfile
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, tostring

from jaxsir.market.tables.extents import check_area

_BUILT_IN_PERCENT = ("9", "10")
_SMALL = 200_000  # cells in a rectangle that costs little memory, however empty it is
_ROW, _COLUMN = re.compile(rb'<row r="(\d+)"'), re.compile(rb'<c r="([A-Z]+)\d')

Place = tuple[int, int]
"""A cell's place is its row and its column."""


class Worksheet(NamedTuple):
    """Holds what the workbook library does not report about a sheet."""

    shown: dict[Place, str]
    """The text of cells whose value alone would mislead, by their place from the corner of the cells that are read.

    A cell that shows 4.25% holds 0.0425, and one that shows an error is not empty.
    """
    lines: Sequence[int] | None = None
    """The line of each row, if empty rows were removed."""


def prepare_xlsx(data: bytes, name: str) -> tuple[bytes, dict[str, Worksheet]]:
    """Return the bytes that the workbook library should read, and the `Worksheet` of each sheet that was scanned."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {path.replace("\\", "/").lower(): path for path in archive.namelist()}
        if (book := next((path for path in members if posixpath.basename(path) == "workbook.xml"), None)) is None:
            return data, {}

        def member(path: str) -> str | None:
            return members.get(posixpath.normpath(posixpath.join("/", posixpath.dirname(book), path.lower()))[1:])

        def tree(path: str) -> Element:
            return fromstring(archive.read(found)) if (found := member(path)) else Element("absent")

        percent = _percent_styles(tree("styles.xml"))
        paths = {link.get("Id"): member(link.get("Target", "")) for link in tree("_rels/workbook.xml.rels")}
        sheets, rewritten = {}, {}
        for entry in tree("workbook.xml").iterfind("{*}sheets/{*}sheet"):
            label, link = entry.get("name", ""), next((v for key, v in entry.items() if key.endswith("}id")), None)
            if (path := paths.get(link)) is None:
                continue
            xml = archive.read(path)
            if percent or b't="e"' in xml or not _is_plainly_dense(xml):
                sheets[label] = _read_and_compact(root := fromstring(xml), percent, name, label)
                if sheets[label].lines is not None:
                    rewritten[path] = tostring(root)
        if not rewritten:
            return data, sheets
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as compact:
            for path in members.values():
                compact.writestr(path, rewritten.get(path) or archive.read(path))
        return copy.getvalue(), sheets


def _percent_styles(styles: Element) -> set[str]:
    """Return the indices, as text, of the cell styles that show a number as a percentage."""
    codes = {x.get("numFmtId"): x.get("formatCode", "") for x in styles.iterfind("{*}numFmts/{*}numFmt")}
    formats = {*_BUILT_IN_PERCENT, *(key for key, code in codes.items() if "%" in re.sub(r'".*?"|\\.', "", code))}
    return {str(i) for i, x in enumerate(styles.iterfind("{*}cellXfs/{*}xf")) if x.get("numFmtId") in formats}


def _is_dense(area: int, count: int) -> bool:
    """Return whether a rectangle of `area` cells, of which `count` are filled, is small or full enough to read."""
    return area <= max(_SMALL, 4 * count)


def _is_plainly_dense(xml: bytes) -> bool:
    """Return whether a sheet is written in the usual way and is dense. This quick test spares it the slow pass."""
    rows, columns = _ROW.findall(xml), _COLUMN.findall(xml)
    if not rows or not columns or len(rows) != xml.count(b"<row ") or len(columns) != xml.count(b"<c "):
        return False
    if b"<row>" in xml or b"<c>" in xml:
        return False
    width = max(_column_number(letters.decode()) for letters in set(columns))
    return _is_dense(max(map(int, rows)) * width, xml.count(b"</c>"))


def _column_number(letters: str) -> int:
    """Return the number of a column from its letters: 1 for A, 27 for AA, and 0 for none."""
    return sum(26**n * (ord(letter) - 64) for n, letter in enumerate(reversed(letters.upper())))


def _column_letters(number: int) -> str:
    """Return the letters of a column from its number: A for 1, and AA for 27."""
    return _column_letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def _read_and_compact(sheet: Element, percent: set[str], name: str, label: str) -> Worksheet:
    """Return a sheet's `Worksheet`. If its cells are far apart, they are moved together in `sheet` itself.

    `percent` holds the styles that show a percentage. `name` and `label` name the file and the sheet in an error.
    """
    shown, filled, i = {}, {}, 0
    for row in sheet.iterfind("{*}sheetData/{*}row"):
        i, j = int(row.get("r", i + 1)), 0
        for cell in row:
            letters, kind, value = cell.get("r", "").rstrip("0123456789"), cell.get("t", "n"), cell.findtext("{*}v")
            j = _column_number(letters) or j + 1
            place = int(cell.get("r", "")[len(letters) :] or i), j
            if value or kind == "str" or cell.find("{*}is") is not None:
                filled[place] = cell
            if value and kind == "e":
                shown[place] = value
            elif value and kind == "n" and cell.get("s", "0") in percent:
                shown[place] = f"{decimal.Decimal(repr(float(value))).scaleb(2):f}%"
    if not filled:
        return Worksheet({})
    rows, columns = (sorted({place[axis] for place in filled}) for axis in (0, 1))
    if _is_dense((rows[-1] - rows[0] + 1) * (columns[-1] - columns[0] + 1), len(filled)):
        return Worksheet({(i - rows[0], j - columns[0]): text for (i, j), text in shown.items()})

    new_rows, new_columns = {i: at for at, i in enumerate(rows)}, _with_single_gaps(columns)
    check_area(
        len(rows) * (new_columns[columns[-1]] + 1), len(filled), name, f"the sheet {label!r} has scattered cells"
    )
    _replace_cells(sheet, {(new_rows[i], new_columns[j]): cell for (i, j), cell in filled.items()})
    return Worksheet(
        {(new_rows[i], new_columns[j]): text for (i, j), text in shown.items()}, [i - rows[0] + 1 for i in rows]
    )


def _with_single_gaps(columns: Iterable[int]) -> dict[int, int]:
    """Return a new place for each of the rising columns, with every run of empty columns shortened to one.

    That one column stays because it separates a table from its notes.
    """
    places: dict[int, int] = {}
    at = -2
    for column in columns:
        places[column] = at = at + (1 if column - 1 in places else 2)
    return places


def _replace_cells(sheet: Element, cells: dict[Place, Element]) -> None:
    """Leave nothing in the sheet but these cells, at places that count from 0."""
    rows: dict[int, Element] = {}
    for (i, j), cell in sorted(cells.items()):
        cell.set("r", f"{_column_letters(j + 1)}{i + 1}")
        rows.setdefault(i, Element("row", r=str(i + 1))).append(cell)
    sheet[:] = [Element("sheetData")]
    sheet[0].extend(rows.values())
