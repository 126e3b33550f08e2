"""Refuse an xls, xlsb or ods file whose cells are so far apart that reading it would exhaust the memory.

The workbook library holds the whole rectangle between a sheet's outermost cells, and a failed allocation ends the
process. So the places of the cells are found first, without their values.
"""

import io
import struct
import zipfile
from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element, iterparse

_MOST_CELLS = 6_000_000  # about 400 MB while they are read
_XLS_CELLS = {0x0006, 0x00BD, 0x00D6, 0x0203, 0x0204, 0x0205, 0x027E, 0x00FD}
_XLS_SHEET, _XLS_DIMENSIONS, _XLS_RUN = 0x0809, 0x0200, 0x00BD
_XLSB_ROW, _XLSB_CELLS = 0, range(2, 12)
_LAST_SECTOR = 0xFFFFFFFA  # higher numbers mark the end of a chain, or a sector that is in none

Cell = tuple[int, int, int]
"""A cell's position is its sheet, its row and its column."""


def check_area(area: int, count: int, name: str, cause: str) -> None:
    """Raise if `count` filled cells span a rectangle that is both large and nearly empty."""
    if area > max(_MOST_CELLS, 10 * count):
        raise ValueError(
            f"{name} spans {area:,} cells, too many to read, because {cause}. "
            "Delete the rows and columns beyond the table, or copy the table to a new file."
        )


def check_extent(data: bytes, name: str) -> None:
    """Raise if the workbook's sheets are together too large for what they hold. An xlsx file is not checked here."""
    corners: dict[int, tuple[int, int, int, int]] = {}
    count = 0
    for sheet, i, j in _zipped_cells(data) if data.startswith(b"PK") else _xls_cells(data):
        top, left, bottom, right = corners.get(sheet, (i, j, i, j))
        corners[sheet], count = (min(top, i), min(left, j), max(bottom, i), max(right, j)), count + 1
    sizes = [((bottom - top + 1) * (right - left + 1), bottom, right) for top, left, bottom, right in corners.values()]
    if sizes:
        total, (_, bottom, right) = sum(area for area, _, _ in sizes), max(sizes)
        check_area(total, count, name, f"a sheet reaches to row {bottom + 1:,} and column {right + 1:,}")


def _zipped_cells(data: bytes) -> Iterator[Cell]:
    """Yield the positions of the filled cells of an ods or xlsb file. Both formats are zip archives."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for sheet, path in enumerate(archive.namelist()):
            if path.lower() == "content.xml":
                yield from _ods_cells(element for _, element in iterparse(archive.open(path)))
            elif path.lower().endswith(".bin") and path.lower().split("/")[-2:-1] == ["worksheets"]:
                yield from ((sheet, i, j) for i, j in _xlsb_cells(archive.read(path)))


def _ods_cells(elements: Iterable[Element]) -> Iterator[Cell]:
    """Yield the first and last position of each filled run. In ods, a row or a cell may stand for many equal ones."""

    def attribute(element: Element, name: str) -> str | None:
        return next((value for key, value in element.items() if key.endswith("}" + name)), None)

    sheet = i = 0
    for element in elements:
        if element.tag.endswith("}table"):
            sheet, i = sheet + 1, 0
        elif element.tag.endswith("}table-row"):
            height, j = int(attribute(element, "number-rows-repeated") or 1), 0
            for cell in element:
                width = int(attribute(cell, "number-columns-repeated") or 1)
                if attribute(cell, "value-type") or attribute(cell, "value") or attribute(cell, "formula"):
                    yield from {(sheet, i, j), (sheet, i + height - 1, j + width - 1)}
                j += width
            i += height
            element.clear()


def _xlsb_cells(records: bytes) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each filled cell in an xlsb sheet.

    A record starts with its kind and its size, each written in groups of seven bits.
    """
    at = row = 0

    def number() -> int:
        nonlocal at
        value = 0
        for shift in range(0, 28, 7):
            value, at = value | (records[at] & 0x7F) << shift, at + 1
            if records[at - 1] < 0x80:
                break
        return value

    while at < len(records):
        kind, size = number(), number()
        if kind == _XLSB_ROW:
            row = int.from_bytes(records[at : at + 4], "little")
        elif kind in _XLSB_CELLS:
            yield row, int.from_bytes(records[at : at + 4], "little")
        at += size


def _xls_cells(data: bytes) -> Iterator[Cell]:
    """Yield the positions of the filled cells of an xls file, and the corners of a sheet that claims a huge size.

    A record starts with its kind and its size. The record of a cell goes on with its row and its column.
    """
    records, at, sheet = _xls_records(data), 0, 0
    while at + 8 <= len(records):
        kind, size, i, j = struct.unpack_from("<4H", records, at)
        sheet += kind == _XLS_SHEET
        if kind in _XLS_CELLS:
            last = j + (size - 6) // 6 - 1 if kind == _XLS_RUN else j
            yield from ((sheet, i, column) for column in range(j, last + 1))
        elif kind == _XLS_DIMENSIONS and size == 14:
            # Memory is reserved for the size that a sheet claims. That is harmless within the limits of the format.
            _, rows, _, columns = struct.unpack_from("<2I2H", records, at + 4)
            if rows * columns > 2**16 * 2**9:
                yield from ((sheet, 0, 0), (sheet, rows - 1, columns - 1))
        at += 4 + size


def _xls_records(data: bytes) -> bytes:
    """Return the workbook's stream from an xls compound file, which stores each stream as a chain of sectors."""
    size = 1 << struct.unpack_from("<H", data, 30)[0]
    directory, _, small_cutoff, small_table, _, more_tables = struct.unpack_from("<6I", data, 48)

    def integers(raw: bytes) -> list[int]:
        return list(struct.unpack_from(f"<{len(raw) // 4}I", raw))

    def stream(start: int, table: list[int], sectors: bytes, size: int) -> bytes:
        pieces: list[bytes] = []
        while start < len(table) and len(pieces) * size < len(sectors):
            pieces.append(sectors[start * size : (start + 1) * size])
            start = table[start]
        return b"".join(pieces)

    sectors, table_sectors = data[size:], integers(data[76:512])
    while more_tables < _LAST_SECTOR and len(table_sectors) * size < len(data):
        *more, more_tables = integers(sectors[more_tables * size : (more_tables + 1) * size])
        table_sectors += more
    table = integers(b"".join(sectors[at * size : (at + 1) * size] for at in table_sectors if at < _LAST_SECTOR))
    entries = stream(directory, table, sectors, size)
    found = {
        label.decode("utf-16-le", "replace").partition("\0")[0].lower(): (start, length)
        for label, start, length in struct.iter_unpack("<64s52x2I4x", entries[: len(entries) // 128 * 128])
    }
    start, length = found.get("workbook") or found.get("book") or (0, 0)
    if 0 < length < small_cutoff:  # a short stream lies in the small sectors of the first entry's stream
        container = stream(next(iter(found.values()))[0], table, sectors, size)
        return stream(start, integers(stream(small_table, table, sectors, size)), container, 64)[:length]
    return stream(start, table, sectors, size)[:length]
