"""Turns the bytes of a text file into a grid."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxsir.market.tables.grid import LINE, MAX_COLUMNS, Grid, from_rows

PIECE_BYTES = 2**23
_SEPARATORS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CELL_LINES = 3  # a header cell may hold a line break or two, but no cell holds many


def narrowed(data: bytes, name: str) -> bytes:
    """Return the bytes of a text with UTF-16 or UTF-32 converted to UTF-8. Raise if they are not text."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None:
        with contextlib.suppress(UnicodeDecodeError):
            data = data.decode(encoding).encode()
    data = data.rstrip(b"\x00\x1a")
    if 0 in data[:2000]:
        raise ValueError(f"{name} is not a text file. Save the table as CSV, xlsx, Parquet or JSON.")
    return data


def decode(data: bytes) -> str:
    """Return the bytes that `narrowed` gives as normalised text, without byte order marks."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        # This is a legacy code page. Those all agree on digits and plain letters, and nothing else is needed.
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text.replace("\ufeff", ""))  # full-width digits, no-break spaces and the like


def text_grid(data: bytes, name: str) -> Grid:
    """Return the grid of a delimited text file, whose separator is detected. Its pieces end at line ends."""
    data = data if b"\n" in data[:PIECE_BYTES] else data.replace(b"\r", b"\n")
    head = decode(data[: _line_end(data, 200_000)])
    separator = _separator(list(itertools.islice(io.StringIO(head, newline=None), 200)))
    cuts, lines_before = [0], {0: 0}
    while cuts[-1] < len(data):
        end = _line_end(data, cuts[-1] + PIECE_BYTES)
        for _ in range(_CELL_LINES):
            end = _line_end(data, end) if data.count(b'"', cuts[-1], end) % 2 else end
        cuts.append(end)

    def piece(i: int) -> pl.DataFrame:
        """Return piece i. Its line numbers depend on the earlier pieces, so the pieces must be made in order."""
        block = data[cuts[i] : cuts[i + 1]]
        block = block if block.isascii() else decode(block).encode()
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        lines_before[i + 1] = lines_before[i] + block.count(b"\n")
        cells = _regular(block, separator)
        cells = _irregular(block, separator, lines_before[i], name) if cells is None else cells
        return cells.with_columns(pl.col(LINE) + lines_before[i])

    return Grid(len(cuts) - 1, piece) if data else Grid.of(from_rows([], []))


def _line_end(data: bytes, position: int) -> int:
    """Return the offset just after the first line break at or after `position`, or the length if there is none."""
    return data.find(b"\n", position) + 1 or len(data)


def _regular(block: bytes, separator: str) -> pl.DataFrame | None:
    """Return a block's cells by polars' fast reader, or None if the block is irregular.

    In a regular block each line is a row, and each quotation mark is at the edge of a cell.
    """
    if separator == " ":
        if b'"' in block:
            return None
        block, separator = re.sub(rb" +", b"\t", re.sub(rb"(?m)^ +", b"", block)), "\t"
    if b'"' in block:
        lines = pl.Series([block.decode()]).str.split("\n")[0]
        mark, cell = re.escape(separator) if separator == "|" else separator, f'(?:"(?:[^"]|"")*"|[^"{separator}]*)'
        if not lines.str.contains(f"^{cell}(?:{mark}{cell})*$").all():
            return None
    codes = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    counts = np.diff(np.searchsorted(np.flatnonzero(codes == ord(separator)), ends), prepend=0)
    if (width := 1 + int(counts.max())) > MAX_COLUMNS:
        return None
    header = separator.join(map(str, range(width))).encode()
    try:
        cells = pl.read_csv(header + b"\n" + block, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    numbers = pl.int_range(1, pl.len() + 1, dtype=pl.Int64).alias(LINE)
    return cells.select(numbers, pl.all()) if len(cells) == len(ends) else None


def _irregular(block: bytes, separator: str, before: int, name: str) -> pl.DataFrame:
    """Return a block's cells by Python's slower and more lenient CSV reader. `before` counts the earlier lines."""
    lines = io.StringIO(block.decode())
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    ends, rows = [0], []
    try:
        for row in reader:
            if reader.line_num - ends[-1] > _CELL_LINES:
                raise csv.Error("a quotation mark is never closed")
            if len(row) > MAX_COLUMNS:
                raise ValueError(
                    f"{name} has over {MAX_COLUMNS:,} columns, the most that is read. Check its line ends."
                )
            if reader.line_num - ends[-1] > 1 and any(cell.count(separator) > 2 and "\n" in cell for cell in row):
                raise csv.Error("a quotation mark is not closed on its line, and swallows the next")
            ends.append(reader.line_num)
            rows.append(row)
    except csv.Error as error:
        raise ValueError(f"{name}, line {before + ends[-1] + 1}: {error}. Mend or remove that line.") from None
    return from_rows(ends[1:], rows)


def _separator(lines: Sequence[str]) -> str:
    """Return the separator that cuts the most lines into equally many cells, or a space if none occurs.

    A comma may be a decimal mark, so it loses to a rival that cuts at least half as many lines, unless commas also cut
    a header that lacks the rival.
    """
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def score(separator: str) -> int:
        counts = [n for line in bare if (n := line.count(separator))]
        return max((counts.count(n) for n in set(counts)), default=0)

    rival = max(_SEPARATORS[1:], key=score)
    # Symbols such as SPX|20300621|4400C hold a rival, which then is missing from a header that commas cut alike.
    commas = {line.count(",") for line in bare if rival in line}
    first = next((i for i, line in enumerate(bare) if rival in line), 0)
    in_cells = first > 0 and commas == {bare[first - 1].count(",")} and min(commas) > bare[first].count(rival)
    if score(rival) and 2 * score(rival) >= score(",") and not in_cells:
        return rival
    return "," if score(",") else " "
