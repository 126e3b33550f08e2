"""From the bytes of a text file to a grid of cells."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import polars as pl

LINE = "line"
"""The column of a grid that says where a row came from. The cells are in the columns "0", "1", ..."""

MAX_COLUMNS = 1000
_SEPARATORS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes, name: str) -> str:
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
        raise ValueError(f"{name} is not a text file. Save the table as CSV, xlsx, Parquet or JSON.")
    return unicodedata.normalize("NFKC", text)  # full-width digits, no-break spaces and the like


def text_grid(text: str, name: str) -> pl.DataFrame:
    lines: Iterable[str] = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))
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
            if max(len(row) for _, row in rows) > MAX_COLUMNS:
                raise ValueError(
                    f"{name} has over {MAX_COLUMNS:,} columns, the most that is read. Check its line ends."
                )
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
