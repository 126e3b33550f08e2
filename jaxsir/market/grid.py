"""From a file or a data frame to a grid of text cells."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from jaxsir._files import read_bytes

LINE = "line"
"""The column of a grid that says where a row came from. The cells are in the columns "0", "1", ..."""

_SEPARATORS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def source_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "the data frame"


def read_grid(source: Any) -> pl.DataFrame:
    """Every non-empty row of the source as trimmed text, with null for an empty cell."""
    if isinstance(source, str | os.PathLike):
        data, name = read_bytes(source), source_name(source)
        grid = _from_workbook(data, name) if data.startswith(b"PK\x03\x04") else _from_text(_decode(data, name), name)
    else:
        grid = _from_frame(source)
    if grid.width > 1:
        cells = pl.exclude(LINE)
        grid = grid.with_columns(cells.str.strip_chars().replace("", None))
        grid = grid.filter(pl.any_horizontal(cells.is_not_null()))
    if grid.width <= 1 or grid.is_empty():
        raise ValueError(f"{source_name(source)} is empty. It needs a header row and rows of data.")
    return grid


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Some legacy code page. They agree on digits and plain letters, and nothing else is needed.
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text[:2000]:
        raise ValueError(f"{name} is not a text file. Save the table as CSV.")
    return unicodedata.normalize("NFKC", text)  # full-width digits, no-break spaces and the like


def _from_text(text: str, name: str) -> pl.DataFrame:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    separator = _separator(list(itertools.islice(io.StringIO(text[:200_000], newline=None), 200)))
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    chunks, last = [], 0
    try:
        while rows := [(reader.line_num, row) for row in itertools.islice(reader, 20_000)]:
            for line, _ in rows:
                if line - last > 3:  # a header cell may hold a line break or two, but no cell holds many
                    raise csv.Error("a quotation mark is never closed")
                last = line
            chunks.append(from_rows([line for line, _ in rows], [row for _, row in rows]))
    except csv.Error as error:
        raise ValueError(f"{name}, line {last + 1}: {error}. Mend or remove that line.") from None
    return pl.concat(chunks, how="diagonal") if chunks else pl.DataFrame()


def _separator(lines: Sequence[str]) -> str:
    """The separator that cuts the most lines into equally many cells. A comma may be a decimal one, so it
    counts only where it also cuts a header, and otherwise loses to any rival."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def score(separator: str) -> int:
        counts = [n for line in bare if (n := line.count(separator))]
        return max((counts.count(n) for n in set(counts)), default=0)

    rival = max(_SEPARATORS[1:], key=score)
    if score(rival) and 2 * score(rival) >= score(","):
        return rival
    return "," if score(",") else " "


def from_rows(lines: Sequence[int], rows: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    columns = {str(i): pl.Series(cells, dtype=pl.String) for i, cells in enumerate(itertools.zip_longest(*rows))}
    return pl.DataFrame({LINE: pl.Series(lines, dtype=pl.Int64), **columns})


def _from_workbook(data: bytes, name: str) -> pl.DataFrame:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        if len(book.sheet_names) > 1:
            raise ValueError(f"{name} has {len(book.sheet_names)} sheets. Save the one with the table on its own.")
        sheet = pl.DataFrame(book.load_sheet(0, header_row=None, dtypes="string"))
    except fastexcel.FastExcelError as error:
        raise ValueError(f"{name} is not a readable workbook ({error}). Save the table as CSV.") from None
    return from_rows(range(1, len(sheet) + 1), sheet.rows())


def _from_frame(frame: Any) -> pl.DataFrame:
    """A frame's names as line 1 and its rows below, as if it had been saved as CSV."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        names, columns = frame.columns, [_as_text(column) for column in frame]
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
        columns = [_pandas_text(frame.iloc[:, i]) for i in range(len(names))]
    else:
        raise TypeError(f"Cannot read a {type(frame).__name__}: pass a path, or a pandas or polars data frame.")
    body = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
    body = body.select(pl.int_range(2, pl.len() + 2, dtype=pl.Int64).alias(LINE), pl.all())
    return pl.concat([from_rows([1], [names]), body])


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        return (column.dt.total_seconds() / 86400).cast(pl.String) + "d"
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return pl.Series([None if x is None else str(x) for x in column.to_list()], dtype=pl.String)
    return column.cast(pl.String)


def _pandas_text(column: Any) -> pl.Series:
    if column.dtype.kind == "m":
        return _as_text(pl.Series(column.to_numpy().astype("timedelta64[ms]")))
    return pl.Series([None if gap else str(x) for x, gap in zip(column, column.isna(), strict=True)], dtype=pl.String)
