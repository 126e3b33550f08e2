"""Turns a path or a data frame into grids of cells. Archives, workbooks, Parquet and JSON are opened here.

The kind of a file is told by its first bytes, never by its name.
"""

import codecs
import gzip
import io
import os
import zipfile
from pathlib import Path

import polars as pl

from jaxsir.core.files import read_bytes
from jaxsir.market.tables.frames import frame_grid
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.records import json_grids
from jaxsir.market.tables.text import decode, narrowed, text_grid
from jaxsir.market.tables.workbooks import workbook_grids

MAX_BYTES = 2 * 2**30
"""This is the largest size that is read, after decompression. A year of S&P 500 quotes is about 0.8 GB."""
MAX_ROWS = 20_000_000
_MAX_RATIO = 200  # tables shrink about tenfold
_SMALL = 2**24


def source_name(source: object) -> str:
    """Return what messages call a source: its file name, or "the data frame"."""
    if not isinstance(source, str | os.PathLike):
        return "the data frame"
    return os.fsencode(Path(source).name).decode(errors="backslashreplace")


def read_grids(source: object) -> list[Grid]:
    """Return a grid for each sheet, archive member or kind of record that is not empty."""
    name = source_name(source)
    if isinstance(source, str | os.PathLike):
        if (path := Path(source).expanduser()).is_file():
            _check_size(path.stat().st_size, MAX_BYTES, name)
        grids = _open(read_bytes(source), name, depth=0)
    else:
        grids = [frame_grid(source)]
    if not (grids := [grid for grid in grids if len(grid.first)]):
        raise ValueError(f"{name} is empty. It needs a header row and rows of data.")
    return grids


def _check_size(size: int, packed: int, name: str) -> None:
    """Raise if `size` unpacked bytes are too many, either outright or for a file of `packed` bytes."""
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds more than {MAX_BYTES / 2**30:g} GB, the most that is read. Split it by date.")
    if size > max(_SMALL, _MAX_RATIO * packed):
        raise ValueError(f"{name} unpacks to over {_MAX_RATIO} times its size, which no table does. Check the file.")


def _open(data: bytes, name: str, depth: int) -> list[Grid]:
    """Return the grids in the bytes of a file in any format. `depth` counts the archives around it."""
    packed = data.startswith((b"\x1f\x8b", b"PK\x03\x04"))
    if packed and depth > 1:
        raise ValueError(f"{name} holds archives inside archives. Unpack it first.")
    try:
        if data.startswith(b"\x1f\x8b"):
            return _open(_gunzip(data, name), name, depth + 1)
        if data.startswith(b"PK\x03\x04"):
            return _unzip(data, name, depth)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            return workbook_grids(data, name)
        if data.startswith(b"PAR1"):
            if pl.scan_parquet(io.BytesIO(data)).select(pl.len()).collect().item() > MAX_ROWS:
                raise ValueError(f"{name} has more than {MAX_ROWS:,} rows, the most that is read. Split it by date.")
            return [frame_grid(pl.read_parquet(io.BytesIO(data)))]
    except BaseException as error:
        # The libraries report damage in many ways, and some of it as a panic, which is no Exception.
        is_ours = isinstance(error, ValueError) and str(error).startswith(name)
        if is_ours or not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
            raise
        cause = " ".join(str(error).split())[:80]
        raise ValueError(f"{name} is damaged or locked ({cause}). Download it again, or save it as CSV.") from None
    data = narrowed(data, name)
    if "".join(decode(data[:200].removeprefix(codecs.BOM_UTF8)).split()).startswith(("[{", "[[{", '{"')):
        return json_grids(decode(data), name)
    return [text_grid(data, name)]


def _gunzip(data: bytes, name: str) -> bytes:
    """Return the contents of a gzip file, and raise as soon as they grow too large."""
    pieces, size = [], 0
    with gzip.open(io.BytesIO(data)) as stream:
        while piece := stream.read(_SMALL):
            pieces.append(piece)
            _check_size(size := size + len(piece), len(data), name)
    return b"".join(pieces)


def _unzip(data: bytes, name: str, depth: int) -> list[Grid]:
    """Return the grids of a zipped workbook, or those of the members of a zip archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), len(data), name)
        if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()):
            return workbook_grids(data, name)
        members = [m for m in archive.infolist() if not m.is_dir() and not Path(m.filename).name.startswith(".")]
        members = [m for m in members if Path(m.filename).suffix.lower() not in (".pdf", ".png", ".jpg")]
        return [grid for member in members for grid in _open(archive.read(member), name, depth + 1)]
