"""From a path or a data frame to grids of cells: archives, workbooks, Parquet and JSON are opened here.

The kind of a file is told by its first bytes, never by its name.
"""

import gzip
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import polars as pl

from jaxsir._files import read_bytes
from jaxsir.market.frames import frame_grid
from jaxsir.market.grid import LINE, decode, from_rows, text_grid

MAX_BYTES = 2 * 2**30
"""After decompression. A year of S&P 500 quotes is about 0.8 GB."""
MAX_ROWS = 20_000_000
_MAX_RATIO = 200  # tables shrink about tenfold
_SMALL = 2**24


def source_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "the data frame"


def read_grids(source: Any) -> list[pl.DataFrame]:
    """One grid for each sheet or member. Cells are trimmed text, null where empty, and empty rows are left out."""
    name = source_name(source)
    if isinstance(source, str | os.PathLike):
        if (path := Path(source).expanduser()).is_file():
            _check_size(path.stat().st_size, MAX_BYTES, name)
        grids = _open(read_bytes(source), name, depth=0)
    else:
        grids = [frame_grid(source)]
    cells = pl.exclude(LINE)
    grids = [grid.with_columns(cells.str.strip_chars().replace("", None)) for grid in grids if grid.width > 1]
    grids = [kept for grid in grids if len(kept := grid.filter(pl.any_horizontal(cells.is_not_null())))]
    if not grids:
        raise ValueError(f"{name} is empty. It needs a header row and rows of data.")
    return grids


def _check_size(size: int, packed: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds more than {MAX_BYTES / 2**30:g} GB, the most that is read. Split it by date.")
    if size > max(_SMALL, _MAX_RATIO * packed):
        raise ValueError(f"{name} unpacks to over {_MAX_RATIO} times its size, which no table does. Check the file.")


def _open(data: bytes, name: str, depth: int) -> list[pl.DataFrame]:
    packed = data.startswith((b"\x1f\x8b", b"PK\x03\x04"))
    if packed and depth > 1:
        raise ValueError(f"{name} holds archives inside archives. Unpack it first.")
    try:
        if data.startswith(b"\x1f\x8b"):
            return _open(_gunzip(data, name), name, depth + 1)
        if data.startswith(b"PK\x03\x04"):
            return _unzip(data, name, depth)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            return _workbook(data, name)
        if data.startswith(b"PAR1"):
            if pl.scan_parquet(io.BytesIO(data)).select(pl.len()).collect().item() > MAX_ROWS:
                raise ValueError(f"{name} has more than {MAX_ROWS:,} rows, the most that is read. Split it by date.")
            return [frame_grid(pl.read_parquet(io.BytesIO(data)))]
    except (EOFError, OSError, RuntimeError, zlib.error, zipfile.BadZipFile, pl.exceptions.PolarsError) as error:
        raise ValueError(
            f"{name} is damaged or locked ({str(error)[:80]}). Download it again, or save it as CSV."
        ) from None
    text = decode(data, name)
    start = "".join(text[:200].split())
    return [_json(text, name) if start.startswith(("[{", '{"')) else text_grid(text, name)]


def _gunzip(data: bytes, name: str) -> bytes:
    pieces, size = [], 0
    with gzip.open(io.BytesIO(data)) as stream:
        while piece := stream.read(_SMALL):
            pieces.append(piece)
            _check_size(size := size + len(piece), len(data), name)
    return b"".join(pieces)


def _unzip(data: bytes, name: str, depth: int) -> list[pl.DataFrame]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), len(data), name)
        if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()):
            return _workbook(data, name)
        members = [m for m in archive.infolist() if not m.is_dir() and not Path(m.filename).name.startswith(".")]
        members = [m for m in members if Path(m.filename).suffix.lower() not in (".pdf", ".png", ".jpg")]
        return [grid for member in members for grid in _open(archive.read(member), name, depth + 1)]


def _workbook(data: bytes, name: str) -> list[pl.DataFrame]:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        # Read as text, a sheet rounds its numbers to nine decimals. Those cells are therefore read again as numbers.
        sheets = [
            [pl.DataFrame(book.load_sheet(i, header_row=None, dtypes=kind)) for kind in ("string", "float")]
            for i in range(len(book.sheet_names))
        ]
    except fastexcel.FastExcelError as error:
        raise ValueError(f"{name} is not a readable workbook ({str(error)[:80]}). Save the table as CSV.") from None
    grids = []
    for text, numbers in sheets:
        rounded = [column.str.contains(r"^-?\d+\.\d{5,}$").fill_null(False) for column in text]
        columns = [
            exact.cast(pl.String).zip_with(where, column)
            for column, exact, where in zip(text, numbers, rounded, strict=True)
        ]
        grids.append(from_rows(range(1, len(text) + 1), list(zip(*columns, strict=True))))
    return grids


def _json(text: str, name: str) -> pl.DataFrame:
    """Records: a list of objects, one object per line, or the longest such list inside an object."""
    try:
        try:
            document = json.loads(text)
        except ValueError:
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        records = _records(document, {})
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not valid JSON ({str(error)[:80]}). Download it again.") from None
    if not records:
        raise ValueError(f"{name} holds no list of records. Save it with one JSON object for each row.")
    names = list(dict.fromkeys(key for record in records for key in record))
    rows = [[None if (cell := record.get(key)) is None else str(cell) for key in names] for record in records]
    return from_rows(range(1, len(rows) + 2), [names, *rows])


def _records(node: Any, shared: dict[str, Any]) -> list[dict[str, Any]]:
    """Plain values beside a list, such as the spot, belong to each of its records."""
    if isinstance(node, list):
        return [shared | item for item in node if isinstance(item, dict)]
    if not isinstance(node, dict):
        return []
    shared = shared | {key: value for key, value in node.items() if not isinstance(value, dict | list)}
    if {"calls", "puts"} <= node.keys():
        return [record for side in ("call", "put") for record in _records(node[f"{side}s"], shared | {"type": side})]
    return max((_records(value, shared) for value in node.values()), key=len, default=[])
